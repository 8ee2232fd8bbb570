"""From `--device` to a device that is there."""

import os

import torch

from . import BenchmarkError


def choose_device(name: str) -> torch.device:
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.mps.is_available()), "cpu": 1}
    kind, _, index = name.partition(":")
    if kind == "auto":
        kind = next(kind for kind in counts if counts[kind])
    if int(index or 0) >= counts.get(kind, 0):
        found = f"{counts.get(kind) or 'no'} such device"
        raise BenchmarkError(f"--device {name}: torch finds {found}. Use --device cpu.")
    if kind == "cuda":
        torch.cuda.set_device(int(index or int(os.environ.get("LOCAL_RANK", 0)) % counts[kind]))
    return torch.device(kind)
