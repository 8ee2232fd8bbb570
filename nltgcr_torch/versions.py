"""The version of each update rule.

A version rises whenever a change makes the rule take other steps, and never for a change that
only renames or moves code. Benchmark results record these versions, so that runs of different
rules are not mixed. `tests/optimizer/test_versions.py` holds a stored trajectory for each.
"""

RULE_VERSIONS = {
    "default": 9,  # NLTGCR's one-gradient update, and all that its updates share
    "window": 6,  # its window update, which also depends on the first version
    "full-batch": 2,  # its full-batch update, likewise
    "paper": 1,  # NLTGCR.paper
    "solvers": 2,  # root, fixed_point, minimize, least_squares and tgcr
}
