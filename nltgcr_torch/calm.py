"""The step when gradients repeat: nlTGCR on a conjugate window, at one gradient a step.

The last step s serves as the probe, since its image is the change u of the gradient. The new
direction is made conjugate to the window without its image, as J is symmetric: pᵢ·Jp = vᵢ·p.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.window import Window

INDEPENDENT = (
    0.1  # a pair left with less of its curvature than this is mostly error, and is dropped
)
TRUST_GROWTH = 4.0  # a step that went down lets the next be this many times longer
TRUST_MEMORY = 0.7  # a short step does not take away at once what longer ones earned
FLAT_GROWTH = 2.0  # of the step, while there is no positive curvature to give it a length


def refreshed(window: Window, s: Tensor, u: Tensor, su: Tensor) -> Window:
    """A new window of the pair (s, u) followed by the stored ones; a dropped pair is a zero row.

    The paper orthogonalises the newest pair against the older ones. Here the order is reversed:
    the newest stays exact, and the errors of an old Jacobian leave with the old pairs.
    """
    fresh = Window.like(s, len(window) + 1, conjugate=True)
    fresh.total = total = window.total
    fresh.push(s, u, torch.where(su > 0, su, torch.inf).sqrt())
    for i in range(len(window)):
        p, v = fresh.orthogonalize(window.p[i], window.v[i])
        kept = total(p.dot(v)) if total else p.dot(v)
        fresh.push(p, v, torch.where((kept > INDEPENDENT) & (su > 0), kept, torch.inf).sqrt())
    return fresh


def direction(window: Window, r: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
    """The minimiser of the quadratic model in the window, plus a conjugate step along what is left."""
    y = window.project(r)
    p = precondition(window.image(y, r, -1))
    return window.direction(y - window.project_by_symmetry(p), p)


def trust_radius(radius: float, length: float, slope_before: float, slope_after: float) -> float:
    """The longest next step. The slopes at both ends of the last say whether the loss fell."""
    if not length:  # the step was lost in rounding
        return radius * FLAT_GROWTH
    if slope_before + slope_after < 0:
        return max(TRUST_MEMORY * radius, TRUST_GROWTH * length)
    return length


def flat_length(length: float, radius: float, count: int) -> float:
    """The step without positive curvature. It stops growing at an RMS of 1, as f may be unbounded."""
    return min(radius, math.sqrt(count), FLAT_GROWTH * length or radius)
