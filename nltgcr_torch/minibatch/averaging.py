"""Weight averaging, which takes the place of a decaying learning rate.

Let z be the plain iterates and z̄ their running average. The weights are x = (1 − β) z + β z̄, as
in Schedule-Free, where β is `momentum`. The state keeps only the offset z − z̄.
"""

from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.settings import Settings


def newest_weight(count: Any, settings: Settings) -> Any:
    """Return the weight of value number `count` in a mean that forgets the start of the run."""
    return (settings.averaging + 1) / (count + settings.averaging)


def average(update: Tensor, offset: Tensor, weight: Tensor, momentum: float) -> None:
    """Turn an update of z into the change of x, divided by 1 − β, and advance the offset. In place.

    Args:
        weight: Of the new iterate in the average z̄.
    """
    offset.add_(update)
    update.addcmul_(offset, weight, value=momentum / (1 - momentum))
    offset.mul_(1 - weight)


def count_oscillations(
    oscillations: Tensor, opposed: Tensor, taken: Tensor, settings: Settings
) -> Tensor:
    """Return the decaying count of steps at which the gradient `opposed` the offset."""
    decayed = oscillations.addcmul(oscillations, taken, value=-settings.oscillation_decay)
    return torch.where(opposed, decayed + 1, decayed)
