"""Checking the whole gradient before a minibatch step, without reading from the device."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.tensors import as_integers, cast

# The preconditioner can raise a squared norm by about this factor, which must not overflow.
HEADROOM = 1e6


@dataclass
class GradientCheck:
    """What is known of the gradient. It is the same on every rank."""

    finite: Tensor  # whether the step is to be taken
    factor: Tensor | None  # clips the gradient, and undoes the scale of a closure's GradScaler
    squared_norms: dict[Bucket, Tensor]  # of each parameter's gradient, as it was given

    def clean(self, gradient: Tensor) -> Tensor:
        """Scale a flat gradient in place, or zero it unless the whole gradient is finite."""
        if self.factor is not None:
            gradient.mul_(self.factor.to(gradient.device))
        # NaN · 0 is NaN, so this multiplies the bits. A CPU's `masked_fill_` is far slower.
        bits = as_integers(gradient)
        bits.mul_(cast(self.finite, bits))
        return gradient

    def squared_norms_of(self, bucket: Bucket) -> Tensor:
        """Return the squared norm of each of the bucket's gradients, once they are cleaned."""
        squares = self.squared_norms[bucket]
        if self.factor is not None:
            squares = squares * self.factor.to(squares.device).square()
        return torch.where(self.finite.to(squares.device), squares, 0)


def check_gradient(
    buckets: Sequence[Bucket],
    max_grad_norm: float | None,
    closure: Evaluation | None = None,
    found_inf: Tensor | None = None,
) -> GradientCheck:
    """Measure the gradient of these buckets.

    Args:
        closure: If the step has one, its loss must be finite too.
        found_inf: A GradScaler's flag, which skips the step if it is not zero.
    """
    squared_norms = {}
    for bucket in buckets:
        norms = torch._foreach_norm(bucket.gradients, 2, dtype=bucket.layout.dtype)  # type: ignore[call-arg]
        squares = torch.stack(norms).square_()
        if closure is not None:
            squares += closure.nan_flag(squares)
        squared_norms[bucket] = bucket.layout.sum_over_shards(squares)

    like = squared_norms[buckets[0]]
    parts = [cast(squares, like) for squares in squared_norms.values()]
    total = (parts[0] if len(parts) == 1 else torch.cat(parts)).sum()
    factor = None
    if closure is not None:
        total = closure.mean_over_replicas(total)
    finite = total < torch.finfo(total.dtype).max / HEADROOM
    if found_inf is not None:
        finite &= found_inf.to(total.device).reshape(()) == 0

    if closure is not None and closure.scaler is not None:
        factor = closure.unscale(torch.ones_like(total))
        total = total * factor * factor
    if max_grad_norm is not None:
        clip = (max_grad_norm * total.rsqrt()).clamp_max_(1)
        factor = clip if factor is None else clip * factor
    return GradientCheck(finite, factor, squared_norms)
