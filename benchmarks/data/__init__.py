"""Data sets: where they come from, and what to do when they are missing."""
