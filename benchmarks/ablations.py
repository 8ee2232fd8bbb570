"""The default with one setting changed. The settings are no part of the package's API."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from nltgcr_torch.optimizer import NLTGCR

MINIBATCH: dict[str, dict[str, Any]] = {
    "γ fixed at 0.01": {"adam_lr": 0.01, "adapt": False},
    "no preconditioner": {},
}
FULL_BATCH: dict[str, dict[str, Any]] = {
    "no window": {"window": False},
}
PARTS = MINIBATCH | FULL_BATCH


class Ablated(NLTGCR):
    """Takes the names of the rule's settings as further options."""

    def __init__(self, params: ParamsT, lr: float = 1.0, **options: Any) -> None:
        changes = {key: options.pop(key) for key in vars(self._settings) if key in options}
        self._settings = replace(self._settings, **changes)
        super().__init__(params, lr, **options)


def ablated(part: str) -> partial[NLTGCR]:
    return partial(Ablated, **PARTS[part])
