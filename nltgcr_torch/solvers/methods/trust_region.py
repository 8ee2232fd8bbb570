"""The step of a trust region on a whole Jacobian, as in Moré (1978), and the radius's constants."""

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each

# The gain of a step is the fall that it achieved, over the fall that the model predicted.
POOR_GAIN = 0.1
GOOD_GAIN = 0.5
SECULAR_ITERATIONS = 5
LENGTH_TOLERANCE = 1.02  # of the squared length, relative to the squared radius


def limit_step(newton: Tensor, J: Tensor, r: Tensor, radius: Each) -> Tensor:
    """Return the d of about at most that length which minimises ‖r − Jd‖. J is square.

    Args:
        newton: The minimiser without a limit. It may be overwritten.
    """
    too_long = each.not_(each.norm(newton) <= radius)
    if not each.any_(too_long):
        return newton
    if newton.ndim == 1:
        return _damped_step(J, r, radius)
    newton[too_long] = _damped_step(J[too_long], r[too_long], radius[too_long])
    return newton


def _damped_step(J: Tensor, r: Tensor, radius: Each) -> Tensor:
    """Return (JᵀJ + λ)⁻¹Jᵀr from the SVD of J, with the damping λ that gives it this length."""
    U, sigma, Vh = torch.linalg.svd(J.nan_to_num(0.0, 0.0, 0.0))
    # In units of the largest singular value and of the radius, nothing overflows.
    largest = sigma[..., :1].clamp_min(torch.finfo(J.dtype).tiny)
    sigma = sigma / largest
    gradient = sigma * each.matvec(U.mT, r) / (largest * each.column(radius))
    curvatures = sigma * sigma

    lower_bound = each.number((gradient.abs() - curvatures).amax(-1))
    damping = each.maximum(lower_bound, torch.finfo(J.dtype).eps ** 2)
    for _ in range(SECULAR_ITERATIONS):  # Newton's method on 1 / ‖d‖, which is nearly linear in λ
        damped = curvatures + each.column(damping)
        step = gradient / damped
        squared_length = each.dot(step, step)
        if not each.maybe_any(each.not_(squared_length < LENGTH_TOLERANCE)):
            break
        excess = (each.sqrt(squared_length) - 1) * squared_length
        change = each.maximum(each.divide(excess, each.dot(step, step / damped)), 0.0)
        damping = each.where(squared_length < LENGTH_TOLERANCE, damping, damping + change)
    return each.matvec(Vh.mT, step * each.column(radius)).nan_to_num_(0.0, 0.0, 0.0)
