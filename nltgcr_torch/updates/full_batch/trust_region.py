"""The trust region of the full-batch update: which steps stand, and how long the next may be."""

import math
from dataclasses import dataclass

from nltgcr_torch.buckets.state import Search

GROWTH = 4.0  # a step that went down lets the next be this many times longer
CAUTIOUS_GROWTH = 1.1  # the same, once the gradient is mostly rounding error
RETENTION = 0.7  # of the radius: a short step does not take away at once what longer ones earned
OVERSHOOT = 3.0  # of the slope; at 1 the loss starts to rise, but such steps still pay off later
MAX_RISE = 0.2  # of the loss: catches a step over a ridge, which the slopes at its ends do not show

# Where the loss is not known to be quadratic
MAX_ASYMMETRY = 0.25  # of one step; with more, the next three constants replace those above
BLIND_GROWTH = 2.0
BLIND_OVERSHOOT = 0.5
PROVEN_ASYMMETRY = 0.05  # of the recent steps; with more, a step is bounded by the weights
MAX_RELATIVE_STEP = 0.2  # of their norm, or of 1 if that is more: zeros say nothing of the scale


@dataclass
class Trial:
    """A step from the last accepted point, and what the gradient at its end has shown."""

    length: float
    slope_before: float  # the derivative of the loss along the step, at its start
    slope_after: float  # and at its end
    loss: float | None  # at its end, if the step has a closure
    asymmetry: float | None  # against the step before it, if both curved upwards

    @property
    def is_quadratic(self) -> bool:
        """Whether the sizes of its slopes mean anything. Clipping keeps only their signs."""
        return self.asymmetry is not None and self.asymmetry < MAX_ASYMMETRY


def is_acceptable(trial: Trial, search: Search) -> bool:
    """Return False if the step overshot by far, or raised the loss by much."""
    if trial.length == 0:
        return True
    overshoot = OVERSHOOT if trial.is_quadratic else BLIND_OVERSHOOT
    if trial.slope_after > overshoot * abs(trial.slope_before):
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
    elif trial.length > 0 and not trial.is_quadratic:
        # Only a slope that is still negative proves that the loss has fallen.
        longer = max(RETENTION * search.radius, BLIND_GROWTH * trial.length)
        search.radius = longer if trial.slope_after <= 0 else trial.length
    elif trial.length > 0 and went_down:
        search.radius = max(RETENTION * search.radius, GROWTH * trial.length)
    elif trial.length > 0:
        search.radius = trial.length
    elif search.retries == 0 and not near_rounding:  # the step was lost in rounding
        search.radius *= 2
    note_loss(trial.loss, search)


def note_asymmetry(trial: Trial, search: Search) -> None:
    """Trust is lost at once, and regained by halves, since one step may agree by chance."""
    newest = 1.0 if trial.asymmetry is None else trial.asymmetry
    search.asymmetry = max(newest, search.asymmetry / 2)


def bounded_radius(search: Search, weights_norm: float, first_radius: float) -> float:
    """Return the longest that the next step may be."""
    if search.asymmetry < PROVEN_ASYMMETRY:
        return search.radius
    return min(search.radius, max(first_radius, MAX_RELATIVE_STEP * max(1, weights_norm)))


def note_loss(loss: float | None, search: Search) -> None:
    """Make this the loss to beat. Nothing could beat an exact zero, so that is left out."""
    search.retries = 0
    if loss is None:
        search.loss = math.inf
    elif loss != 0:
        search.loss = loss
