"""The default with one setting changed. The settings are no part of the package's API."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from nltgcr_torch.optimizer import NLTGCR

MINIBATCH: dict[str, dict[str, Any]] = {
    # A floor this high drowns every second moment, and leaves one RMS for all coordinates.
    "no preconditioner": {"preconditioner": "diagonal", "floor": 1e3, "initial": 0.04 * 1e3},
    "diagonal preconditioner": {"preconditioner": "diagonal"},
    "rank 8": {"rank": 8},
    "no least share": {"least_share": 0.0},
    "bases turn every 100 steps, not 20": {"turn_every": 100},
    "sketches take every 20th step, not every 4th": {"track_every": 20},
    "no averaging": {"momentum": 0.0},
    "an average three times as long": {"averaging": 4 / 3},
    "γ held at γ₀": {"adapt": False},
    "γ fixed at 0.01": {"adam_lr": 0.01, "adapt": False},
    "γ₀ a quarter as large": {"initial": 0.01},
    "a path of memory 0.99": {"memory": 0.99},
    "a sample of 64 entries": {"sample": 64},
    "γ five times as fast": {"speed": 0.1},
    "γ rises no faster than it falls": {"rise": 1.0},
    "no pull towards γ₀": {"pull": 0.0},
    "no stop for swings": {"swings": math.inf},
}
FULL_BATCH: dict[str, dict[str, Any]] = {
    "no window": {"window": False},
    "diagonal preconditioner": {"preconditioner": "diagonal"},
    "m = 8": {"m": 8},
}
PARTS = MINIBATCH | FULL_BATCH


class Ablated(NLTGCR):
    """Takes the names of the rule's settings as further options."""

    def __init__(self, params: ParamsT, lr: float = 1.0, **options: Any) -> None:
        changes = {key: options.pop(key) for key in vars(self._settings) if key in options}
        self._settings = replace(self._settings, **changes)
        super().__init__(params, lr, **options)


def ablated(part: str) -> Callable[..., NLTGCR]:
    return partial(Ablated, **PARTS[part])
