"""Adapting the step size γ = γ₀ exp(ℓ) by its hypergradient.

The derivative of the loss with respect to the length of the recent updates is −g · EMA(updates).
It is zero when the new gradient is orthogonal to the directions just searched, which is the
Galerkin condition that nlTGCR imposes on its window.
"""

from torch import Tensor

from nltgcr_torch.core.settings import Settings


def update_descent(
    descent: Tensor,
    gradient_dot_update: Tensor,
    ema_step: Tensor,
    taken: Tensor,
    settings: Settings,
) -> Tensor:
    """Return the new EMA of gradient · update. Dividing by it makes the hypergradient unitless."""
    span = ema_step.clamp(1, 1 / (1 - settings.update_ema_decay))
    return descent.lerp(gradient_dot_update, taken / span)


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
    error = hypergradient.add(log_scale < 0, alpha=settings.upward_bias)
    error = error.sub_(log_scale, alpha=settings.pull_to_rest)
    change = error.clamp_(-1, settings.max_hypergradient).mul_(speed)
    return log_scale + change.clamp_max_(settings.max_change)
