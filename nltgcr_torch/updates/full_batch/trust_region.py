"""The trust region of the full-batch update: which steps stand, and how long the next may be."""

import math
from dataclasses import dataclass

from nltgcr_torch.plan.state import Search

GROWTH = 4.0  # a step that went down lets the next be this many times longer
CAUTIOUS_GROWTH = 1.1  # the same, once the gradient is mostly rounding error
RETENTION = 0.7  # of the radius: a short step does not take away at once what longer ones earned
OVERSHOOT = 3.0  # of the slope; at 1 the loss starts to rise, but such steps still pay off later
MAX_RISE = 0.2  # of the loss: catches a step over a ridge, which the slopes at its ends do not show


@dataclass
class Trial:
    """A step from the last accepted point, and what the gradient at its end has shown."""

    length: float
    slope_before: float  # the derivative of the loss along the step, at its start
    slope_after: float  # and at its end
    loss: float | None  # at its end, if the step has a closure


def is_acceptable(trial: Trial, search: Search) -> bool:
    """Return False if the step overshot by far, or raised the loss by much."""
    if trial.length == 0:
        return True
    if trial.slope_after > OVERSHOOT * abs(trial.slope_before):
        return False
    if trial.loss is None or not search.loss_repeats:
        return True
    return trial.loss <= search.loss + MAX_RISE * abs(search.loss)


def reject(trial: Trial, search: Search) -> None:
    """Shorten the next step, which will start from the last accepted point again."""
    search.radius = trial.length / 2
    search.retries += 1


def accept(trial: Trial, search: Search, near_rounding: bool) -> None:
    """Set the radius after a step that stands, and note its loss.

    Args:
        near_rounding: Whether the gradient has fallen to the level of its rounding error, as on
            data that has been fitted. Steps then go down only by chance, and the radius must
            shrink on average, or they would soon be long enough to undo the fit.
    """
    went_down = trial.slope_before + trial.slope_after < 0
    if trial.length > 0 and near_rounding:
        curves_upwards = trial.slope_after > trial.slope_before
        growth = CAUTIOUS_GROWTH if went_down and curves_upwards else 0.5
        search.radius = growth * trial.length
    elif trial.length > 0 and went_down:
        search.radius = max(RETENTION * search.radius, GROWTH * trial.length)
    elif trial.length > 0:
        search.radius = trial.length
    elif search.retries == 0 and not near_rounding:  # the step was lost in rounding
        search.radius *= 2
    note_loss(trial.loss, search)


def note_loss(loss: float | None, search: Search) -> None:
    """Make this the loss to beat. Nothing could beat an exact zero, so that is left out."""
    search.retries = 0
    if loss is None:
        search.loss = math.inf
    elif loss != 0:
        search.loss = loss
