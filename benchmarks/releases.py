"""Importing an earlier release from the clone's history, to time it beside the present code."""

import importlib
import io
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

PACKAGE = "nltgcr_torch"


@cache
def optimizer_of(commit: str) -> Any:
    """Return that commit's `NLTGCR`, or None if this is no clone that has it."""
    command = ["git", "archive", "--format=zip", commit, PACKAGE]
    try:
        archive = subprocess.run(
            command, cwd=Path(__file__).parent.parent, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None

    present = _take_modules()
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        sys.path.insert(0, folder)
        try:
            return importlib.import_module(PACKAGE).NLTGCR
        finally:
            sys.path.remove(folder)
            _take_modules()
            sys.modules.update(present)


def _take_modules() -> dict[str, Any]:
    """Remove the package's modules from `sys.modules`, and return them."""
    names = [name for name in sys.modules if name.partition(".")[0] == PACKAGE]
    return {name: sys.modules.pop(name) for name in names}
