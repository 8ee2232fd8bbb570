"""The four updates: one-gradient, window, full-batch, and the paper's as printed."""
