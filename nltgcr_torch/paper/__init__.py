"""Algorithm 2 of the paper, as an optimizer."""
