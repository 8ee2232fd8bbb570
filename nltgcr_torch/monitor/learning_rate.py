"""Noticing an `lr` that was meant for Adam. Here it multiplies a step size that is found anyway."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from nltgcr_torch.plan.state import Groups

ADAM_SIZED = 0.02  # if no group's rate reaches this, they were meant for another optimizer
LEFT_BEHIND = 0.01  # beside a group that does reach it, a rate may well be meant down to this
FLAT_STEPS = 20  # for which a rate that is set by hand must not have risen; a warm-up rises
LONGEST_EPOCH = 2000  # steps for which a scheduler may hold its first rate before a warm-up


@dataclass
class Peak:
    """The highest `lr` that a group has had."""

    lr: float = 0.0
    step: int = 0  # at which it first had it
    has_risen: bool = False  # to there, from another value
    has_fallen: bool = False  # since then

    def observe(self, lr: float, step: int) -> None:
        if lr > self.lr:
            self.has_risen = self.lr > 0
            self.lr = lr
            self.step = step
        self.has_fallen = lr < self.lr

    def is_final(self, step: int, has_scheduler: bool) -> bool:
        """Return whether a warm-up, even one that rises only once an epoch, must have ended."""
        if self.lr >= ADAM_SIZED:
            return True
        wait = FLAT_STEPS
        if has_scheduler and not self.has_fallen:
            wait += self.step if self.has_risen else LONGEST_EPOCH
        return step >= self.step + wait


class LearningRateWatch:
    """Warns once. A scheduler's base rate is checked at once, and any peak of `lr` in time."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.steps = 0
        self.peaks: dict[int, Peak] = {}  # by the group's index

    def check(self, rates: Sequence[Any]) -> None:
        """Warn if these base rates, one for each group, look like Adam's."""
        if not self.enabled:
            return
        rates = [float(rate) for rate in rates]
        left_behind = [index for index, rate in enumerate(rates) if 0 < rate < LEFT_BEHIND]
        if 0 < max(rates) < ADAM_SIZED:
            self._warn(max(rates), where="")
        elif left_behind:
            self._warn(rates[left_behind[0]], where=f" in group {', '.join(map(str, left_behind))}")

    def _warn(self, rate: float, where: str) -> None:
        self.enabled = False
        warnings.warn(
            f"NLTGCR got lr={rate:g}{where}, but its lr is a multiplier on a step size that it "
            "finds itself, so that will barely train. Pass lr=1.0, also as a trainer's "
            "learning_rate or a schedule's peak. To start from a rate that suits Adam, pass "
            f"adam_lr={rate:g}.",
            UserWarning,
            stacklevel=5,
        )

    def watch(self, groups: Groups, resumed: bool) -> None:
        """Call this at each step. A `resumed` run may be at the far end of its decay."""
        self.steps += 1
        if not self.enabled:
            return
        has_scheduler = "initial_lr" in groups[0] or "max_lr" in groups[0]
        if has_scheduler and self.steps == 1:
            self.check([group.get("max_lr", group.get("initial_lr", 1.0)) for group in groups])
        if resumed and self.steps == 1:
            self.enabled = False

        for index, group in enumerate(groups):
            peak = self.peaks.setdefault(index, Peak(step=self.steps))
            # A tensor is read only when the step waits for the device anyway.
            readable = not isinstance(group["lr"], Tensor) or self.steps % FLAT_STEPS == 0
            if peak.lr < ADAM_SIZED and readable:
                peak.observe(float(group["lr"]), self.steps)
        if all(peak.is_final(self.steps, has_scheduler) for peak in self.peaks.values()):
            self.check([peak.lr for peak in self.peaks.values()])
