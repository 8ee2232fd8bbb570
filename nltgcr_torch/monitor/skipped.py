"""Steps that were skipped for a NaN or an infinity.

The device skips such a step on its own, since a GPU must not wait for the host at every step. The
host finds out at its next *review*, and from then on watches every step until one is finite.
"""

from collections.abc import Sequence

import torch

from nltgcr_torch.monitor.call import Call, StepResult
from nltgcr_torch.plan.state import Entry, Run

SKIPPED = "NLTGCR skipped a step that held a NaN or an infinity. stats.skipped counts them."

PATIENCE = 3  # skipped steps in a row that may be bad luck
EXACT_COUNT = 2**24  # float32 counts no further


def unnoticed_skips(entries: Sequence[Entry]) -> list[int]:
    """Return, for each entry, the steps that the device has skipped since the last review."""
    device = entries[0]["ema_step"].device
    taken = torch.stack([entry["ema_step"].to(device) for entry in entries]).tolist()
    return [
        max(0, entry["host_step"] - int(count)) if count < EXACT_COUNT else 0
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
    return StepResult.SKIPPED
