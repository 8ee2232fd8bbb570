"""The default step. The residual check chooses between two, which docs/default.md derives.

calm    Gradients repeat, as on a full batch: the window's step (calm.py).
noisy   They do not: a preconditioned gradient step, averaged over time, whose size probes set
        (gain.py). The window is empty.
"""

import math
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch import calm
from nltgcr_torch.evaluation import Evaluation
from nltgcr_torch.gain import Gain
from nltgcr_torch.preconditioners import PRECONDITIONERS, newest_share
from nltgcr_torch.rule import Groups, Rule, clipping
from nltgcr_torch.vectors import Layout
from nltgcr_torch.window import Window

MISS = 0.1  # the share of the gradient's change that may be noise before the window is useless
FIRST_CHECKS = (2, 8)  # steps with a residual check; the second catches a warm-up on one batch
CHECK_CALM, CHECK_NOISY = 32, 256  # steps between later ones; noise harms a calm run more
PROBE_LENGTH = 0.05  # of the direction; longer probes saturate, shorter ones drown in rounding
PROBE_GROWTH = 5.0  # after a probe that was lost in rounding, up to the whole direction
PROBE_SPACING = 3  # the gap between probes is the steps so far over this: early gains change fast
LONGEST_GAP = 32  # steps, so that probes add about 5% to the gradients of a long run
AVERAGING = 6  # the lead is paid out over the last 1/(this + 1) of the run; more forgets faster
QUIETING, QUIETING_STEPS = (
    0.15,
    100,
)  # the prompt share decays as this power: lowers the noise floor
NOISY_FLOOR, CALM_FLOOR = 1e-6, 1e-3  # added to each RMS, relative to all: keeps 1/RMS bounded


def repeats(missed: float, change: float) -> bool:
    """The residual check, on squared norms. A run that has stopped moving passes it."""
    return missed <= MISS**2 * change


class DefaultRule(Rule):
    def __init__(self, layout: Layout, groups: Groups) -> None:
        super().__init__(layout, groups, conjugate=True)
        self.preconditioner = PRECONDITIONERS[groups[0]["preconditioner"]](layout)
        self.gain = Gain([1.0] * len(layout.params))
        self.last_x, self.last_g = layout.zeros(), layout.zeros()
        # The window is empty under noise, so its first pair of rows has other uses there.
        self.lead, self.last_probe = self.window.p[0], self.window.v[0]
        self.level = 0.0  # the running mean of g·g
        self.trust = calm.Trust()
        self.age = 0  # noisy steps in a row
        self.next_probe, self.probes = 0, 0  # the age at which one is due, and how many there were
        self.probe_length = PROBE_LENGTH
        self.transfer_due = False  # whether last_probe waits for the next batch
        self.remembers = False  # whether last_x and last_g are those of the last step

    def numbers(self) -> dict[str, Any]:
        own = ("level", "age", "next_probe", "probes", "probe_length", "transfer_due", "remembers")
        gains = dict.fromkeys(("gain", "transfer", "own_curvature"), self.gain)
        trust = dict.fromkeys(vars(self.trust), self.trust)
        return super().numbers() | dict.fromkeys(own, self) | gains | trust

    def lists(self) -> dict[str, list[float]]:
        return {"factor": self.gain.factors}

    def vectors(self) -> dict[str, Tensor]:
        own = {"square": self.preconditioner.square, "last_x": self.last_x, "last_g": self.last_g}
        return super().vectors() | own

    def tensors(self) -> list[dict[str, Tensor]]:
        return [
            a | b for a, b in zip(super().tensors(), self.preconditioner.factors(), strict=True)
        ]

    def fits(self, groups: Groups) -> bool:
        same = type(self.preconditioner) is PRECONDITIONERS.get(groups[0]["preconditioner"])
        return same and super().fits(groups)

    def forget(self) -> None:
        super().forget()
        self.remembers = self.transfer_due = False
        self.next_probe = self.age

    def check_due(self, step: int) -> bool:
        return step in FIRST_CHECKS or step % (CHECK_CALM if self.stats.calm else CHECK_NOISY) == 0

    def plan(self) -> str | None:
        """What the next step's probe is for, if it has one."""
        if self.remembers and self.check_due(self.stats.steps + 1):
            return "check"
        if self.stats.calm:
            return None
        return "transfer" if self.transfer_due else "gain" if self.age >= self.next_probe else None

    def will_probe(self) -> bool:
        return self.plan() is not None

    def step(self, at: Evaluation, groups: Groups) -> None:
        check = self.residual_check(at) if self.plan() == "check" else []
        was_calm = self.stats.calm
        checked = (
            self.calm_step(at, groups, check) if was_calm else self.noisy_step(at, groups, check)
        )
        if checked:
            missed, change = checked
            self.stats.residual_check = (
                min(1e6, math.sqrt(missed / change)) if change else float(missed > 0)
            )
            if was_calm != repeats(missed, change):
                self.switch()

    def residual_check(self, at: Evaluation) -> list[Tensor]:
        """Go back to the last point with this batch: what differs from last_g there is noise."""
        _, u = at.probe(self.last_x - self.layout.gather(self.layout.params), difference=True)
        change = at.hold(at.g - self.last_g)
        missed = u.add_(change)
        return [missed.dot(missed), change.dot(change)]

    def switch(self) -> None:
        self.restart()
        self.lead.zero_()
        self.stats.calm, self.transfer_due = not self.stats.calm, False
        if self.stats.calm:
            self.trust = calm.Trust()
        else:  # start no faster than the calm run ended, or a converged one would be thrown off
            reach = self.trust.radius / self.layout.count**0.5
            self.gain.gain = min(self.gain.gain, reach or math.inf)
            self.age = self.next_probe = 0

    def remember(self, at: Evaluation, x: Tensor) -> None:
        self.last_x.copy_(x)
        self.last_g.copy_(at.g)

    def absorb(self, at: Evaluation, gg: float, groups: Groups) -> tuple[Tensor, Tensor]:
        """Clip the gradient and add it to the preconditioner. Returns it, and its RMS."""
        step, clip = self.stats.steps + 1, clipping(gg**0.5, groups[0]["max_grad_norm"])
        g = at.g if clip == 1 else at.g * clip
        self.level += newest_share(step) * (clip**2 * gg - self.level)
        return g, self.preconditioner.update(g, step)

    def floored(self, rms: Tensor, floor: float, level: float | Tensor) -> Tensor:
        tiny = torch.finfo(rms.dtype).tiny ** 0.5
        return rms.add_(floor * (level / self.layout.count) ** 0.5 + tiny)

    def previewed(self, at: Evaluation, floor: float) -> Tensor:
        """The RMS with this gradient in it, before it is known to be finite."""
        level = self.level or self.layout.total(at.g.dot(at.g))
        return self.floored(self.preconditioner.preview(at.g, self.stats.steps + 1), floor, level)

    def calm_step(self, at: Evaluation, groups: Groups, check: list[Tensor]) -> list[float]:
        layout, trust, g = self.layout, self.trust, at.g
        x = layout.gather(layout.params)
        s = at.hold(x - self.last_x) if self.remembers else torch.zeros_like(x)
        u = at.hold(g - self.last_g)
        sums = (g.dot(g), s.dot(s), s.dot(u), s.dot(g), at.shared_loss())
        gg, ss, bend, slope, loss, *checked = at.read(*sums, *check)
        if checked and not repeats(*checked):  # s and u mean nothing, so wait for the switch
            return checked
        self.stats.step_size = math.sqrt(ss / layout.count)
        self.stats.curvature = bend / ss if ss else self.stats.curvature

        if trust.stands(ss**0.5, slope - bend, slope, loss):
            self.absorb(at, gg, groups)
            self.remember(at, x)
        else:
            at.place(self.last_x)
        self.remembers = trust.retries <= calm.RETRIES
        if not self.remembers:
            self.restart()
            return checked
        count, lr = layout.count, max(group["lr"] for group in groups)
        trust.radius = min(trust.radius or self.gain.gain * count**0.5, layout.largest)

        rms = self.floored(self.preconditioner.square.sqrt(), CALM_FLOOR, self.level)
        d = calm.direction(self.pairs(s, u, bend), -self.last_g, self.preconditioner, rms)
        wanted = lr * layout.total(at.hold(d).dot(d)).sqrt()
        if bend > 0:  # beyond the model's minimum the loss only rises, so lr counts as at most 1
            scale = (trust.radius / wanted).clamp_max(1 / max(1, lr))
        else:
            scale = min(1, lr) * trust.flat_length(ss**0.5, count) / wanted
        self.move(at, d.mul_(scale).nan_to_num_(0.0, 0.0, 0.0), groups)
        return checked

    def pairs(self, s: Tensor, u: Tensor, bend: float) -> Window:
        """Store (s, u). Returns it with the m pairs before it, or nothing if it curves down."""
        if not bend > 0:
            self.restart()
            return self.window
        pairs = Window.like(s, len(self.window) + 1, conjugate=True)
        pairs.total = self.layout.total
        pairs.push(s, u, bend**0.5)
        for p, v in self.window.newest_first():
            pairs.push(p, v, 1.0)
        self.window.push(s, u, bend**0.5)
        return pairs

    def noisy_step(self, at: Evaluation, groups: Groups, check: list[Tensor]) -> list[float]:
        plan, checked = self.plan(), []
        if plan == "gain":
            gg = self.probe_gain(at, max(group["lr"] for group in groups))
        elif plan == "transfer":
            p, u = at.probe(self.last_probe)
            gg, bend = at.read(at.g.dot(at.g), p.dot(u))
            self.gain.observe_transfer(bend)
            self.transfer_due = False
        else:
            gg, *checked = at.read(at.g.dot(at.g), *check)
        self.age += 1
        self.remembers = bool(checked) or self.check_due(self.stats.steps + 2)
        if self.remembers:
            self.remember(at, self.layout.gather(self.layout.params))

        d = self.descent(*self.absorb(at, gg, groups), NOISY_FLOOR, 1.0)
        paid = (AVERAGING + 1) / (AVERAGING + self.age)
        for span, group in zip(self.layout.spans, groups, strict=True):
            momentum = group["momentum"]
            prompt = (1 - momentum) * (1 + self.age / QUIETING_STEPS) ** (
                -QUIETING if momentum else 0
            )
            lead = self.lead[span].add_(d[span], alpha=1 - prompt)
            d[span].mul_(prompt).add_(lead, alpha=paid)
            lead.mul_(1 - paid)
        self.stats.step_size = groups[0]["lr"] * self.gain.gain
        self.move(at, d, groups)
        return checked

    def descent(self, g: Tensor, rms: Tensor, floor: float | None, length: float) -> Tensor:
        """−length · γMg, with each tensor's factor."""
        rms = rms if floor is None else self.floored(rms, floor, self.level)
        d = self.preconditioner.divide(g, rms)
        torch._foreach_mul_(
            self.layout.views(d), [-length * self.gain.gain * f for f in self.gain.factors]
        )
        return d

    def probe_gain(self, at: Evaluation, lr: float) -> float:
        """Adapt the gain to the curvature along this batch's own direction. Returns g·g."""
        layout, g = self.layout, at.g
        p, u = at.probe(self.descent(g, self.previewed(at, NOISY_FLOOR), None, self.probe_length))
        sums = (g.dot(g), p.dot(p), u.dot(u), layout.sums(p * u), -layout.sums(p * g))
        gg, pp, uu, *both = at.read(*sums)
        bends, slopes = both[: len(layout.params)], both[len(layout.params) :]
        if gg and not uu:
            self.stats.lost_probes += 1
        if gg and not uu and self.probe_length < 1:
            self.probe_length = min(1.0, PROBE_GROWTH * self.probe_length)
        elif gg:  # if a whole step changes no gradient, the steps are too short as well
            self.gain.observe(bends, slopes, self.probe_length, self.age, lr)
        if uu and pp:
            self.stats.curvature = sum(bends) / pp
        self.probes += 1
        self.next_probe = self.age + min(LONGEST_GAP, 1 + self.age // PROBE_SPACING)
        self.transfer_due = self.probes % 2 == 0
        self.last_probe.copy_(p)
        return gg
