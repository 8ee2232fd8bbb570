"""The minibatch update, as a function of tensors and settings.

A gradient goes one way: check, precondition, scale, average, apply. This code changes only the
tensors that it is given. It neither reads from the device nor branches on a value, so it compiles
with `torch.compile(fullgraph=True)`. A step whose gradient is not finite runs like any other, but
the gradient and all EMA weights are zeroed, so it does nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.guards.gradient import GradientCheck
from nltgcr_torch.minibatch import averaging, step_size
from nltgcr_torch.minibatch.apply import apply_update
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.layout import Segments
from nltgcr_torch.minibatch.preconditioner import precondition
from nltgcr_torch.minibatch.scalars import join, load_scalars, split, store_scalars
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
    batches_repeat: bool = False  # if so, the hypergradient is too high, and γ must stay under γ₀
    paused: bool = False  # if so, the weights stay, and the whole update joins the offset


@dataclass
class BucketScalars:
    """One bucket's numbers for this step. Each is a vector with an entry for each parameter."""

    step_size: Tensor  # γ, negative for descent
    update_scale: Tensor
    ema_weight: Tensor
    scale_weight: Tensor
    average_weight: Tensor


def minibatch_step(
    buckets: Sequence[Bucket], check: GradientCheck, options: StepOptions, settings: Settings
) -> None:
    """Update the weights and the state of these buckets, which share one hypergradient."""
    scalars = load_scalars(buckets)
    finite = check.finite.to(scalars.step.device)
    taken = finite.to(scalars.step.dtype)
    scalars.step.add_(taken)
    scalars.ema_step.add_(taken)
    scalars.average_step.add_(taken)

    max_log_scale = join([bucket.limits.max_log_scale for bucket in buckets], like=taken)
    if options.batches_repeat:
        max_log_scale = max_log_scale.clamp_max(0)
    log_scale = torch.minimum(scalars.log_step_scale, max_log_scale)
    step_scale = log_scale.exp()
    resting = join([bucket.limits.signed_resting for bucket in buckets], like=taken)

    # A preconditioner that restarts in mid-run has a random basis, and a whole step would jump.
    restarted = scalars.step > scalars.ema_step
    warm_up = torch.where(
        restarted, (scalars.ema_step / RESTART_STEPS).clamp_(1 / RESTART_STEPS, 1), 1
    )

    newest = averaging.newest_weight(scalars.ema_step, settings)
    average_weight = averaging.newest_weight(scalars.average_step, settings).clamp_max_(1)
    per_bucket = split(
        buckets,
        resting * step_scale * warm_up,
        scalars.update_scale,
        newest.clamp_min(settings.min_ema_weight).mul_(taken),
        newest.clamp_min(settings.min_scale_weight).mul_(taken),
        average_weight.mul_(0 if options.paused else taken),
    )

    products = taken.new_zeros(3)
    update_scales = []
    for bucket, values in zip(buckets, per_bucket, strict=True):
        bucket_scalars = BucketScalars(*values)
        bucket_products = _step_bucket(bucket, bucket_scalars, check, options, settings)
        if bucket_products is not None:
            products += cast(bucket_products, products)
        update_scales.append(bucket_scalars.update_scale)
    scalars.update_scale = join(update_scales, like=taken)
    along_update, along_ema, along_offset = products.unbind()

    scalars.descent = step_size.update_descent(
        scalars.descent, along_update, scalars.ema_step, taken, settings
    )
    # In a run that has settled, the gradient opposes the offset by at most half a step's descent.
    opposed = along_offset * warm_up < -scalars.descent / step_scale.clamp_max(1)
    scalars.oscillations = averaging.count_oscillations(
        scalars.oscillations, opposed, taken, settings
    )
    # The average's lag feeds an oscillation, so it is halved at each step until that has ended.
    oscillating = (scalars.oscillations > settings.max_oscillations) & finite
    scalars.average_step = torch.where(oscillating, scalars.average_step / 2, scalars.average_step)

    hypergradient = (along_ema / scalars.descent).nan_to_num_(0.0)
    adapted = step_size.update_log_scale(
        log_scale, hypergradient, scalars.ema_step, taken * options.adaptation, settings
    )
    if _have_layers(buckets):
        # Along each swing the gradient agrees with the last updates, so the step size climbs and
        # the swings widen. It therefore returns to rest at each turn.
        is_turning = oscillating & (opposed | (hypergradient < 0))
        max_log_scale = torch.where(is_turning, max_log_scale.clamp_max(0), max_log_scale)
    adapts = join([bucket.limits.adapts for bucket in buckets], like=finite)
    scalars.log_step_scale = torch.where(
        adapts & finite, torch.minimum(adapted, max_log_scale), scalars.log_step_scale
    )
    store_scalars(scalars, buckets)


def _have_layers(buckets: Sequence[Bucket]) -> bool:
    """Return whether there is a weight matrix. Without one, the resting step size is a guess."""
    return any(param.ndim > 1 for bucket in buckets for param in bucket.params)


def _step_bucket(
    bucket: Bucket,
    scalars: BucketScalars,
    check: GradientCheck,
    options: StepOptions,
    settings: Settings,
) -> Tensor | None:
    """Update one bucket. If it adapts its step size, return its terms of `_inner_products`."""
    layout = bucket.layout
    packed = layout.pack(bucket.gradients)
    gradient = check.clean(packed.flat)
    # Each sampled entry stands for those that the stride leaves out.
    sampled_gradient = layout.sample(gradient) * layout.samples.spread(layout.sample_strides)
    update = _update_from(gradient, bucket, scalars, check, settings)

    offsets = bucket.state("average_offset")
    offset = layout.borrow(offsets)
    products = None
    if bucket.adapts:
        products = _inner_products(
            bucket, sampled_gradient, update, offset.flat, scalars.step_size, check, settings
        )

    averaging.average(update, offset.flat, scalars.average_weight[0], bucket.momentum)
    if not options.paused:
        apply_update(bucket, packed.views, offset, check.finite, options.step)
    layout.give_back(offset, offsets)
    return products


def _update_from(
    gradient: Tensor,
    bucket: Bucket,
    scalars: BucketScalars,
    check: GradientCheck,
    settings: Settings,
) -> Tensor:
    """Precondition and scale a flat gradient in place, which gives the update −γu of z."""
    layout = bucket.layout
    layout.complete_matrices(gradient)
    is_nonzero = nonzero_mask(gradient)

    # The parameters of a bucket have taken equally many steps, so they share their EMA weights.
    squared_norms = check.squared_norms_of(bucket)
    scaling = precondition(gradient, squared_norms, bucket, scalars.ema_weight[0], settings)

    mean_square = scaling.squared_norms / layout.whole_sizes
    scalars.update_scale = scalars.update_scale.lerp(mean_square, scalars.scale_weight)
    scale = torch.maximum(scalars.update_scale, mean_square / settings.max_update_rms**2)
    scaling.apply(scale.clamp_min_(MIN_UPDATE_SCALE).rsqrt_().mul_(scalars.step_size))
    return gradient.mul_(is_nonzero)  # masked weights and unused rows stay still


def _inner_products(
    bucket: Bucket,
    sampled_gradient: Tensor,
    update: Tensor,
    offset: Tensor,
    step_sizes: Tensor,
    check: GradientCheck,
    settings: Settings,
) -> Tensor:
    """Return the gradient's inner products with the update, the EMA of updates and the offset.

    All three are in units of the step size. The update then joins the EMA.
    """
    layout = bucket.layout
    step_sizes = layout.samples.spread(step_sizes)
    sampled_update = layout.sample(update) / step_sizes
    sampled_offset = layout.sample(offset) / step_sizes
    update_emas = bucket.state("update_ema")
    update_ema = Segments.join(update_emas)
    products = torch.stack([sampled_update, update_ema, sampled_offset]) @ sampled_gradient

    decay = torch.where(check.finite.to(update.device), settings.update_ema_decay, 1.0)
    layout.samples.store(sampled_update.addcmul_(update_ema, decay), update_emas)
    return layout.sum_over_shards(products)
