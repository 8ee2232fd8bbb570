"""The step size of one minibatch step, and its adaptation. `core/step_size.py` has the formulas."""

import math

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.buckets.state import Scalars
from nltgcr_torch.core import step_size
from nltgcr_torch.utils.tensors import cast

RESTART_STEPS = 5  # of the warm-up after the preconditioner has been restarted


class Adaptation:
    """Each tensor attribute is a vector over the parameters.

    Args:
        scalars: As the last step left them, but with this step counted.

    Attributes:
        step_sizes: γ.
        step_scale: γ over its resting value.
        is_clamped: 1 where other code changes the weights between steps.
        adapts: 1 where the step size adapts.
    """

    def __init__(self, buckets: Buckets, scalars: Scalars, gradient: Vector) -> None:
        self.buckets = buckets
        self.settings = buckets.settings
        self.log_scale = torch.minimum(scalars.log_step_scale, buckets.limits.max_log_scale)
        self.step_scale = self.log_scale.exp()
        # A preconditioner that restarts in mid-run has a random basis, and a whole step would jump.
        warm_up = (scalars.ema_step / RESTART_STEPS).clamp_max_(1)
        self.warm_up = warm_up.masked_fill_(scalars.step <= scalars.ema_step, 1)
        self.step_sizes = buckets.limits.resting * self.step_scale * self.warm_up

        self.is_clamped = scalars.clamp_score.sign()
        self.adapts = buckets.options.adapts * (1 - self.is_clamped)

        pairs = zip(buckets.state.samples, gradient.flats, strict=True)
        self.sampled_gradient = [sample.of(flat) * sample.weights for sample, flat in pairs]

    def inner_products(
        self, vector: Vector, factors: Tensor, taken: Tensor, retreats: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the gradient's inner products with d, the EMA of earlier ones, and the offset.

        They are in units of the step size, over the parameters whose step size adapts. The
        direction d then joins the EMA.

        Args:
            vector, factors: Their product is d.
            taken: 1 for the parameters that take this step.
            retreats: Flags for those that go back instead, and forget their EMA.
        """
        layout, state = self.buckets.layout, self.buckets.state
        adapting = taken * self.adapts
        per_step_size = adapting / self.step_sizes
        ema_kept = 1 - adapting * (1 - self.settings.update_ema_decay)
        ema_kept = torch.where(retreats, 0, ema_kept)
        table = torch.stack([per_step_size * factors, adapting, per_step_size, ema_kept])

        terms = []
        for index, buffer in enumerate(layout.buffers):
            sample, ema = state.samples[index], state.update_emas[index]
            of_update, of_ema, of_offset, kept = (
                sample.segments.spread(buffer.select(row)) for row in table
            )
            update = sample.complete(sample.of(vector.flats[index]) * of_update)
            offset = sample.of(state.offset.flats[index]) * of_offset
            rows = torch.stack([update, ema * of_ema, offset])
            products = buffer.sum_over_shards(rows @ self.sampled_gradient[index])
            terms.append(cast(products, layout.like))
            ema.mul_(kept).add_(update)
        return sum(terms[1:], terms[0]).unbind()

    def adapt(
        self, scalars: Scalars, along_update: Tensor, along_ema: Tensor, along_offset: Tensor
    ) -> None:
        """Follow the hypergradient, and count the events that call for shorter steps.

        It gives the fields of `scalars` new tensors, and writes to none of the old ones.
        """
        settings = self.settings
        buckets = self.buckets
        descent = step_size.update_descent(
            scalars.descent, along_update, scalars.ema_step, settings
        )
        hypergradient = (along_ema / descent).nan_to_num_(0.0)
        # Under a warm-up or a small `lr`, the weights answer a change of the step size more slowly.
        pace = (buckets.options.lr * buckets.active_mask).max().clamp_max_(1).sqrt_()
        adapted = step_size.update_log_scale(
            self.log_scale, hypergradient, scalars.ema_step, pace, settings
        )

        # In a settled run, the gradient opposes the offset by at most half a step's descent. An
        # outlier can exceed that. After a turn several batches do, and then agree with each other.
        opposed = along_offset * self.step_scale.clamp_max(1).mul_(self.warm_up) > descent
        agree = hypergradient > settings.agreement
        opposition = scalars.opposition.mul(settings.update_ema_decay).add_(opposed)
        grows = along_update > settings.regrowth * descent  # as after an overshoot; it counts too
        turned = (opposition + grows > settings.chance_opposition) & agree
        scalars.opposition = opposition.masked_fill_(turned, 0)
        surged = (along_update > settings.surge * descent) & agree
        scalars.descent = descent
        scalars.just_turned = turned.to(descent.dtype)
        # A gradient that is clipped by value does not shrink near a minimum, so it always turns.
        swung = turned & (scalars.is_saturated.max() == 0)
        scalars.turns = step_size.count_turns(scalars.turns, swung, settings)
        scalars.surges = step_size.count_events(scalars.surges, surged, settings)

        # The average's lag feeds an oscillation, so it is halved at each step until that has ended.
        # A network that is clamped as a whole is a game's player, such as a WGAN's critic.
        oscillating = scalars.turns > settings.max_turns
        is_player = buckets.layout.whole_sizes.dot(self.is_clamped - 0.5) > 0
        scalars.average_step = scalars.average_step.addcmul(
            scalars.average_step, oscillating | is_player, value=-0.5
        )
        ceiling = step_size.guarded_ceiling(opposed | surged, oscillating, scalars.surges, settings)
        ceiling = torch.minimum(
            ceiling.add_(buckets.limits.guard_slack), buckets.limits.max_log_scale
        )
        adapted = torch.minimum(adapted, ceiling)
        scalars.log_step_scale = adapted.where(self.adapts.bool(), scalars.log_step_scale)

    def cut(self, log_scale: Tensor, retreats: Tensor) -> Tensor:
        """Return log(γ / γ₀), lowered for the parameters that have left the loss's domain."""
        lowered = log_scale.clamp_max(0).sub_(math.log(self.settings.retreat_cut))
        return torch.where(retreats & self.adapts.bool(), lowered, log_scale)
