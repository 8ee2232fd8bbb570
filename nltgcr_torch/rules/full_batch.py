"""The step when gradients repeat: nlTGCR on a conjugate window, at one gradient a step.

The last step s serves as the probe, since its image is the change y of the gradient. The new
direction is made conjugate to the window without its image, as J is symmetric: pᵢ·Jp = vᵢ·p.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from nltgcr_torch.rules.base import Step, clipping, restart
from nltgcr_torch.rules.minibatch import MISS, Minibatch, newest_share
from nltgcr_torch.rules.preconditioners.diagonal import Scaling
from nltgcr_torch.state.fields import DefaultNumbers
from nltgcr_torch.vectors import dot
from nltgcr_torch.window import Window, inner

GROWTH = 4.0  # a step that went down lets the next be this many times longer
KEPT = 0.7  # of the radius: a short step does not take away at once what longer ones earned
OVERSHOOT = 3.0  # of the slope; at 1 the loss starts to rise, but such steps still pay off later
RISE = 0.2  # of the loss: catches a step over a ridge, which the slopes at its ends do not show
FLOOR = 1e-3  # added to each RMS, relative to all: keeps M from spoiling the conditioning
PATIENCE = 3  # failed steps, NaNs or foreign moves that may be chance; one more is acted on
RARELY = 100  # steps between the checks that cost a gradient: a pause here, a probe on minibatches


class FullBatch:
    """It borrows the minibatch step's `lead` for the last point, and `path` for its gradient."""

    def __init__(self, minibatch: Minibatch, m: int, pushed: int) -> None:
        self.layout, self.minibatch = minibatch.layout, minibatch
        self.last_x, self.last_g = minibatch.lead, minibatch.path
        rows = self.layout.zeros(m), self.layout.zeros(m)
        self.window = Window(*rows, pushed, conjugate=True, total=self.layout.total)

    def step(self, step: Step, n: DefaultNumbers, pushed: bool) -> bool:
        """Say whether the batch still seems full. `pushed`: someone else has moved the weights."""
        layout, g = self.layout, step.gradient()
        pairs = Window.like(g, len(self.window) + 1, conjugate=True)
        s, y = layout.gather(layout.params, out=pairs.p[-1]), pairs.v[-1]
        step.hold(s.sub_(self.last_x) if n.has_last else s.zero_())
        step.hold(torch.sub(g, self.last_g, out=y))
        loss = step.closure.loss_share(layout) if step.closure else None
        sums = dot(g, g), dot(s, s), dot(s, y), dot(s, g), dot(y, y), dot(self.last_g, self.last_g)
        gg, ss, bend, slope, yy, last, *known = step.read(*sums, *([] if loss is None else [loss]))

        if n.paused and not pushed and not self.repeated(n, yy, known):
            return False
        if ss:
            n.step_size, n.curvature = math.sqrt(ss / layout.count), bend / ss
            n.change = math.sqrt(min(yy, gg))
        first_radius = n.prior * layout.count**0.5
        if pushed or not n.radius:
            n.radius = max(n.radius, first_radius)
        if n.paused or stands(n, 0.0 if pushed else ss**0.5, slope - bend, slope, known):
            if n.has_last and gg > last / MISS**2 + self.rounding(n):  # the loss itself is new
                n.radius, ss, bend = max(n.radius, first_radius), 0.0, 0.0
            self.remember(step, n, g, gg)
        else:  # try again from the last point, knowing what this step has shown
            step.place(self.last_x)
        self.gather_pairs(n, pairs, bend)
        n.doubts += bool(n.retries) or bool(ss) and not bend > 0 or ss > layout.count
        n.paused = n.doubts > PATIENCE or n.age % RARELY == 0 and not n.paused
        if n.paused:
            n.doubts = 0
            return True

        scaling = Scaling(self.floor(n))
        precondition = partial(self.minibatch.preconditioner.apply, scaling=scaling)
        uphill = step.hold(direction(pairs, self.last_g, precondition))
        lr, radius = step.lr(), min(n.radius, layout.largest)
        wanted = lr * layout.total(dot(uphill, uphill)).sqrt()
        if len(pairs):  # beyond the model's minimum the loss only rises, so lr counts as at most 1
            scale = (radius / wanted).clamp_max(1 / max(1, lr))
        else:  # no curvature gives a length. It stops at an RMS of 1, as f may be unbounded.
            scale = min(1, lr) * min(radius, layout.count**0.5, 2 * ss**0.5 or radius) / wanted
        step.decay()
        step.move(uphill.mul_(-scale).nan_to_num_(0.0, 0.0, 0.0))
        return True

    def floor(self, n: DefaultNumbers) -> Tensor:
        return self.minibatch.floor(self.last_g.new_full((), n.energy), FLOOR)

    def repeated(self, n: DefaultNumbers, yy: float, known: list[float]) -> bool:
        """Judge a pause."""
        n.residual_check = yy**0.5 / n.change if n.change else float(yy > 0)
        if known:
            n.loss_repeats = abs(known[0] - n.loss) <= MISS**2 * abs(n.loss)
        return yy <= (MISS * n.change) ** 2 + self.rounding(n)

    def rounding(self, n: DefaultNumbers) -> float:
        """A g·g that is only rounding error. `level` holds the first one."""
        return (torch.finfo(self.layout.dtype).eps / MISS**2) ** 2 * n.level

    def remember(self, step: Step, n: DefaultNumbers, g: Tensor, gg: float) -> None:
        """Make this point the last one, and add its gradient to the preconditioner."""
        self.layout.gather(self.layout.params, out=self.last_x)
        self.last_g.copy_(g)
        n.has_last, n.age = True, n.age + 1
        clip, share = clipping(gg**0.5, step.options["max_grad_norm"]), newest_share(n.age)
        n.energy += share * (clip**2 * gg - n.energy)
        scaling = Scaling(self.floor(n), g.new_full((), share), keep=True)
        self.minibatch.preconditioner.apply(g if clip == 1 else g.mul_(clip), scaling)

    def gather_pairs(self, n: DefaultNumbers, pairs: Window, bend: float) -> None:
        """Put the stored pairs before (s, y), and store that; or restart, if it curves down."""
        pairs.total = self.layout.total
        if not n.paused and not bend > 0:
            restart(self.window, n)
            return
        for row in reversed(self.window.newest_first()):
            pairs.push(self.window.p[row], self.window.v[row], 1.0)
        if not n.paused:
            pairs.push(pairs.p[-1], pairs.v[-1], bend**0.5)
            self.window.push(pairs.p[-1], pairs.v[-1], 1.0)

    def retreat(self, step: Step, n: DefaultNumbers) -> None:
        """Go back to the last point, from one where the loss is not defined."""
        if n.has_last:
            s = self.layout.gather(self.layout.params).sub_(self.last_x)
            n.radius = self.layout.total(dot(s, s)).sqrt().item() / GROWTH or n.radius
            n.paused = True
            step.place(self.last_x)


def stands(
    n: DefaultNumbers, length: float, before: float, after: float, known: list[float]
) -> bool:
    """Judge a step by the slopes at its ends and by the loss, if known; and set the radius."""
    rose = bool(known) and n.loss_repeats and known[0] > n.loss + RISE * abs(n.loss)
    if length and (after > OVERSHOOT * abs(before) or rose):
        n.radius, n.retries = length / 2, n.retries + 1
        return False
    if known and known[0] == 0 != n.loss:  # solved to the last bit: the gradient is rounding error
        n.radius = min(n.radius, length or n.radius)
    elif length:
        n.radius = max(KEPT * n.radius, GROWTH * length) if before + after < 0 else length
    elif not n.retries:  # the step was lost in rounding
        n.radius *= 2
    n.loss, n.retries = (known[0] or n.loss) if known else math.inf, 0
    return True


def direction(
    window: Window, r: Tensor, precondition: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> Tensor:
    """The window's conjugate step, with M scaled so that it meets the newest pair."""
    if not len(window):
        return precondition(r.clone())[0]
    stored = window.stored(window.p)
    sums = torch.stack([inner(stored, vector) for vector in (*window.stored(window.v), r)])
    sums = window.total(sums) if window.total else sums
    vmv = precondition(window.v[window.slot - 1].clone())[1]
    return window.conjugate_step(
        r, sums[:-1], sums[-1], lambda left: precondition(left)[0].div_(vmv)
    )
