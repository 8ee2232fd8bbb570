"""Checking a saved state, and upgrading that of an earlier release."""
