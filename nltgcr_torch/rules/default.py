"""The default rule. The residual check chooses between two steps, which docs/default.md derives.

calm    Gradients repeat, as on a full batch: the window's step (calm.py).
noisy   They do not: a preconditioned gradient step, averaged over time, whose size probes set
        (noisy.py). The window is empty.
"""

import math
from typing import Any

from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.base import Groups, Rule, restart
from nltgcr_torch.rules.full_batch import CalmStep, Trust
from nltgcr_torch.rules.gain import Gain
from nltgcr_torch.rules.history import History, repeats
from nltgcr_torch.rules.minibatch import NoisyStep
from nltgcr_torch.rules.preconditioners import PRECONDITIONERS
from nltgcr_torch.vectors import Layout

FIRST_CHECKS = (2, 8)  # steps with a residual check; the second catches a warm-up on one batch
CHECK_CALM, CHECK_NOISY = 32, 256  # steps between later ones; noise harms a calm run more


class DefaultRule(Rule):
    def __init__(self, layout: Layout, groups: Groups) -> None:
        super().__init__(layout, groups, conjugate=True)
        self.history = History(layout, groups, self.stats)
        self.calm = CalmStep(self.history, self.window)
        # The window is empty under noise, so its first pair of rows has other uses there.
        self.noisy = NoisyStep(self.history, self.window.p[0], self.window.v[0])

    def step(self, at: Evaluation, groups: Groups) -> None:
        check = self.history.residual_check(at) if self.will_check() else []
        if self.stats.calm:
            d, checked = self.calm.step(at, groups, check, self.noisy.gain.gain)
        else:
            d, checked = self.noisy.step(at, groups, check)
            self.history.remembers = False
            if check or self.check_due(self.stats.steps + 2):
                self.history.remember(at)
        if d is not None:
            self.move(at, d, groups)
        if checked:
            missed, change = checked
            self.stats.residual_check = math.sqrt(missed / change) if change else float(missed > 0)
            if self.stats.calm != repeats(missed, change):
                self.switch()

    def check_due(self, step: int) -> bool:
        return step in FIRST_CHECKS or step % (CHECK_CALM if self.stats.calm else CHECK_NOISY) == 0

    def will_check(self) -> bool:
        return self.history.remembers and self.check_due(self.stats.steps + 1)

    def will_probe(self) -> bool:
        return self.will_check() or not self.stats.calm and self.noisy.will_probe()

    def switch(self) -> None:
        restart(self.window, self.stats)
        self.stats.calm = not self.stats.calm
        if self.stats.calm:
            self.calm.trust = Trust()
        else:  # no faster than the calm run ended, or a converged one would be thrown off
            self.noisy.start(self.calm.trust.radius / self.layout.count**0.5 or math.inf)

    def forget(self) -> None:
        super().forget()
        self.history.remembers = self.noisy.transfer_due = False
        self.noisy.next_probe = self.noisy.age

    def numbers(self) -> dict[str, Any]:
        return (
            super().numbers()
            | {"remembers": self.history, "level": self.history.preconditioner}
            | dict.fromkeys(vars(self.calm.trust), self.calm.trust)
            | dict.fromkeys(NoisyStep.NUMBERS, self.noisy)
            | dict.fromkeys(Gain.NUMBERS, self.noisy.gain)
        )

    def lists(self) -> dict[str, list[float]]:
        return {"factor": self.noisy.gain.factors}

    def vectors(self) -> dict[str, Tensor]:
        last = {"last_x": self.history.last_x, "last_g": self.history.last_g}
        return super().vectors() | last | {"square": self.history.preconditioner.square}

    def tensors(self) -> list[dict[str, Tensor]]:
        factors = self.history.preconditioner.factors()
        return [a | b for a, b in zip(super().tensors(), factors, strict=True)]

    def fits(self, groups: Groups) -> bool:
        wanted = PRECONDITIONERS.get(groups[0]["preconditioner"])
        return type(self.history.preconditioner) is wanted and super().fits(groups)
