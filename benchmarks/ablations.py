"""The default with one part taken out. These reach into the package, and are no part of its API."""

import math
from contextlib import ExitStack
from typing import Any
from unittest import mock

from torch import Tensor

from nltgcr_torch import NLTGCR
from nltgcr_torch.rules.minibatch import MEMORY
from nltgcr_torch.rules.preconditioners.diagonal import Diagonal, Scaling
from nltgcr_torch.state.fields import DefaultNumbers

FIXED_GAIN = 1e-2  # the rate that tuning most often picks for Adam on this suite


class Scalar(Diagonal):
    """One RMS for all coordinates."""

    def apply(self, r: Tensor, scaling: Scaling) -> tuple[Tensor, Tensor]:
        u = r / (scaling.rms(self.square, r).square().mean().sqrt() + scaling.floor)
        return u, r.dot(u)


def fix_gain(n: DefaultNumbers, *_: Tensor) -> None:
    n.gain = 0 * n.gain + FIXED_GAIN


def even_share(age: Tensor) -> Tensor:
    """As in Adam's mean squares, with its correction of their bias."""
    return (1 - MEMORY) / (1 - MEMORY**age)


def instead(kind: type[Diagonal]) -> dict[str, Any]:
    return {"default.PRECONDITIONERS": {"low-rank": kind}}


# What to replace in nltgcr_torch.rules, by the kind of task that can show it.
MINIBATCH: dict[str, dict[str, Any]] = {
    "no preconditioner": instead(Scalar),
    "diagonal preconditioner": instead(Diagonal),
    "M never forgets the start": {"minibatch.newest_share": even_share},
    "M turns only at reviews": {"default.turns_always": lambda age: False},
    "rank 2": {"preconditioners.frame.RANK": 2},
    "γ fixed at 0.01": {"gain.steer": fix_gain},
    "γ fixed at its start": {"gain.RATE": 0.0},
    "γ four times as quick": {"gain.RATE": 0.12},
    "no haste": {"gain.HASTE": 0.0},
    "no pull to γ₀": {"gain.PULL": 0.0},
    "γ₀ three times as large": {"prior.FRESH": 0.12},
    "no warm-up": {"minibatch.WARM_UP": 1},
    "no cut for spikes": {"minibatch.SPIKE": math.inf},
    "no averaging": {"minibatch.AVERAGING": 1e9},
    "averaging through a trend": {"gain.DRIFT": math.inf},
    "no caution": {"gain.SPIKE": math.inf},
    "memory 0.9": {"minibatch.MEMORY": 0.9},
}
FULL_BATCH: dict[str, dict[str, Any]] = {
    "no window": {"minibatch.ALIKE": math.inf},
    "diagonal preconditioner": instead(Diagonal),
    "no step is taken back": {"full_batch.OVERSHOOT": math.inf},
    "the radius grows by 1.5": {"full_batch.GROWTH": 1.5},
    "no floor under the RMS": {"full_batch.FLOOR": 0.0},
}
PARTS = MINIBATCH | FULL_BATCH


def ablated(part: str) -> type[NLTGCR]:
    class Ablated(NLTGCR):
        def step(self, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
            with ExitStack() as patches:
                for name, value in PARTS[part].items():
                    patches.enter_context(mock.patch(f"nltgcr_torch.rules.{name}", value))
                return super().step(*args, **kwargs)

    return Ablated
