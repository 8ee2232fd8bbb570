"""Result files: versioned JSON, written whole or not at all. docs/benchmarks.md has the format."""

import json
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from nltgcr_torch import __version__

from . import BenchmarkError, files

VERSION = 1
PACKAGES = ("torch", "scipy", "prodigyopt", "schedulefree", "pytorch_optimizer")

SETUP_FIELDS = {"optimizer": str, "data": str, "gradients": int}
RUN_FIELDS = {"lr": (int, float), "seed": int, "budget": int, "status": str, "curve": dict}
CURVE_COLUMNS = ("gradients", "seconds", "validation", "train")
ROW_FIELDS = {"name": str, "columns": dict}

Result = dict[str, Any]


def environment(device: torch.device) -> dict[str, Any]:
    """Return the hardware and the versions of packages, to be stored beside a run."""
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
    """Return the content of a result file, or raise an error that names the file."""
    try:
        result = json.loads(path.read_text(encoding="utf-8-sig"))
        if result["version"] != VERSION:
            found = f"{path} has version {result['version']!r}"
            raise BenchmarkError(f"{found}; this reads {VERSION}. Upgrade nltgcr-torch.")
        _check_shape(result)
    except (ValueError, KeyError, TypeError) as error:
        remedy = "Restore it, or move it away to run it again."
        raise BenchmarkError(f"{path} is not a result file ({error!r}). {remedy}") from error
    return result


def _check_shape(result: Result) -> None:
    """Raise TypeError unless the fields that every reader relies on have the right types."""
    _check_fields(result, {"setup": dict, "runs": list})
    is_study = "study" in result["setup"]
    if not is_study:
        _check_fields(result["setup"], SETUP_FIELDS)
        _check_fields({"rates": {}} | result, {"rates": dict})
    for run in result["runs"]:
        _check_fields(run, ROW_FIELDS if is_study else RUN_FIELDS)
        if not is_study:
            _check_fields(run["curve"], dict.fromkeys(CURVE_COLUMNS, list))
            if len({len(column) for column in run["curve"].values()}) != 1:
                raise TypeError("the columns of a curve differ in length")


def _check_fields(record: dict[str, Any], types: dict[str, Any]) -> None:
    for name, expected in types.items():
        if not isinstance(record[name], expected):
            raise TypeError(f"{name} is {record[name]!r}")


def write(path: Path, result: Result) -> None:
    """Write a result file, whole or not at all."""
    text = json.dumps(result, separators=(",", ":"), allow_nan=False)
    files.write_whole(path, f"{text}\n".encode())


def resume(path: Path, setup: dict[str, Any], redo: bool) -> Result:
    """Return the finished runs at `path`, provided that they were made with this setup."""
    if redo or not path.exists():
        return {"version": VERSION, "setup": setup, "runs": []}
    result = read(path)
    # A file that does not record these had none of these options, and is taken to be of this data.
    assumed = {"fp16": False, "fused": False, "arguments": {}, "unit": "gradients"}
    assumed["data_digest"] = setup.get("data_digest")
    stored = assumed | result["setup"]
    changes = [
        f"{name} {stored.get(name)!r}, not {value!r}"
        for name, value in setup.items()
        if stored.get(name) != value
    ]
    if changes:
        raise BenchmarkError(
            f"{path} holds runs made with {'; '.join(changes)}. "
            "Choose another --out, or pass --redo to replace them."
        )
    result["setup"] |= setup
    return result
