"""Checking the whole gradient before a minibatch step, without reading from the device."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.layout import Packed
from nltgcr_torch.tensors import as_integers, cast

# The preconditioner can raise a squared norm by about this factor, which must not overflow.
HEADROOM = 1e6


def is_safely_finite(squared_norm: Tensor) -> Tensor:
    """Return a flag that a vector of this squared norm is finite, with room to spare."""
    return squared_norm < torch.finfo(squared_norm.dtype).max / HEADROOM


def zero_unless(flag: Tensor, values: Tensor) -> Tensor:
    """Zero the values in place, NaNs too, unless a flag on the device is set."""
    # NaN · 0 is NaN, so this multiplies the bits. A CPU's `masked_fill_` is far slower.
    bits = as_integers(values)
    bits.mul_(cast(flag, bits))
    return values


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
        return zero_unless(self.finite, gradient)

    def gradient_of(self, bucket: Bucket) -> tuple[Packed, Tensor]:
        """Return the bucket's cleaned gradient with any L2 term, and each part's squared norm."""
        layout = bucket.layout
        packed = layout.pack(bucket.gradients)
        self.clean(packed.flat)
        if bucket.limits.signed_l2 is not None:  # it comes after clipping, as in Adam
            weights = layout.pack(bucket.weights).flat
            layout.scale(weights, bucket.limits.signed_l2)
            packed.flat.add_(zero_unless(self.finite, weights))
            squares = torch.stack(torch._foreach_norm(packed.views)).square_()
            return packed, layout.sum_over_shards(squares)

        squares = self.squared_norms[bucket]
        if self.factor is not None:
            squares = squares * self.factor.to(squares.device).square()
        return packed, torch.where(self.finite.to(squares.device), squares, 0)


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
        clip = (max_grad_norm * total.rsqrt()).clamp_max_(1)
        factor = clip if factor is None else clip * factor
    return GradientCheck(finite, factor, squared_norms)
