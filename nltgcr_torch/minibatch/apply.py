"""Applying a bucket's update to its weights, with each group's `lr` and weight decay."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.layout import Packed
from nltgcr_torch.schedule import Number, beside, decay_fraction, saved_up_decay


def apply_update(
    bucket: Bucket, updates: list[Tensor], offset: Packed, finite: Tensor, step: int
) -> None:
    """x ← (1 − decay) x + lr (1 − β) update. It may overwrite the updates.

    Args:
        offset: From the average. What 16-bit weights round away is added to it, to be made up.
        finite: Unless this flag is set, there is no weight decay.
        step: The run's count of steps.
    """
    layout = bucket.layout
    if bucket.weights[0].dtype == layout.dtype:
        _add(bucket, bucket.weights, updates, finite, step)
        return

    wanted = layout.pack(bucket.weights)
    _add(bucket, wanted.views, updates, finite, step)
    torch._foreach_copy_(bucket.weights, wanted.views)
    if bucket.momentum == 0:  # the offset would never reach the weights
        return
    lost = wanted
    lost.flat.sub_(layout.pack(bucket.weights).flat)
    for rate, places in bucket.rates.items():
        divisor = beside(rate.multiplier * bucket.momentum, lost.flat)
        torch._foreach_div_(_select(lost.views, places), divisor)
    offset.flat.add_(lost.flat.nan_to_num_(0.0, 0.0, 0.0))


def _add(
    bucket: Bucket, weights: list[Tensor], updates: list[Tensor], finite: Tensor, step: int
) -> None:
    for rate, places in bucket.rates.items():
        targets = _select(weights, places)
        if rate.weight_decay:
            decay = decay_fraction(rate.lr, rate.weight_decay)
            decay = saved_up_decay(decay, bucket.weights[0].dtype, step)
            taken = finite.to(targets[0])
            torch._foreach_mul_(targets, 1 - taken * beside(decay, taken))
        add_scaled(targets, _select(updates, places), rate.multiplier, 1 - bucket.momentum)


def add_scaled(targets: list[Tensor], updates: list[Tensor], lr: Number, factor: float) -> None:
    """targets += lr · factor · updates. It may overwrite the updates."""
    if isinstance(lr, Tensor):  # as `alpha`, it would be read from its device
        torch._foreach_mul_(updates, beside(lr, updates[0]))
        torch._foreach_add_(targets, updates, alpha=factor)
    else:
        torch._foreach_add_(targets, updates, alpha=lr * factor)


def _select(tensors: Sequence[Tensor], places: list[int]) -> list[Tensor]:
    return [tensors[place] for place in places]
