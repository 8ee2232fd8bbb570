"""Adapting the step size γ = γ₀ exp(ℓ) by its hypergradient, and the guards on that.

The derivative of the loss with respect to the length of the recent updates is −g · EMA(updates).
It is zero when the new gradient is orthogonal to the directions just searched, which is the
Galerkin condition that nlTGCR imposes on its window.

All arguments are vectors over the parameters, or single values that stand for all of them.
"""

import math

import torch
from torch import Tensor

from nltgcr_torch.core.settings import Settings


def update_descent(
    descent: Tensor, gradient_dot_update: Tensor, ema_step: Tensor, settings: Settings
) -> Tensor:
    """Return the new EMA of gradient · update. Dividing by it makes the hypergradient unitless."""
    span = ema_step.clamp_max(1 / (1 - settings.update_ema_decay))
    return descent.lerp(gradient_dot_update, span.reciprocal_())


def update_log_scale(
    log_scale: Tensor, hypergradient: Tensor, ema_step: Tensor, pace: Tensor, settings: Settings
) -> Tensor:
    """Return the new ℓ = log(step size / its resting value).

    A positive hypergradient means that the gradient still points along the recent updates, so they
    were too short. Under pure noise it says nothing, so the step size is also pulled back to rest.

    Args:
        pace: Multiplies the speed of adaptation. At zero, ℓ stays as it is.
    """
    # Adapt quickly at first, while the starting value is only a guess.
    speed = pace / (ema_step + settings.fast_start_steps).clamp_max_(1 / settings.adaptation_speed)

    # The hypergradient looks only a few steps ahead, so on its own it settles too low. Above the
    # resting value the bias would make the step size climb on data that has been fitted.
    pull = log_scale * -settings.pull_to_rest
    push = (pull + settings.upward_bias).clamp_min_(settings.least_push)
    error = torch.where(log_scale < 0, push, pull).add_(hypergradient)
    change = error.clamp_(-1, settings.max_hypergradient).mul_(speed)
    return log_scale + change.clamp_max_(settings.max_change)


def count_events(count: Tensor, happened: Tensor, settings: Settings) -> Tensor:
    """Return a decaying count of the steps at which something happened."""
    return count.mul(1 - settings.event_decay).add_(happened)


def count_turns(count: Tensor, turned: Tensor, settings: Settings) -> Tensor:
    """Return the decaying count of turns. Those that show an oscillation weigh more."""
    count = count_events(count, turned, settings)
    return count.add_(turned & (count > settings.max_turns), alpha=settings.oscillation_hold)


def guarded_ceiling(
    went_too_far: Tensor, is_oscillating: Tensor, surges: Tensor, settings: Settings
) -> Tensor:
    """Return the highest ℓ that recent events allow, or infinity.

    While gradients agree, the step size climbs. That is right if they lead to a minimum. It is
    wrong if they lead along one swing of a game, or to the best fit of one class out of many, and
    only the later gradients can show that.

    Args:
        went_too_far: Whether this gradient opposed the weights' travel, or surged.
        is_oscillating: Whether there have been many turns.
        surges: Their decaying count. Many show that each run of batches undoes the last one's fit.
    """
    excess = surges - settings.free_surges
    lowered = excess.mul(-settings.surge_cut).clamp_min_(math.log(settings.lowest_ceiling))
    ceiling = lowered.masked_fill_(excess <= 0, math.inf)
    ceiling = torch.where(went_too_far, ceiling.clamp_max(0), ceiling)
    oscillating = ceiling.clamp_max(math.log(settings.oscillating_step))
    return torch.where(is_oscillating, oscillating, ceiling)


def vector_shares(effects: Tensor, is_matrix: Tensor, settings: Settings) -> Tensor:
    """Return the share of the step size that suits each parameter, if it is a vector.

    The step size is read from the matrices. The loss can be far more sensitive to a vector, such as
    the decay rates of a long recurrence, and then the very first step would be too long for it.

    Args:
        effects: How much a step of one size in every entry would change the loss.
        is_matrix: 1 for each weight matrix, and 0 for the other parameters.
    """
    shares = (effects.dot(is_matrix) / effects).nan_to_num_(1.0).sqrt_()
    return shares.clamp_(settings.min_vector_share, 1)
