"""What made a stored run: the versions of the rules that it depends on, and the commit.

A run is stale when one of those versions has risen since. The commit and the versions of other
packages are recorded for the reader, and do not make a run stale.
"""

import subprocess
from functools import cache
from pathlib import Path
from typing import Any

from nltgcr_torch.versions import RULE_VERSIONS

# Raise this when a change to the training loop, a task, a baseline or a study changes its numbers.
PROTOCOL_VERSION = 2

STUDIES_OF_THE_OPTIMIZER = ("ablation", "combinations", "overhead", "pace")
STUDIES_ON_FULL_BATCHES = ("ablation", "combinations")  # these train on some

Versions = dict[str, int]


def of_run(optimizer: str, full_batch: bool = False) -> Versions:
    """Return the versions on which a run of this optimizer depends, on a full batch or not."""
    versions = {"protocol": PROTOCOL_VERSION}
    if optimizer.startswith(("nltgcr", "departing")):
        versions["default"] = RULE_VERSIONS["default"]
    if optimizer.startswith("nltgcr") and full_batch:
        versions["full-batch"] = RULE_VERSIONS["full-batch"]
    if optimizer.startswith("nltgcr-window"):
        versions["window"] = RULE_VERSIONS["window"]
    if optimizer.startswith("paper"):
        versions["paper"] = RULE_VERSIONS["paper"]
    return versions


def of_study(study: str) -> Versions:
    """Return the versions on which the rows of this study depend."""
    if study in STUDIES_OF_THE_OPTIMIZER:
        return of_run("nltgcr-window", full_batch=study in STUDIES_ON_FULL_BATCHES)
    return {"protocol": PROTOCOL_VERSION, "solvers": RULE_VERSIONS["solvers"]}


def is_current(run: dict[str, Any], versions: Versions) -> bool:
    """Return whether a stored run or row was made with these versions."""
    return run.get("versions") == versions


def stamp(versions: Versions) -> dict[str, Any]:
    """Return the fields that say what made a new run."""
    return {"versions": versions, "commit": commit()}


@cache
def commit() -> str | None:
    """Return the checkout's commit, with "-dirty" after edits; None for an installed package."""
    root = Path(__file__).parent.parent
    if not (root / ".git").exists():
        return None
    command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    try:
        answer = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return answer.stdout.strip()
