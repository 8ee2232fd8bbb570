"""Weight averaging, which takes the place of a decaying learning rate.

Let z be the plain iterates and z̄ their running average. The weights are x = (1 − β) z + β z̄, as
in Schedule-Free, where β is `momentum`. The state keeps only the offset z − z̄.
"""

from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.layout import BucketLayout, Stacks
from nltgcr_torch.core.settings import Settings


def newest_weight(count: Any, settings: Settings) -> Any:
    """Return the weight of value number `count` in a mean that forgets the start of the run."""
    return (settings.averaging + 1) / (count + settings.averaging)


def average(
    update: Stacks, offset: Stacks, weights: Tensor, lags: Tensor, layout: BucketLayout
) -> None:
    """Turn an update of z into the change of x, divided by 1 − β, and advance the offset. In place.

    Args:
        weights: Of the new iterate in the average z̄: one for each parameter, or for all.
        lags: β / (1 − β), likewise.
    """
    torch._foreach_add_(offset.chunks, update.chunks)
    paid = weights * lags
    kept = 1 - weights
    if weights.shape[0] == 1:
        pieces = [
            (*chunks, paid, kept) for chunks in zip(update.chunks, offset.chunks, strict=True)
        ]
    else:
        factors = layout.broadcast(paid), layout.broadcast(kept)
        pieces = list(zip(update.parts, offset.parts, *factors, strict=True))
    for change, distance, pay, keep in pieces:
        change.addcmul_(distance, pay)
        distance.mul_(keep)


def count_oscillations(
    oscillations: Tensor, opposed: Tensor, taken: Tensor, settings: Settings
) -> Tensor:
    """Return the decaying count of steps at which the gradient `opposed` the offset."""
    decayed = oscillations.addcmul(oscillations, taken, value=-settings.oscillation_decay)
    return decayed.add_(opposed)
