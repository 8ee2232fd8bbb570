"""Algorithm 2 as it is printed."""
