"""Notices an `lr` that was meant for Adam. Here it multiplies a step size that is found anyway."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

ADAM_SIZED = 0.02  # if no group's rate reaches this, they were meant for another optimizer
LEFT_BEHIND = 0.01  # beside such a group, a smaller one may well be meant, down to this
FLAT = 20  # steps for which a rate that is set by hand must not have risen; a warm-up rises


class Rates:
    """Warns once. A scheduler names its base rate; a loop that sets `lr` shows it with time."""

    def __init__(self, settled: bool) -> None:
        self.settled, self.steps = settled, 0
        self.peaks: dict[int, tuple[float, int]] = {}  # by group, each with its step

    def check(self, rates: Sequence[Any]) -> None:
        rates = list(map(float, rates))
        small = [i for i, rate in enumerate(rates) if 0 < rate < LEFT_BEHIND]
        if self.settled or not (small or 0 < max(rates) < ADAM_SIZED):
            return
        self.settled, rate = True, rates[small[0]] if max(rates) >= ADAM_SIZED else max(rates)
        where = f" in group {', '.join(map(str, small))}" if max(rates) >= ADAM_SIZED else ""
        warnings.warn(
            f"NLTGCR got lr={rate:g}{where}, but its lr is a multiplier on a step size that it "
            "finds itself, so that will barely train. Pass lr=1.0, also as a trainer's "
            "learning_rate or a schedule's peak. To start from a rate that suits Adam, pass "
            f"adam_lr={rate:g}.",
            UserWarning,
            stacklevel=5,
        )

    def watch(self, groups: Sequence[dict[str, Any]], resumed: bool) -> None:
        """Call it at each step. A `resumed` run may be at the far end of its decay."""
        self.steps += 1
        if self.settled:
            return
        if "initial_lr" in groups[0] or "max_lr" in groups[0]:
            if self.steps == 1:
                self.check([g.get("max_lr", g.get("initial_lr", 1.0)) for g in groups])
            return
        self.settled = resumed and self.steps == 1
        for i, group in enumerate(groups):
            peak = self.peaks.setdefault(i, (0.0, self.steps))[0]
            # A tensor is read only when the step waits for the device anyway.
            due = not isinstance(group["lr"], Tensor) or self.steps % FLAT == 0
            if peak < ADAM_SIZED and due and float(group["lr"]) > peak:
                self.peaks[i] = float(group["lr"]), self.steps
        if all(peak >= ADAM_SIZED or self.steps >= at + FLAT for peak, at in self.peaks.values()):
            self.check([peak for peak, _ in self.peaks.values()])
