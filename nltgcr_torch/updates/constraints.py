"""Noticing, on the device, weights that other code clamps and gradients that are clipped by value.

Whitening mixes a matrix's entries. A clamped weight then rests away from its constrained minimum,
and a gradient of which only the signs are left can lead uphill for ever. Scaling rows and columns
does neither, so such a matrix gets only that. The gradient also pushes a clamped weight against its
bound at every step, which would raise the step size without end, so that one is fixed.

Both are judged only now and then, and each finding holds until the next.
"""

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.buckets.state import Scalars
from nltgcr_torch.utils.distributed import is_flat_shard
from nltgcr_torch.utils.tensors import local

FIRST_REVIEW = 4  # the step at which they are first judged
ROUNDING = 4  # units in the last place, by which adding a value and taking it away may be off
# A clamp does nothing after a step that leads inwards, so a change counts for several reviews.
CLAMP_EVIDENCE = 2
MAX_CLAMP_SCORE = 6
CHANCE_TIES = 2  # a classifier of two classes has the same magnitudes in both rows
MAX_SATURATED = 0.25  # of a matrix's entries; clipping fewer leaves the direction much as it was
CLAMPED_STEP = 0.06  # of a clamped weight's mean magnitude; more can kill the units of a critic
MIN_MAGNITUDE = 0.01  # weights that are clamped to zeros say nothing of the right step


def is_review_due(buckets: Buckets) -> bool:
    """Return whether the next step begins with `review`. A user's graph could not replay that."""
    if buckets.groups[0]["capturable"]:
        return False
    step = max(member.entry["host_step"] for member in buckets.layout.members) + 1
    return step == FIRST_REVIEW or step % buckets.settings.basis_interval == 0


def note_weights(buckets: Buckets) -> None:
    """Note the weights as a step leaves them. A change through `.data` leaves no other mark."""
    table = buckets.state.read_scalars()
    Scalars(*table.unbind()).weights_sum.copy_(_sums_of_magnitudes(buckets))
    buckets.state.write_scalars(table)


def review(buckets: Buckets, gradient: Vector) -> None:
    """Judge the weights and their gathered `.grad`, before a step."""
    layout = buckets.layout
    table = buckets.state.read_scalars()
    scalars = Scalars(*table.unbind())
    sizes = layout.whole_sizes
    resting = buckets.limits.resting

    # The entries' errors add up as a random walk, and the sum has an error of its own. An entry
    # near zero is rounded like the value that was added to it, which is about a step.
    sums = _sums_of_magnitudes(buckets)
    of_entry = max(torch.finfo(buffer.weights_dtype).eps for buffer in layout.buffers)
    of_sum = max(torch.finfo(buffer.like.dtype).eps for buffer in layout.buffers)
    tolerance = of_entry * (sums / sizes.sqrt() + resting * sizes.sqrt()) + of_sum * sums
    has_changed = (sums - scalars.weights_sum).abs_() > ROUNDING * tolerance
    has_changed &= scalars.weights_sum > 0
    scalars.clamp_score.add_(torch.where(has_changed, CLAMP_EVIDENCE, -1)).clamp_(
        0, MAX_CLAMP_SCORE
    )

    suited = (sums / sizes).clamp_min_(MIN_MAGNITUDE).mul_(CLAMPED_STEP)
    log_scale = (suited / resting).log_().clamp_max_(0)
    adapts = (scalars.clamp_score > 0) & buckets.options.adapts.bool()
    scalars.log_step_scale.copy_(torch.where(adapts, log_scale, scalars.log_step_scale))
    scalars.weights_sum.zero_()

    # A finding that holds is slow to end, so that the preconditioner does not keep changing.
    ties, counts = _ties(buckets, gradient)
    most_ties = counts.mul_(MAX_SATURATED * (1 - scalars.is_saturated)).clamp_min_(CHANCE_TIES)
    scalars.is_saturated.copy_(ties > most_ties)
    buckets.state.write_scalars(table)


def _sums_of_magnitudes(buckets: Buckets) -> Tensor:
    pieces = []
    for buffer in buckets.layout.buffers:
        weights = [local(member.param) for member in buffer.members]
        if is_flat_shard(buffer.members[0].param):  # users cannot clamp through these
            pieces.append(buffer.like.new_zeros(len(weights)))
            continue
        sums = torch._foreach_norm(weights, 1, dtype=buffer.like.dtype)  # type: ignore[call-arg]
        pieces.append(buffer.sum_over_shards(torch.stack(sums)))
    return buckets.layout.join(pieces)


def _ties(buckets: Buckets, gradient: Vector) -> tuple[Tensor, Tensor]:
    """Return how many of each gradient's sampled entries are the largest, and of how many."""
    ties = []
    counts = []
    for sample, flat in zip(buckets.state.samples, gradient.flats, strict=True):
        magnitudes = sample.complete(sample.of(flat).abs())
        if len(magnitudes):  # a shard may be empty
            largest = magnitudes.max()
            magnitudes.eq_(largest).mul_(largest > 0)
        ties.append(sample.segments.sum(magnitudes))
        counts.append(sample.segments.sum(magnitudes.fill_(1)))
    return buckets.layout.join(ties), buckets.layout.join(counts)
