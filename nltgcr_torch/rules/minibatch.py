"""The step on minibatches: d = −γMg, a small share of it at once and the rest over later steps.

The *lead* holds what is still to be paid out. Paying it at the rate (A + 1)/(A + t) makes the
weights a running average of the plain iterates, which takes the place of a decaying rate.
"""

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.base import Groups, clipping
from nltgcr_torch.rules.gain import Gain
from nltgcr_torch.rules.history import History

PROBE_LENGTH = 0.05  # of the direction; longer probes saturate, shorter ones drown in rounding
PROBE_GROWTH = 5.0  # after a probe that was lost in rounding, up to the whole direction
PROBE_SPACING = 3  # the gap between probes is the steps so far over this: early gains change fast
LONGEST_GAP = 32  # steps, so that probes add about 5% to the gradients of a long run
AVERAGING = 6  # A: the average spans about the last 1/(A + 1) of the run; a longer one lags
QUIETING, QUIETING_STEPS = 0.15, 100  # the prompt share decays as this power, to lower the noise
SPIKE = 1.5  # usual gradient norms: a step on a larger one is cut, or it can kill ReLU units
FLOOR = 1e-6  # added to each RMS, relative to all: keeps 1/RMS bounded


class NoisyStep:
    NUMBERS = ("age", "next_probe", "probes", "probe_length", "transfer_due")

    def __init__(self, history: History, lead: Tensor, last_probe: Tensor) -> None:
        self.history, self.layout, self.stats = history, history.layout, history.stats
        self.lead, self.last_probe = lead, last_probe
        self.gain = Gain([1.0] * len(self.layout.params))
        self.age = 0  # noisy steps in a row
        self.next_probe, self.probes = 0, 0  # the age at which one is due, and how many there were
        self.probe_length = PROBE_LENGTH
        self.transfer_due = False  # whether last_probe waits for the next batch

    def start(self, most_gain: float) -> None:
        self.lead.zero_()
        self.gain.gain = min(self.gain.gain, most_gain)
        self.age, self.next_probe, self.transfer_due = 0, 0, False

    def will_probe(self) -> bool:
        return self.transfer_due or self.age >= self.next_probe

    def step(
        self, at: Evaluation, groups: Groups, check: list[Tensor]
    ) -> tuple[Tensor, list[float]]:
        """The step, and `check` as read. The check is a probe itself, so any other waits."""
        checked: list[float] = []
        if check or not self.will_probe():
            gg, *checked = at.read(at.g.dot(at.g), *check)
        elif self.transfer_due:
            gg = self.probe_transfer(at)
        else:
            gg = self.probe_gain(at, max(group["lr"] for group in groups))
        self.age += 1
        g, norm = self.history.absorb(at, gg, groups)
        scaling = self.history.preconditioner
        d = self.descent(g, scaling.rms(FLOOR), clipping(norm, SPIKE * scaling.level**0.5))

        paid = (AVERAGING + 1) / (AVERAGING + self.age)
        quiet = (1 + self.age / QUIETING_STEPS) ** -QUIETING
        for span, group in zip(self.layout.spans, groups, strict=True):
            prompt = (1 - group["momentum"]) * quiet if group["momentum"] else 1.0
            lead = self.lead[span].add_(d[span], alpha=1 - prompt)
            d[span].mul_(prompt).add_(lead, alpha=paid)
            lead.mul_(1 - paid)
        self.stats.step_size = groups[0]["lr"] * self.gain.gain
        return d, checked

    def descent(self, g: Tensor, rms: Tensor, length: float) -> Tensor:
        """−length · γMg, with each tensor's factor."""
        d = self.history.preconditioner.divide(g, rms)
        scales = [-length * self.gain.gain * factor for factor in self.gain.factors]
        torch._foreach_mul_(self.layout.views(d), scales)
        return d

    def probe_gain(self, at: Evaluation, lr: float) -> float:
        """Adapt the gain to the curvature along this batch's own direction. Returns g·g."""
        layout, g, preview = self.layout, at.g, self.history.preconditioner.preview
        p, u = at.probe(self.descent(g, preview(g, self.stats.steps + 1, FLOOR), self.probe_length))
        sums = (g.dot(g), p.dot(p), u.dot(u), layout.sums(p * u), -layout.sums(p * g))
        gg, pp, uu, *both = at.read(*sums)
        bends, slopes = both[: len(layout.params)], both[len(layout.params) :]
        lost = bool(gg) and not uu
        if lost and self.probe_length < 1:
            self.probe_length = min(1.0, PROBE_GROWTH * self.probe_length)
        elif gg:  # if a whole step changes no gradient, the steps are too short as well
            self.gain.observe(bends, slopes, self.probe_length, self.age, lr)
        self.stats.lost_probes += lost
        if uu and pp:
            self.stats.curvature = sum(bends) / pp
        self.probes += 1
        self.next_probe = self.age + min(LONGEST_GAP, 1 + self.age // PROBE_SPACING)
        self.transfer_due = self.probes % 2 == 0
        self.last_probe.copy_(p)
        return gg

    def probe_transfer(self, at: Evaluation) -> float:
        """Repeat the last probe on this batch. Returns g·g."""
        p, u = at.probe(self.last_probe)
        gg, bend, slope = at.read(at.g.dot(at.g), p.dot(u), -p.dot(at.g))
        self.gain.observe_transfer(bend, slope)
        self.transfer_due = False
        return gg
