"""Checks that keep a training loop safe, and warnings about mistakes in one."""
