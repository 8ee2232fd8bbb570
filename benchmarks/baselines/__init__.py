"""Baselines that torch lacks, and thin adapters for those of torch and SciPy."""
