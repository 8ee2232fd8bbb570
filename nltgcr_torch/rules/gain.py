"""γ, the step size on minibatches. The rule is a heuristic; docs/default.md gives its reasons.

After a step of the right length, the new gradient is orthogonal to the directions just searched.
That is the Galerkin condition, which the window imposes exactly on a full batch. Under noise it
holds only on average, so γ is steered towards it.
"""

import math

import torch
from torch import Tensor

from nltgcr_torch.state.fields import DefaultNumbers

RATE = 0.03  # of log γ in a step. The weights lag behind γ, so a quicker one overshoots for good
HASTE = 2.0  # times that, while the gradient has hardly turned: the steps are far too short
PULL = 0.09  # towards γ₀: under pure noise the condition holds at any γ, which would wander off
RECENT = 0.1  # the newest step's share in the means that the rule compares
DRIFT = 0.8  # a mean error above it shows a trend, which an average of the weights would only delay
SPIKE = 3.0  # times the usual size, of a gradient or of its turning back, is more than noise gives
CALMING = 0.005  # of the caution in a step: it must outlast the half of a swing that goes downhill
WARY = 0.125  # of γ₀, where caution holds γ: a game needs shorter steps than a fit
SHARPNESS = 4.0  # a step may promise this many times its batch's loss; more would only fit noise


def steer(n: DefaultNumbers, gu: Tensor, along: Tensor, steps: Tensor, lr: Tensor) -> None:
    """Update γ from g·u, and from g·path over a path of this many steps.

    A small `lr` slows this, or γ would undo a schedule.
    """
    n.level = torch.lerp(n.level, gu, n.age.reciprocal().clamp_min(RECENT))
    excess = (n.gain / n.prior).log()
    along = (along / n.level).nan_to_num(0.0)
    agreement = (along / steps).clamp(0, 1)  # 1 if every step so far was this one
    error = (along - PULL * excess).clamp(-1, 1)
    n.drift = torch.lerp(n.drift, error, RECENT)
    # A run that keeps turning round swings, as two players do. Averaging would feed that.
    n.caution = (1 - CALMING) * n.caution + RECENT * (along < -SPIKE)
    caution = (n.caution - 1).clamp(0, 1)  # a fit may overshoot once
    change = error + HASTE * agreement * (1 - caution) - caution * (excess - math.log(WARY))
    n.gain = n.gain * (RATE * lr.clamp_max(1).sqrt() * change).exp()
    n.span = n.span * (1 - caution.maximum(RECENT * (n.drift > DRIFT))) + 1


def bound(n: DefaultNumbers, loss: Tensor) -> None:
    """Keep the fall that a step promises, γ g·u, near the height that its loss can fall from.

    That height is the loss itself if it has always been positive. A probe's estimate of it
    guards against a loss that is shifted, or only a part of the one that was differentiated.
    The bound stops at γ₀: a loss that has fallen to nothing must not leave γ there.
    """
    mean = torch.where(n.height == 0, loss, torch.lerp(n.height, loss, RECENT))
    n.height = torch.where((loss < 0) | (n.height < 0), -1.0, mean)
    height = torch.maximum(n.height, n.probed_height)
    ceiling = SHARPNESS * height / n.level
    n.gain = torch.where(ceiling > 0, n.gain.minimum(ceiling.maximum(n.prior)), n.gain)
