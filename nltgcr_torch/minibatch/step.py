"""The one-gradient update, as a function of tensors and settings, in stages that others share.

A gradient goes one way: check, precondition, scale, average, apply. This code changes only the
tensors that it is given. It neither reads from the device nor branches on a value, so it compiles
with `torch.compile(fullgraph=True)`. A step whose gradient is not finite runs like any other, but
the gradient and all EMA weights are zeroed, so it does nothing.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.guards.gradient import GradientCheck
from nltgcr_torch.minibatch import averaging, step_size
from nltgcr_torch.minibatch.apply import apply_update
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.layout import Packed, Segments
from nltgcr_torch.minibatch.preconditioner import Statistics, precondition
from nltgcr_torch.minibatch.scalars import join, load_scalars, split, store_scalars
from nltgcr_torch.precision import without_tf32
from nltgcr_torch.schedule import Number
from nltgcr_torch.settings import Settings
from nltgcr_torch.tensors import cast, nonzero_mask

# Gradients whose mean square is below this get shorter steps: float32 cannot square them reliably.
MIN_UPDATE_SCALE = 1e-26
RESTART_STEPS = 5  # of the warm-up after the preconditioner has been restarted


@dataclass
class StepOptions:
    """What the host has decided about this step."""

    step: int  # the run's count of steps
    adaptation: Number  # multiplies the speed at which the step size adapts
    at_most_resting: bool = False  # if so, γ must stay under γ₀, as when batches repeat
    paused: bool = False  # if so, the weights stay, and the whole update joins the offset


@dataclass
class BucketScalars:
    """One bucket's numbers for this step. Each is a vector with an entry for each parameter."""

    step_size: Tensor  # γ, negative for descent
    update_scale: Tensor
    ema_weight: Tensor
    scale_weight: Tensor
    average_weight: Tensor


@dataclass
class Learned:
    """What a bucket's gradient adds to the state. It is not stored until the bucket moves."""

    sampled_gradient: Tensor  # each entry stands for those that the stride leaves out
    mean_square: Tensor  # of each parameter's preconditioned gradient
    statistics: list[Statistics]

    def discard_unless(self, flag: Tensor) -> None:
        """Make this add nothing to the state, unless a flag on the device is set."""
        self.sampled_gradient.mul_(cast(flag, self.sampled_gradient))
        for side in self.statistics:
            side.discard_unless(flag)


@contextmanager
def own_arithmetic(buckets: Sequence[Bucket]) -> Iterator[None]:
    """Run the optimizer's own arithmetic in full precision, and as quickly as torch allows."""
    # Without autograd's bookkeeping each small operation is quicker, but collectives need it.
    all_plain = all(bucket.is_plain for bucket in buckets)
    with without_tf32(), torch.inference_mode() if all_plain else nullcontext():
        yield


def minibatch_step(
    buckets: Sequence[Bucket], check: GradientCheck, options: StepOptions, settings: Settings
) -> None:
    """Take the one-gradient update on these buckets, which share one hypergradient."""
    step = MinibatchStep(buckets, check, options, settings)
    for bucket in buckets:
        step.move(bucket, *step.direction(bucket, step.of_bucket[bucket].step_size))
    step.follow_hypergradient()


class MinibatchStep:
    """The stages of one step on minibatches.

    Call `direction` and `move` for each bucket, and then one of the two `follow` methods.
    `direction` changes no state.
    """

    def __init__(
        self,
        buckets: Sequence[Bucket],
        check: GradientCheck,
        options: StepOptions,
        settings: Settings,
    ) -> None:
        self.buckets = buckets
        self.check = check
        self.options = options
        self.settings = settings
        self.scalars = scalars = load_scalars(buckets)
        self.finite = check.finite.to(scalars.step.device)
        self.taken = taken = self.finite.to(scalars.step.dtype)
        scalars.step.add_(taken)
        scalars.ema_step.add_(taken)
        scalars.average_step.add_(taken)

        self.max_log_scale = join([bucket.limits.max_log_scale for bucket in buckets], like=taken)
        if options.at_most_resting:
            self.max_log_scale = self.max_log_scale.clamp_max(0)
        self.log_scale = torch.minimum(scalars.log_step_scale, self.max_log_scale)
        self.step_scale = self.log_scale.exp()
        self.resting = join([bucket.limits.signed_resting for bucket in buckets], like=taken)

        # A preconditioner that restarts in mid-run has a random basis, and a whole step would jump.
        restarted = scalars.step > scalars.ema_step
        ramp = (scalars.ema_step / RESTART_STEPS).clamp_(1 / RESTART_STEPS, 1)
        self.warm_up = torch.where(restarted, ramp, 1)

        newest = averaging.newest_weight(scalars.ema_step, settings)
        average_weight = averaging.newest_weight(scalars.average_step, settings).clamp_max_(1)
        per_bucket = split(
            buckets,
            self.resting * self.step_scale * self.warm_up,
            scalars.update_scale,
            newest.clamp_min(settings.min_ema_weight).mul_(taken),
            newest.clamp_min(settings.min_scale_weight).mul_(taken),
            average_weight.mul_(0 if options.paused else taken),
        )
        self.of_bucket = {
            bucket: BucketScalars(*values)
            for bucket, values in zip(buckets, per_bucket, strict=True)
        }
        self.products = taken.new_zeros(3)  # the sums of `_inner_products`

    def resting_step_sizes(self) -> Tensor:
        """Return each parameter's γ₀, or its `max_step_size` if less, negative for descent."""
        return self.resting * self.max_log_scale.clamp_max(0).exp_() * self.warm_up

    def direction(self, bucket: Bucket, step_sizes: Tensor) -> tuple[Packed, Learned]:
        """Precondition and scale the bucket's gradient. Return it times these step sizes."""
        layout = bucket.layout
        scalars = self.of_bucket[bucket]
        packed, squared_norms = self.check.gradient_of(bucket)
        gradient = packed.flat
        sampled_gradient = layout.sample(gradient) * layout.samples.spread(layout.sample_strides)
        layout.complete_matrices(gradient)
        is_nonzero = nonzero_mask(gradient)

        # The parameters of a bucket have taken equally many steps, so they share their EMA weights.
        ema_weight = scalars.ema_weight[0]
        scaling, statistics = precondition(
            gradient, squared_norms, bucket, ema_weight, self.settings
        )

        mean_square = scaling.squared_norms / layout.whole_sizes
        scale = scalars.update_scale.lerp(mean_square, scalars.scale_weight)
        scale = torch.maximum(scale, mean_square / self.settings.max_update_rms**2)
        scaling.apply(scale.clamp_min_(MIN_UPDATE_SCALE).rsqrt_().mul_(step_sizes))
        gradient.mul_(is_nonzero)  # masked weights and unused rows stay still
        return packed, Learned(sampled_gradient, mean_square, statistics)

    def move(self, bucket: Bucket, update: Packed, learned: Learned) -> None:
        """Store what was learned, and add an update of z to the average and to the weights."""
        layout = bucket.layout
        scalars = self.of_bucket[bucket]
        for side in learned.statistics:
            side.store(scalars.ema_weight[0])
        scalars.update_scale = scalars.update_scale.lerp(learned.mean_square, scalars.scale_weight)

        offsets = bucket.state("average_offset")
        offset = layout.borrow(offsets)
        if bucket.adapts:
            products = self._inner_products(bucket, learned, update.flat, offset.flat)
            self.products += cast(products, self.products)

        averaging.average(update.flat, offset.flat, scalars.average_weight[0], bucket.momentum)
        if not self.options.paused:
            apply_update(bucket, update.views, offset, self.check.finite, self.options.step)
        layout.give_back(offset, offsets)

    def _inner_products(
        self, bucket: Bucket, learned: Learned, update: Tensor, offset: Tensor
    ) -> Tensor:
        """Return the gradient's inner products with the update, the EMA of updates and the offset.

        All three are in units of the step size. The update then joins the EMA.
        """
        layout = bucket.layout
        step_sizes = layout.samples.spread(self.of_bucket[bucket].step_size)
        sampled_update = layout.sample(update) / step_sizes
        sampled_offset = layout.sample(offset) / step_sizes
        update_emas = bucket.state("update_ema")
        update_ema = Segments.join(update_emas)
        rows = torch.stack([sampled_update, update_ema, sampled_offset])
        products = rows @ learned.sampled_gradient

        finite = self.check.finite.to(update.device)
        decay = torch.where(finite, self.settings.update_ema_decay, 1.0)
        layout.samples.store(sampled_update.addcmul_(update_ema, decay), update_emas)
        return layout.sum_over_shards(products)

    def follow_hypergradient(self) -> None:
        """End a one-gradient step: adapt the step size, and store the parameters' numbers."""
        scalars = self.scalars
        oscillating, opposed = self._watch_oscillations()
        _, along_ema, _ = self.products.unbind()
        hypergradient = (along_ema / scalars.descent).nan_to_num_(0.0)
        pace = self.taken * self.options.adaptation
        adapted = step_size.update_log_scale(
            self.log_scale, hypergradient, scalars.ema_step, pace, self.settings
        )

        ceiling = self.max_log_scale
        if _have_layers(self.buckets):
            # Along each swing the gradient agrees with the last updates, so the step size climbs
            # and the swings widen. It therefore returns to rest at each turn.
            is_turning = oscillating & (opposed | (hypergradient < 0))
            ceiling = torch.where(is_turning, ceiling.clamp_max(0), ceiling)
        self._store(torch.minimum(adapted, ceiling))

    def recent_length(self) -> Tensor:
        """Return the geometric EMA of the lengths that `follow_length` has been given."""
        return (self.log_scale - self.max_log_scale.clamp_max(0)).max().exp_()

    def follow_length(self, length: Tensor) -> None:
        """End a step whose RMS was `length` resting step sizes, and store the parameters' numbers.

        The step size then reports the recent lengths, and a one-gradient step can go on from it.
        """
        self._watch_oscillations()
        log_length = length.log().clamp_min_(-math.log(self.settings.ceiling))
        log_length = log_length + self.max_log_scale.clamp_max(0)
        self._store(self.log_scale.lerp(log_length, self.settings.window_ema_weight))

    def _watch_oscillations(self) -> tuple[Tensor, Tensor]:
        """Return whether the run oscillates, and whether this gradient opposed the offset."""
        scalars = self.scalars
        settings = self.settings
        along_update, _, along_offset = self.products.unbind()
        scalars.descent = step_size.update_descent(
            scalars.descent, along_update, scalars.ema_step, self.taken, settings
        )

        # In a settled run, the gradient opposes the offset by at most half a step's descent.
        opposed = along_offset * self.warm_up < -scalars.descent / self.step_scale.clamp_max(1)
        scalars.oscillations = averaging.count_oscillations(
            scalars.oscillations, opposed, self.taken, settings
        )
        # The average's lag feeds an oscillation, so it is halved at each step until that has ended.
        oscillating = (scalars.oscillations > settings.max_oscillations) & self.finite
        halved = scalars.average_step / 2
        scalars.average_step = torch.where(oscillating, halved, scalars.average_step)
        return oscillating, opposed

    def _store(self, log_step_scale: Tensor) -> None:
        scalars = self.scalars
        update_scales = [self.of_bucket[bucket].update_scale for bucket in self.buckets]
        scalars.update_scale = join(update_scales, like=self.taken)
        adapts = join([bucket.limits.adapts for bucket in self.buckets], like=self.finite)
        scalars.log_step_scale = torch.where(
            adapts & self.finite, log_step_scale, scalars.log_step_scale
        )
        store_scalars(scalars, self.buckets)


def _have_layers(buckets: Sequence[Bucket]) -> bool:
    """Return whether there is a weight matrix. Without one, the resting step size is a guess."""
    return any(param.ndim > 1 for bucket in buckets for param in bucket.params)
