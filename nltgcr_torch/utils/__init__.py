"""Helpers that know nothing of the method: tensors, ranks, precision, checks and warnings."""
