"""Files that are written whole or not at all, and checkpoints that are verified when read."""

import io
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import torch

from . import BenchmarkError


def prepare_folder(folder: Path) -> None:
    """Create the folder and try writing in it, so that a bad --out fails before any training."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise BenchmarkError(
            f"Cannot write in {folder} ({error}). Choose another --out."
        ) from error


def write_whole(path: Path, content: bytes) -> None:
    """Replace the file in one move. If writing fails, the earlier file stays as it was."""
    prepare_folder(path.parent)
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        remedy = "Free some space, or choose another --out."
        raise BenchmarkError(f"Cannot write {path} ({error}). {remedy}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    """Save a dictionary of tensors as `torch.save` does, but whole or not at all."""
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    write_whole(path, buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint after verifying its checksums, which `torch.load` does not look at.

    It goes to the CPU: Adam would keep its step counts on a GPU, and wait for each at every step.
    """
    with zipfile.ZipFile(path) as archive:
        damaged = archive.testzip()
    if damaged is not None:
        raise ValueError(f"its record {damaged} is damaged")
    return torch.load(path, "cpu", weights_only=True)
