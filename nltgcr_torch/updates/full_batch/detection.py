"""Noticing, in the first few steps, that the loop repeats its batch.

If two successive gradients are alike, the weights *pause* for one step. At the same weights, the
same batch gives the same gradient again. Dropout counts as a change of batch. That is tried once,
and after the first steps a minibatch run never looks again.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

import torch
from torch import Tensor

from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.buckets.state import Detection
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils.distributed import first_own_entry
from nltgcr_torch.utils.tensors import cast

FINGERPRINT_SIZE = 61  # a prime, or rows that sum to zero would cancel
MAX_JOINED = 2**15  # a longer gradient is summed by a kernel of its own
MAYBE_ROUNDING = 100  # rounding errors of the largest gradient; such a change proves nothing


class Finding(Enum):
    """What a step is to do."""

    MOVE = auto()  # take the minibatch update
    PAUSE = auto()  # compute that update, but leave the weights; later steps pay it out
    FULL_BATCH = auto()  # change to the full-batch update


def look(last: Detection, gradient: Vector, settings: Settings) -> tuple[Finding, Detection, float]:
    """Compare a finite gradient with the last one. It waits for the device.

    Returns:
        The finding, the record for the next step, and the value of `Stats.residual_check`.
    """
    current = _fingerprint(gradient)
    steps = last.steps + 1
    change = math.dist(current, last.fingerprint or current)
    if last.paused:
        repeats = change <= repeat_tolerance(gradient.layout.params) * math.hypot(*current)
        finding = Finding.FULL_BATCH if repeats else Finding.MOVE
        return finding, Detection(has_ended=True), relative_change(change, last.step_change)
    if last.fingerprint and abs(_cosine(current, last.fingerprint)) > settings.alike_cosine:
        return Finding.PAUSE, Detection(False, steps, current, True, change), 1.0
    if steps + 1 >= settings.first_steps:  # a pause would end too late
        return Finding.MOVE, Detection(has_ended=True), 1.0
    return Finding.MOVE, Detection(False, steps, current), 1.0


def relative_change(over_pause: float, over_step: float) -> float:
    """Return the ratio that `Stats.residual_check` reports."""
    if over_step > 0:
        return over_pause / over_step
    return 1.0 if over_pause > 0 else 0.0


def repeat_tolerance(params: Sequence[Tensor]) -> float:
    """Return how far rounding may change a recomputed gradient, relative to its norm."""
    coarsest = max(torch.finfo(param.dtype).eps for param in params)
    return max(coarsest, MAYBE_ROUNDING * torch.finfo(torch.float32).eps)


def _cosine(first: list[float], second: list[float]) -> float:
    lengths = math.hypot(*first) * math.hypot(*second)
    inner = sum(left * right for left, right in zip(first, second, strict=True))
    return inner / lengths if lengths > 0 else 0.0


def _fingerprint(gradient: Vector) -> list[float]:
    """Return the sums of every 61st entry of the gradient, which keep its angles, roughly.

    Zeros put each shard of rows where it lies in the whole, so that ranks agree with one process.
    """
    layout = gradient.layout
    total = layout.like.new_zeros(FINGERPRINT_SIZE)
    whole_length = 0
    for bucket in layout.buckets:
        zeros = bucket.like.new_zeros(FINGERPRINT_SIZE)
        pieces: list[Tensor] = []
        length = 0
        for member, view in zip(bucket.members, gradient.views[bucket.places], strict=True):
            gap = (whole_length + first_own_entry(member.param) - length) % FINGERPRINT_SIZE
            pieces += [zeros[:gap]] if gap else []
            pieces += _shortened(view.flatten())
            length += gap + view.numel()
            whole_length += member.form.size
        pieces.append(zeros[: -length % FINGERPRINT_SIZE])
        fold = torch.cat(pieces).view(-1, FINGERPRINT_SIZE).sum(0)
        total += cast(bucket.sum_over_shards(fold), total)
    return total.tolist()


def _shortened(entries: Tensor) -> list[Tensor]:
    """Return pieces with the same fingerprint, so short that joining them copies no model."""
    if len(entries) <= MAX_JOINED:
        return [entries]
    end = len(entries) - len(entries) % FINGERPRINT_SIZE
    return [entries[:end].view(-1, FINGERPRINT_SIZE).sum(0), entries[end:]]
