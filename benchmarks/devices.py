"""From `--device` to a device that is there."""

import os

import torch

from . import BenchmarkError


def choose_device(name: str) -> torch.device:
    """Return the device, and make it CUDA's current one if it is a GPU."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.mps.is_available()), "cpu": 1}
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
