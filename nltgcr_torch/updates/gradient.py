"""Checking the whole gradient before a step, without reading from the device."""

import torch
from torch import Tensor

from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.core.minibatch import GradientCheck
from nltgcr_torch.plan.plan import Plan

# The preconditioner can raise a squared norm by about this factor, which must not overflow.
HEADROOM = 1e6


def is_safely_finite(squared_norm: Tensor) -> Tensor:
    """Return a flag that a vector of this squared norm is finite, with room to spare."""
    return squared_norm < torch.finfo(squared_norm.dtype).max / HEADROOM


def check_gradient(
    plan: Plan, max_grad_norm: float | None, closure: Evaluation | None, found_inf: Tensor | None
) -> GradientCheck:
    """Measure the gradient of the plan's active members.

    Args:
        closure: If the step has one, its loss must be finite too.
        found_inf: A GradScaler's flag, which skips the step if it is not zero.
    """
    nan_flag = None if closure is None else closure.nan_flag(plan.pace)
    squared_norms = plan.squared_norms([bucket.gradients for bucket in plan.buckets], nan_flag)
    total = squared_norms.sum()
    if closure is not None:
        total = closure.mean_over_replicas(total)
    finite = is_safely_finite(total)
    if found_inf is not None:
        finite &= found_inf.to(total.device).reshape(()) == 0

    factor = None
    if closure is not None and closure.scaler is not None:
        factor = closure.unscale(torch.ones_like(total))
        total = total * factor * factor
    if max_grad_norm is not None:
        clip = (max_grad_norm * total.rsqrt()).nan_to_num_(1.0).clamp_max_(1)
        factor = clip if factor is None else clip * factor
    return GradientCheck(finite, factor, squared_norms)
