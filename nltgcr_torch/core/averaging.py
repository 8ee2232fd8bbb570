"""Weight averaging, which takes the place of a decaying learning rate.

Let z be the plain iterates and z̄ their running average. The weights are x = (1 − β) z + β z̄, as
in Schedule-Free, where β is `momentum`. The state keeps only the offset z − z̄. If the new iterate
has the weight r in the average, a step z ← z − d becomes

    offset ← offset − d
    x      ← x − (1 − β) d + β r offset
    offset ← (1 − r) offset
"""

from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.settings import Settings


def newest_weight(count: Any, settings: Settings) -> Any:
    """Return the weight of value number `count` in a mean that forgets the start of the run."""
    return (settings.averaging + 1) / (count + settings.averaging)


def retreat_share(weight: Tensor, momentum: Tensor, settings: Settings) -> Tensor:
    """Return the multiple of the offset by which weights that have left the loss's domain go back.

    The average lies at 1 − β. While the weights drift, one step is r / (1 − r) of the offset.

    Args:
        weight: r.
    """
    one_step = (weight / (1 - weight)).clamp_(0, 1)
    return torch.maximum(1 - momentum, one_step.mul_(settings.retreat_steps))
