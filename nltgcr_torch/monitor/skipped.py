"""Steps that were skipped for a NaN or an infinity.

The device skips such a step on its own, since a GPU must not wait for the host at every step. The
host finds out at its next *review*, and from then on watches every step until one is finite.
"""

import math
from collections.abc import Sequence

import torch

from nltgcr_torch.core.averaging import newest_weight
from nltgcr_torch.monitor.call import Call, StepResult
from nltgcr_torch.plan.bucket import add_scaled
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.plan.state import Entry, Run
from nltgcr_torch.utils.tensors import local

SKIPPED = "NLTGCR skipped a step that held a NaN or an infinity. stats.skipped counts them."

PATIENCE = 3  # skipped steps in a row that may be bad luck
MAX_STRIDE = 20  # of the walk back, in steps, so that little is lost if the data is at fault
EXACT_COUNT = 2**24  # float32 counts no further


def unnoticed_skips(entries: Sequence[Entry]) -> list[int]:
    """Return, for each entry, the steps that the device has skipped since the last review."""
    device = entries[0]["ema_step"].device
    taken = torch.stack([entry["ema_step"].to(device) for entry in entries]).tolist()
    return [
        entry["host_step"] - int(count) if count < EXACT_COUNT else 0
        for entry, count in zip(entries, taken, strict=True)
    ]


def count_skips(entries: Sequence[Entry], run: Run) -> None:
    """Correct the host's counts for those steps."""
    skips = unnoticed_skips(entries)
    for entry, count in zip(entries, skips, strict=True):
        entry["host_step"] -= count
    run.steps -= max(skips)
    run.skipped += max(skips)


def skip(call: Call) -> StepResult:
    """Count a step whose gradient the host has found not to be finite."""
    call.run.skipped += 1
    call.run.skipped_in_a_row += 1
    # Overflows are how a GradScaler finds its scale, and say nothing of the weights.
    has_scaler = call.found_inf is not None or (call.closure and call.closure.scaler)
    if not has_scaler:
        _walk_back(call.plan, call.run.skipped_in_a_row)
    return StepResult.SKIPPED


def _walk_back(plan: Plan, skipped_in_a_row: int) -> None:
    """If the NaNs go on, move the weights back the way that they came, in doubling strides.

    Weights that have entered a region where the loss is undefined would otherwise stay there.
    """
    doublings = skipped_in_a_row - PATIENCE - 1
    if not 0 <= doublings <= math.log2(MAX_STRIDE):
        return
    for member in plan.active:
        entry = member.entry
        weight = newest_weight(entry["average_step"] + 1, plan.settings)
        backwards = local(entry["average_offset"]) * -weight
        multiplier = plan.rates[member.group_index].multiplier
        add_scaled([local(member.param)], [backwards], multiplier, 2.0**doublings)
        if member.adapts:
            entry["log_step_scale"].sub_(math.log(2)).clamp_min_(-math.log(plan.settings.ceiling))
