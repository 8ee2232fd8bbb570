"""Steps that were skipped for a NaN or an infinity.

The device skips such a step on its own, since a GPU must not wait for the host at every step. The
host finds out at its next *review*, and from then on watches every step until one is finite.
"""

import math
from collections.abc import Sequence

import torch

from nltgcr_torch.minibatch.apply import add_scaled
from nltgcr_torch.minibatch.averaging import newest_weight
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.settings import Settings
from nltgcr_torch.state import Entry, Run

REVIEW_INTERVAL = 20
EARLY_REVIEWS = (1, 2, 3, 4, 8)  # a NaN at the start of a run should be reported at once
PATIENCE = 3  # skipped steps in a row that may be bad luck
MAX_STRIDE = 20  # of the walk back, in steps, so that little is lost if the data is at fault
EXACT_COUNT = 2**24  # float32 counts no further


def is_review_due(step: int) -> bool:
    """Return whether the host waits for the device at this step, counted from 1."""
    return step % REVIEW_INTERVAL == 0 or step in EARLY_REVIEWS


def unnoticed_skips(entries: Sequence[Entry]) -> list[int]:
    """Return, for each entry, the steps that the device has skipped since the last review."""
    device = entries[0]["ema_step"].device
    taken = torch.stack([entry["ema_step"].to(device) for entry in entries]).tolist()
    return [
        entry["host_step"] - int(count) if count < EXACT_COUNT else 0
        for entry, count in zip(entries, taken, strict=True)
    ]


def count_skips(entries: Sequence[Entry], run: Run) -> bool:
    """Correct the host's counts for those steps, and return whether there were any."""
    skips = unnoticed_skips(entries)
    for entry, count in zip(entries, skips, strict=True):
        entry["host_step"] -= count
    run.steps -= max(skips)
    run.skipped += max(skips)
    return any(skips)


def walk_back(buckets: Sequence[Bucket], skipped_in_a_row: int, settings: Settings) -> None:
    """If the NaNs go on, move the weights back the way that they came, in doubling strides.

    Weights that have entered a region where the loss is undefined would otherwise stay there.
    """
    doublings = skipped_in_a_row - PATIENCE - 1
    if not 0 <= doublings <= math.log2(MAX_STRIDE):
        return
    for bucket in buckets:
        weight = newest_weight(bucket.entries[0]["average_step"] + 1, settings)
        backwards = torch._foreach_mul(bucket.state("average_offset"), -weight)
        for rate, places in bucket.rates.items():
            weights = [bucket.weights[place] for place in places]
            steps = [backwards[place] for place in places]
            add_scaled(weights, steps, rate.multiplier, 2.0**doublings)

        if bucket.adapts:
            log_scales = bucket.state("log_step_scale")
            torch._foreach_sub_(log_scales, math.log(2))
            torch._foreach_clamp_min_(log_scales, -math.log(settings.ceiling))
