"""From `--device` to a device that is there."""

import os
import time
from collections.abc import Callable

import torch

from . import BenchmarkError


def usable_gpus() -> int:
    """Count CUDA's devices. With too old a driver, torch counts some that it cannot start."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def synchronize(device: torch.device) -> None:
    """Wait until the device has done all its work."""
    if device.type != "cpu":
        torch.get_device_module(device).synchronize()


def clock(device: torch.device) -> float:
    """Return seconds. On one CPU thread they are CPU time, which leaves out time spent waiting."""
    synchronize(device)
    if device.type == "cpu" and torch.get_num_threads() == 1:
        return time.process_time()
    return time.perf_counter()


def choose_device(name: str) -> torch.device:
    """Return the device, and make it CUDA's current one if it is a GPU."""
    counts = {"cuda": usable_gpus(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    kind, _, index = name.partition(":")
    if kind == "auto":
        kind = next(kind for kind in counts if counts[kind])
    if int(index or 0) >= counts.get(kind, 0):
        found = f"{counts.get(kind) or 'no'} such device"
        raise BenchmarkError(f"--device {name}: torch finds {found}. Use --device cpu.")
    if kind == "cuda" and index:
        torch.cuda.set_device(int(index))
    elif kind == "cuda" and "LOCAL_RANK" in os.environ:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % counts[kind])
    return torch.device(kind)


def peak_memory_from_now(device: torch.device) -> Callable[[], int | None]:
    """Return a function that gives the most bytes allocated since. It gives None except on CUDA."""
    if device.type != "cuda":
        return lambda: None
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    return lambda: torch.cuda.max_memory_allocated(device) - before
