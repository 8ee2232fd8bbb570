"""The default with one setting changed. The settings are no part of the package's API."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from nltgcr_torch.optimizer import NLTGCR

MINIBATCH: dict[str, dict[str, Any]] = {
    # A floor this high drowns every second moment, and leaves one scale for each tensor.
    "no preconditioner": {"preconditioner": "diagonal", "vector_floor": 1e6},
    "diagonal preconditioner": {"preconditioner": "diagonal"},
    "rank 8": {"rank": 8},
    "a fast scale for each tensor": {"min_scale_weight": 0.01},
    "no averaging": {"momentum": 0.0},
    "an average three times as long": {"averaging": 4 / 3},
    "step size held at its start": {"adapt": False},
    "step size fixed at 0.01": {"adam_lr": 0.01, "adapt": False},
    "resting step size a quarter as large": {"relative_step": 0.01},
    "no fast start": {"fast_start_steps": math.inf},
    "no upward bias": {"upward_bias": 0.0, "least_push": 0.0},
    "no least push": {"least_push": 0.0},
    "no pull to rest": {"pull_to_rest": 0.0},
    "no higher rest for fresh weights": {"fresh_factor": 1.0},
    "no guard against turns and surges": {"agreement": math.inf},
}
FULL_BATCH: dict[str, dict[str, Any]] = {
    "no window": {"full_batch": False},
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


class WithoutPairs(NLTGCR):
    """The window update with m = 0, which users cannot choose. It keeps the sharpness term."""

    def step(self, *args: Any, **kwargs: Any) -> Any:
        for group in self.param_groups:
            group["m"] = 0
        try:
            return super().step(*args, **kwargs)
        finally:
            for group in self.param_groups:
                group["m"] = self.defaults["m"]


def ablated(part: str) -> Callable[..., NLTGCR]:
    return partial(Ablated, **PARTS[part])
