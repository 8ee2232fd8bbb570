"""One iteration of the window update, beside the lines of the paper's Algorithm 2.

F is the gradient on this step's batch, and J its Hessian. An iteration runs lines 8 to 17 and then
lines 6 and 7, so that it needs only one batch. It never reads from the device: each choice is a
mask. docs/window.md explains the departures from the printed algorithm.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from nltgcr_torch.core.settings import Settings
from nltgcr_torch.core.window import Window

MAX_EXTRAPOLATION = 1e6  # of the step over the direction p; a longer one might overflow


class Problem(Protocol):
    """The loss on one batch, at the present weights x. All vectors are flat."""

    def residual(self) -> Tensor:
        """Return −F(x)."""

    def direction(self) -> Tensor:
        """Return the preconditioned residual, about as long as a step."""

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Return Jp, and a flag that all is finite. If it is not, return zeros."""


@dataclass
class Iteration:
    """The outcome of an iteration. If the flag of `Problem.product` was not set, ignore it."""

    step: Tensor  # to the minimum of the batch's quadratic model, within the window
    curvature: Tensor  # pᵀJp / pᵀp
    restarted: Tensor
    unmeasured: Tensor  # whether the gradient did not change along p at all


def iterate(problem: Problem, window: Window, settings: Settings) -> Iteration:
    """Add this batch's direction to a conjugate window, and return the step."""
    # Line 8: r = −F(x).
    r = problem.residual()

    # Line 9: p = r. Departure: p is preconditioned.
    p = problem.direction()

    # Line 11: v = Jp. Departure: a finite difference is F(x + p) − F(x), as long as a step.
    v, finite = problem.product(p)
    slope, curvature, squared_length = window.dots((p, r), (p, v), (p, p))

    # Lines 12 to 16: orthogonalise. Departure: β = pᵢ·v, not vᵢ·v. That is the Galerkin condition,
    # under which the step lowers the loss, and not the gradient's norm.
    conjugate_p, conjugate_v = window.orthogonalize_in_turn(p, v)
    (conjugate_curvature,) = window.dots((conjugate_p, conjugate_v))

    # Departure: the stored pairs come from other batches. If they change the curvature by much,
    # they do not fit this one, and the window restarts.
    least_curvature = slope.abs() / MAX_EXTRAPOLATION + torch.finfo(slope.dtype).tiny
    curves_upwards = curvature > least_curvature
    ratio = conjugate_curvature / curvature
    fits = curves_upwards & (ratio < settings.window_misfit) & (ratio > 1 / settings.window_misfit)
    window.forget_if(finite & ~fits)
    p = torch.where(fits, conjugate_p, p, out=conjugate_p)
    v = torch.where(fits, conjugate_v, v, out=conjugate_v)

    # Line 17: store p / ‖v‖ and v / ‖v‖. Departure: the norm is √|p·v|, to go with that β. If
    # nothing was measured, as when rounding swallows the difference, the step becomes p itself.
    unmeasured = curvature == 0
    squared_norm = torch.where(fits, conjugate_curvature, curvature)
    squared_norm = torch.where(unmeasured, slope, squared_norm).abs().clamp_min(least_curvature)
    window.push_if(finite, p, v, squared_norm.sqrt())

    # Lines 6 and 7: y = Vᵀr, and x ← x + Py. Departures: y = Pᵀr, by the Galerkin condition; and
    # the caller bounds the step and averages the weights.
    y = window.project(r)
    step = window.direction(y, onto=p.zero_(), out=p)

    # Departure: a pair that curves downwards gives a step downhill, but is not kept.
    window.forget_if(finite & ~curves_upwards)
    return Iteration(step, (curvature / squared_length).nan_to_num_(0.0), ~fits, unmeasured)
