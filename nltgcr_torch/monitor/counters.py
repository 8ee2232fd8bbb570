"""The run's counts under `capturable=True`, where a CUDA graph replays steps without the host."""

import torch
from torch import Tensor

from nltgcr_torch.plan.state import Run, State

COUNTS = ("steps", "gradients", "skipped")


def are_on_device(run: Run) -> bool:
    return isinstance(run.steps, Tensor)


def to_device(run: Run, device: torch.device) -> None:
    """Make the counts lasting tensors on this device, unless they are."""
    for name in COUNTS:
        count = getattr(run, name)
        if not isinstance(count, Tensor) or count.device != device:
            setattr(run, name, torch.full((), int(count), dtype=torch.int64, device=device))


def count_step(run: Run, finite: Tensor) -> None:
    """Count a step on the device, as taken or as skipped."""
    run.steps.add_(finite)
    run.skipped.add_(~finite)
    run.gradients.add_(1)


def update_host_steps(state: State) -> None:
    """Set the host's count in each entry from the device's. It waits for the device."""
    for entry in state.values():
        if isinstance(entry, dict) and "ema_step" in entry:
            entry["host_step"] = int(entry["ema_step"])
