"""The steps at which the host waits for the device in any case."""

REVIEW_INTERVAL = 20
EARLY_REVIEWS = (1, 2, 3, 4, 8)  # a NaN at the start of a run should be reported at once
FIRST_VERDICT = 4  # the review at which weights are first judged for changes from outside


def is_review_due(step: int) -> bool:
    """Return whether this step, counted from 1, is reviewed."""
    return step % REVIEW_INTERVAL == 0 or step in EARLY_REVIEWS


def judges_weights(step: int) -> bool:
    """Return whether this step's review says which weights are being clamped or saturated."""
    return step % REVIEW_INTERVAL == 0 or step == FIRST_VERDICT
