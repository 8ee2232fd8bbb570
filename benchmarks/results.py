"""Result files: versioned JSON, written whole or not at all. docs/benchmarks.md has the format."""

import json
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from nltgcr_torch import __version__

from . import BenchmarkError

VERSION = 1
PACKAGES = ("torch", "scipy", "prodigyopt", "schedulefree", "pytorch_optimizer")

Result = dict[str, Any]


def environment(device: torch.device) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "nltgcr-torch": __version__}
    for package in PACKAGES:
        found = next(iter(metadata.distributions(name=package)), None)
        if found is not None:
            versions[package] = found.version
    return {"hardware": _hardware(device), "threads": torch.get_num_threads(), "versions": versions}


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    cpuinfo = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return name[1] if name else platform.processor() or platform.machine()


def read(path: Path) -> Result:
    try:
        result = json.loads(path.read_text(encoding="utf-8-sig"))
        version, _, _ = result["version"], result["setup"], result["runs"]
    except (ValueError, KeyError, TypeError) as error:
        remedy = "Restore it, or move it away to run it again."
        raise BenchmarkError(f"{path} is not a result file ({error!r}). {remedy}") from error
    if version != VERSION:
        remedy = "Upgrade nltgcr-torch."
        raise BenchmarkError(f"{path} has version {version!r}; this reads {VERSION}. {remedy}")
    return result


def write(path: Path, result: Result) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.partial")
    text = json.dumps(result, separators=(",", ":"), allow_nan=False)
    partial.write_text(text + "\n", encoding="utf-8")
    partial.replace(path)


def resume(path: Path, setup: dict[str, Any], redo: bool) -> Result:
    """The finished runs at `path`, provided that they were made with this setup."""
    if redo or not path.exists():
        return {"version": VERSION, "setup": setup, "runs": []}
    result = read(path)
    stored = result["setup"]
    changes = [f"{k} {stored.get(k)!r}, not {v!r}" for k, v in setup.items() if stored.get(k) != v]
    if changes:
        raise BenchmarkError(
            f"{path} holds runs made with {'; '.join(changes)}. "
            "Choose another --out, or pass --redo to replace them."
        )
    return result
