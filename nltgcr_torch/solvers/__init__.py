"""TGCR for linear systems, and nlTGCR for roots, fixed points and minima."""
