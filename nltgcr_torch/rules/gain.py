"""γ, the step size on minibatches. The rule is a heuristic; docs/default.md gives its reasons.

After a step of the right length, the new gradient is orthogonal to the directions just searched.
That is the Galerkin condition, which the window imposes exactly on a full batch. Under noise it
holds only on average, so γ is steered towards it.
"""

import torch
from torch import Tensor

from nltgcr_torch.state.fields import DefaultNumbers

RATE = 0.04  # of log γ in a step. The weights lag behind γ, so a quicker one overshoots for good
PULL = 0.09  # towards γ₀: under pure noise the condition holds at any γ, which would wander off
RECENT = 0.1  # the newest step's share in the means that the rule compares
DRIFT = 0.8  # a mean error above it shows a trend, which an average of the weights would only delay
SHARPNESS = 1.0  # a step may promise this many times its batch's loss; more would only fit noise


def steer(n: DefaultNumbers, gu: Tensor, along: Tensor, lr: Tensor) -> None:
    """Update γ from g·u and g·path. A small `lr` slows this, or γ would undo a schedule."""
    n.level = torch.lerp(n.level, gu, n.age.reciprocal().clamp_min(RECENT))
    error = ((along / n.level).nan_to_num(0.0) - PULL * (n.gain / n.prior).log()).clamp(-1, 1)
    n.gain = n.gain * (RATE * lr.clamp_max(1) * error).exp()
    n.drift = torch.lerp(n.drift, error, RECENT)
    n.span = torch.where(n.drift > DRIFT, (1 - RECENT) * n.span, n.span) + 1


def bound(n: DefaultNumbers, loss: Tensor) -> None:
    """Keep the fall that a step promises, γ g·u, near the height that its loss can fall from.

    That height is the loss itself if it has always been positive. A probe's estimate of it
    guards against a loss that is shifted, or only a part of the one that was differentiated.
    """
    mean = torch.where(n.height == 0, loss, torch.lerp(n.height, loss, RECENT))
    n.height = torch.where((loss < 0) | (n.height < 0), -1.0, mean)
    height = torch.maximum(n.height, n.probed_height)
    ceiling = SHARPNESS * height / n.level
    n.gain = torch.where(ceiling > 0, torch.minimum(n.gain, ceiling), n.gain)
