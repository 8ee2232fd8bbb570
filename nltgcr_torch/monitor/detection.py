"""Finding out, during minibatch steps, whether the loop repeats its batch.

Now and then a *probe* compares two successive gradients. If they are alike, the weights *pause*,
and the next gradient shows whether the batch is the same: at the same weights, a batch gives the
same gradient again. Dropout counts as a change of batch.

A batch that repeats may still be one of many, as in PPO or data echoing. Once such a batch has
been seen to change, a pause must outlast it before the batch counts as full.
"""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from nltgcr_torch.core.minibatch import GradientCheck
from nltgcr_torch.plan.bucket import Bucket
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.plan.state import Detection, Run
from nltgcr_torch.updates.full_batch.step import relative_change, repeat_tolerance
from nltgcr_torch.utils.distributed import first_own_entry
from nltgcr_torch.utils.tensors import cast

PROBE_INTERVAL = 41  # a prime, so that probes do not keep meeting the same step of a batch
FINGERPRINT_SIZE = 61  # a prime too, or rows that sum to zero would cancel
PAUSE_SPACING = 10  # steps until the next probe for each step of a pause, which bounds their cost
MAX_MISSES = 3  # probes in a row that find no repeat, after which batches no longer count as such


class Verdict(Enum):
    """What a step is to do."""

    MOVE = auto()  # take the minibatch update
    PAUSE = auto()  # compute that update, but leave the weights; later steps pay it out
    WAIT = auto()  # do nothing: this gradient has been used already
    FULL_BATCH = auto()  # change to the full-batch update


def is_probing(run: Run) -> bool:
    """Return whether the next step is part of a probe, and so reads from the device."""
    return run.steps + 1 >= run.detection.next_probe


def batches_repeat(detection: Detection) -> bool:
    """Return whether the loop is known to take several steps on each of many batches."""
    return detection.batch_steps > 0


def probe(run: Run, plan: Plan, check: GradientCheck, may_be_full: bool) -> Verdict:
    """Take one step of a probe, on a gradient that is finite."""
    detection = run.detection
    previous = detection.fingerprint
    current = _fingerprint(plan, check)
    detection.fingerprint = current
    if not previous:
        return Verdict.MOVE

    change = math.dist(current, previous)
    if not detection.paused:
        if abs(_cosine(current, previous)) <= plan.settings.alike_cosine:
            return _end(run, found_repeat=False)
        detection.paused = True
        detection.step_change = change
        return Verdict.PAUSE

    run.residual_check = relative_change(change, detection.step_change)
    tolerance = repeat_tolerance([member.param for member in plan.active])
    if change > tolerance * math.hypot(*current):
        return _after_change(run)
    return _after_repeat(run, may_be_full)


def _after_change(run: Run) -> Verdict:
    """Judge a gradient that has changed, though the weights have not."""
    detection = run.detection
    if detection.repeats > 0:
        return _end(run, found_repeat=True)
    # In the first probe a second pause would cost too much, if the optimizer is short-lived.
    if detection.changed or run.steps < PROBE_INTERVAL:
        return _end(run, found_repeat=False)
    # The pause may have begun at a batch's last step, so the new batch gets a chance to repeat.
    detection.changed = True
    return Verdict.PAUSE


def _after_repeat(run: Run, may_be_full: bool) -> Verdict:
    """Judge a gradient that has come again."""
    detection = run.detection
    detection.repeats += 1
    if detection.changed or not may_be_full:
        return _end(run, found_repeat=True)
    if detection.repeats <= detection.batch_steps:
        return Verdict.WAIT
    run.detection = Detection(next_probe=run.steps + PROBE_INTERVAL)
    return Verdict.FULL_BATCH


def _end(run: Run, found_repeat: bool) -> Verdict:
    """End the probe, and schedule the next."""
    detection = run.detection
    misses = 0 if found_repeat else detection.misses + 1
    batch_steps = detection.batch_steps if misses < MAX_MISSES else 0
    if found_repeat:
        batch_steps = max(batch_steps, detection.repeats + 1)
    intervals = 1 + PAUSE_SPACING * detection.repeats // PROBE_INTERVAL
    next_probe = run.steps + intervals * PROBE_INTERVAL
    run.detection = Detection(next_probe=next_probe, batch_steps=batch_steps, misses=misses)
    return Verdict.MOVE


def after_full_batch(run: Run, batch_steps: int) -> None:
    """Resume probing after the full-batch update, whose last batch lasted this many steps.

    Pass zero if it ended for another reason than a batch that repeated and then changed.
    """
    run.detection = Detection(next_probe=run.steps + PROBE_INTERVAL, batch_steps=batch_steps)


def _cosine(first: list[float], second: list[float]) -> float:
    lengths = math.hypot(*first) * math.hypot(*second)
    inner = sum(left * right for left, right in zip(first, second, strict=True))
    return inner / lengths if lengths > 0 else 0.0


def _fingerprint(plan: Plan, check: GradientCheck) -> list[float]:
    """Return the sums of every 61st entry of the gradient, which keep its angles, roughly."""
    folds = [_fold(bucket, check) for _, bucket in plan.busy_buckets()]
    return sum((cast(fold, folds[0]) for fold in folds[1:]), folds[0]).tolist()


def _fold(bucket: Bucket, check: GradientCheck) -> Tensor:
    """Zeros put each shard of rows where it lies in the whole, so ranks agree with one process."""
    zeros = bucket.gradients[0].new_zeros(FINGERPRINT_SIZE)
    pieces = []
    length = 0
    whole_length = 0
    for member, gradient in zip(bucket.select(bucket.members), bucket.gradients, strict=True):
        gap = (whole_length + first_own_entry(member.param) - length) % FINGERPRINT_SIZE
        pieces += [zeros[:gap], gradient.flatten()] if gap else [gradient.flatten()]
        length += gap + gradient.numel()
        whole_length += member.form.size
    pieces.append(zeros[: -length % FINGERPRINT_SIZE])

    flat = cast(torch.cat(pieces), bucket.state.scalars)
    if check.factor is not None:
        flat.mul_(check.factor.to(flat.device))
    return bucket.layout.sum_over_shards(flat.view(-1, FINGERPRINT_SIZE).sum(0))
