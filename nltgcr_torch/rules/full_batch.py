"""The step when gradients repeat: nlTGCR on a conjugate window, at one gradient a step.

The last step s serves as the probe, since its image is the change u of the gradient. The new
direction is made conjugate to the window without its image, as J is symmetric: pᵢ·Jp = vᵢ·p.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.base import Groups, restart
from nltgcr_torch.rules.history import History, repeats
from nltgcr_torch.rules.preconditioners import Diagonal
from nltgcr_torch.window import Window, inner

TRUST_GROWTH = 4.0  # a step that went down lets the next be this many times longer
TRUST_MEMORY = 0.7  # a short step does not take away at once what longer ones earned
TRUST_CUT = 0.5  # of a step that went up, for the next try
FLAT_GROWTH = 2.0  # of the step, while there is no positive curvature to give it a length
OVERSHOOT = 3.0  # of the slope; at 1 the loss starts to rise, but such steps still pay off later
RISE = 0.2  # of the loss: catches a step over a ridge, which the slopes at its ends do not show
FLOOR = 1e-3  # added to each RMS, relative to all: keeps M from spoiling the conditioning
RETRIES = 4  # then the last point is evaluated anew, in case the loss itself has changed


class CalmStep:
    def __init__(self, history: History, window: Window) -> None:
        self.history, self.layout, self.stats = history, history.layout, history.stats
        self.window, self.trust = window, Trust()

    def step(
        self, at: Evaluation, groups: Groups, check: list[Tensor], gain: float
    ) -> tuple[Tensor | None, list[float]]:
        """The step, if there is one, and `check` as read. The first has an RMS of `gain`."""
        history, layout, trust, g = self.history, self.layout, self.trust, at.g
        pairs = Window.like(g, len(self.window) + 1, conjugate=True)
        s, u = layout.gather(layout.params, out=pairs.p[0]), pairs.v[0]
        at.hold(s.sub_(history.last_x) if history.remembers else s.zero_())
        at.hold(torch.sub(g, history.last_g, out=u))
        sums = (g.dot(g), s.dot(s), s.dot(u), s.dot(g), at.shared_loss())
        gg, ss, bend, slope, loss, *checked = at.read(*sums, *check)
        if checked and not repeats(*checked):  # u is noise; the next step will be a noisy one
            return None, checked
        self.stats.step_size = math.sqrt(ss / layout.count)
        self.stats.curvature = bend / ss if ss else self.stats.curvature

        if trust.stands(ss**0.5, slope - bend, slope, loss):
            history.absorb(at, gg, groups)
            history.remember(at)
        else:  # try again from the last point, knowing what this step has shown
            at.place(history.last_x)
        if trust.retries > RETRIES:
            history.remembers = False
            restart(self.window, self.stats)
            return None, checked
        trust.radius = min(trust.radius or gain * layout.count**0.5, layout.largest)

        self.gather_pairs(pairs, bend)
        scaling, lr = history.preconditioner, max(group["lr"] for group in groups)
        uphill = at.hold(direction(pairs, history.last_g, scaling, scaling.rms(FLOOR)))
        wanted = lr * layout.total(uphill.dot(uphill)).sqrt()
        if bend > 0:  # beyond the model's minimum the loss only rises, so lr counts as at most 1
            scale = (trust.radius / wanted).clamp_max(1 / max(1, lr))
        else:
            scale = min(1, lr) * trust.flat_length(ss**0.5, layout.count) / wanted
        return uphill.mul_(-scale).nan_to_num_(0.0, 0.0, 0.0), checked

    def gather_pairs(self, pairs: Window, bend: float) -> None:
        """Put the stored pairs behind (s, u), and store that; or restart, if it curves down."""
        if not bend > 0:
            restart(self.window, self.stats)
            return
        pairs.total = self.layout.total
        pairs.push(pairs.p[0], pairs.v[0], bend**0.5)
        for p, v in self.window.newest_first():
            pairs.push(p, v, 1.0)
        self.window.push(pairs.p[0], pairs.v[0], 1.0)


def direction(window: Window, r: Tensor, scaling: Diagonal, rms: Tensor) -> Tensor:
    """The minimiser of the quadratic model in the window, plus a conjugate step on what is left.

    The pairs, newest first, come from different Jacobians. Orthogonalising them against each
    other would spread the old ones' errors, so they are kept as measured and projected out one
    after another. The two triangular solves do that with two all-reduces, whatever m.
    """
    if not len(window):
        return scaling.divide(r, rms)
    u = window.v[0]
    rows = [inner(window.p, vector) for vector in (*window.v, r)]
    sums = torch.cat([*rows, u.dot(scaling.divide(u, rms)).unsqueeze(0)])
    sums = window.total(sums) if window.total else sums
    products, umu = sums[:-1].view(-1, len(window)), sums[-1]
    overlaps, projection = products[:-1], products[-1:]  # vᵢ·pⱼ, and r·pⱼ
    y = torch.linalg.solve_triangular(overlaps, projection, upper=True, left=False)[0]
    p = scaling.divide(window.image(y, r, -1), rms).div_(umu)  # so that γM meets the newest pair
    rest = (y - window.project_by_symmetry(p)).unsqueeze(1)
    return window.direction(torch.linalg.solve_triangular(overlaps, rest, upper=True)[:, 0], p)


@dataclass
class Trust:
    """How long the next step may be, and whether the last one stands."""

    radius: float = 0.0
    loss: float = 0.0  # the last that stood and was not zero
    retries: int = 0  # from the last point that stood

    def stands(self, length: float, before: float, after: float, loss: float) -> bool:
        """Judge a step by the slopes at its ends, and by the loss."""
        ours = 0 < length <= 2 * self.radius  # or someone else has moved the weights
        if ours and (after > OVERSHOOT * abs(before) or loss > self.loss + RISE * abs(self.loss)):
            self.radius, self.retries = TRUST_CUT * length, self.retries + 1
            return False
        if loss == 0 != self.loss:  # solved to the last bit: the gradient is rounding error
            self.radius = min(self.radius, length or self.radius)
        elif ours:
            grown = max(TRUST_MEMORY * self.radius, TRUST_GROWTH * length)
            self.radius = grown if before + after < 0 else length
        elif not length and not self.retries:  # the step was lost in rounding
            self.radius *= FLAT_GROWTH
        self.loss, self.retries = loss or self.loss, 0
        return True

    def flat_length(self, length: float, count: int) -> float:
        """The step without positive curvature. It stops at an RMS of 1, as f may be unbounded."""
        return min(self.radius, math.sqrt(count), FLAT_GROWTH * length or self.radius)
