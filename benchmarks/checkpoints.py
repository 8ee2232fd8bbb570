"""Saving a training run part of the way, and resuming it. docs/benchmarks.md has the format."""

import itertools
import math
from pathlib import Path
from typing import Any

import torch

from . import BenchmarkError, files
from .training import Training

VERSION = 1


def save(training: Training, path: Path, setup: dict[str, Any]) -> None:
    """Write all that the run needs to go on. `setup` says which run it is."""
    generators = _random_generators(training.device)
    checkpoint = {
        "version": VERSION,
        "setup": setup,
        "model": training.model.state_dict(),
        "optimizer": training.optimizer.state_dict(),
        "scaler": training.scaler.state_dict(),
        "best_model": training.best_model,
        "best_model_at_half": training.best_model_at_half,
        "best_loss": training.best_loss,
        "curve": training.curve,
        "losses": training.losses,
        "counts": (training.steps, training.gradients, training.seconds),
        "random": {kind: module.get_rng_state() for kind, module in generators.items()},
    }
    files.write_checkpoint(path, checkpoint)


def arguments_at(path: Path) -> dict[str, Any]:
    """Return the config's arguments with which a saved run began, and so must go on."""
    try:
        return files.read_checkpoint(path).get("setup", {}).get("arguments", {})
    except Exception:  # `resume` says what is wrong with the file
        return {}


def resume(training: Training, path: Path, setup: dict[str, Any]) -> None:
    """Bring a new `training` to the saved point, provided that it was saved with this setup."""
    try:
        checkpoint = files.read_checkpoint(path)
        if checkpoint["version"] != VERSION:
            raise ValueError(f"it has version {checkpoint['version']!r}; upgrade nltgcr-torch")
        for name, value in checkpoint.get("setup", {}).items():
            if setup.get(name) != value:
                raise ValueError(f"it was made with {name} {value!r}, not {setup.get(name)!r}")
        training.model.load_state_dict(checkpoint["model"])
        training.optimizer.load_state_dict(checkpoint["optimizer"])
    except Exception as error:
        remedy = "Move it away, or choose another --out."
        raise BenchmarkError(f"{path} cannot be resumed ({error}). {remedy}") from error

    if checkpoint.get("scaler"):
        training.scaler.load_state_dict(checkpoint["scaler"])
    training.best_model = checkpoint.get("best_model", {})
    training.best_model_at_half = checkpoint.get("best_model_at_half", {})
    training.best_loss = checkpoint.get("best_loss", math.inf)
    training.curve = checkpoint["curve"]
    training.losses = [loss.to(training.device) for loss in checkpoint["losses"]]
    training.steps, training.gradients, training.seconds = checkpoint["counts"]

    for _ in itertools.islice(training.batches, training.steps):
        pass
    for kind, module in _random_generators(training.device).items():
        if kind in checkpoint["random"]:
            module.set_rng_state(checkpoint["random"][kind].cpu())


def _random_generators(device: torch.device) -> dict[str, Any]:
    """Return the modules that own the random generators of the CPU and of this device."""
    generators: dict[str, Any] = {"cpu": torch}
    if device.type != "cpu":
        generators[device.type] = torch.get_device_module(device)
    return generators
