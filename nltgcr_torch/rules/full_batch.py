"""The step when gradients repeat: nlTGCR on a conjugate window, at one gradient a step.

The last step s serves as the probe, since its image is the change y of the gradient. The new
direction is made conjugate to the window without its image, as J is symmetric: pᵢ·Jp = vᵢ·p.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.rules import minibatch
from nltgcr_torch.rules.batches import Batch, Scalars
from nltgcr_torch.rules.entries import DefaultRun, Entry
from nltgcr_torch.rules.reading import Reading
from nltgcr_torch.rules.review import MISS
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.step import Step, clipping
from nltgcr_torch.vectors import assign, dot, local
from nltgcr_torch.window import Window, inner

GROWTH = 4.0  # a step that went down lets the next be this many times longer
KEPT = 0.7  # of the radius: a short step does not take away at once what longer ones earned
OVERSHOOT = 3.0  # of the slope; at 1 the loss starts to rise, but such steps still pay off later
RISE = 0.2  # of the loss: catches a step over a ridge, which the slopes at its ends do not show
PATIENCE = 3  # failed steps, NaNs or foreign moves that may be chance; one more is acted on
PAUSE_EVERY = 100  # steps between the checks that the batch is still full, which cost a gradient


@dataclass
class Search:
    """The numbers of a stay on a full batch."""

    entered: int = 0  # the run's steps when it began
    pairs: int = 0  # in the window
    radius: float = 0.0  # of trust
    step_size: float = 0.0  # the RMS of the last step
    has_last: bool = False  # whether there is a last point
    retries: int = 0  # from that point
    doubts: int = 0  # signs, since the last pause, that the batch is not full
    pushes: float = 0.0  # recent steps after which someone else moved the weights
    loss: float = 0.0  # the last one that stood
    loss_repeats: bool = True  # whether it did so at the last pause
    first_gg: float = 0.0  # g·g at the first point
    last_gg: float = 0.0  # and at the last
    mean_gg: float = 0.0  # and its running mean


def keys(m: int) -> list[str]:
    """Of the tensors in an entry's "window", where they follow the `Search`. Old pairs lead."""
    return ["gradient", *(f"{side}{i}" for side in "pv" for i in range(m))]


def fits(entry: Entry, m: int) -> bool:
    """Whether its window suits this m, and its parameter's shape."""
    _, *tensors = entry["window"]
    return (
        not tensors or len(tensors) == len(keys(m)) and tensors[0].shape == entry["pending"].shape
    )


class FullBatch:
    """One step. The last point lies in "pending", which a full batch has no other use for."""

    def __init__(
        self, step: Step, entries: list[Entry], batches: list[Batch], run: DefaultRun, s: Settings
    ) -> None:
        self.step, self.layout, self.entries, self.batches = step, step.layout, entries, batches
        self.run, self.s, self.n = run, s, Search(**entries[0]["window"][0])
        self.m, self.last_x = step.options["m"], [entry["pending"] for entry in entries]
        self.index = {id(p): i for i, p in enumerate(self.layout.params)}

    def take(self, pushed: bool) -> bool:
        """Say whether the batch still seems full. `pushed`: someone else has moved the weights."""
        layout, n, names = self.layout, self.n, keys(self.m)
        held = [dict(zip(names, entry["window"][1:], strict=False)) for entry in self.entries]
        for entry in self.entries:
            entry["window"] = 0  # so that the rows below do not double the memory
        if not held[0]:
            layout.give(held, names[:1], [layout.empty().zero_()])
        self.last_g, rings = [h["gradient"] for h in held], (names[1:][: self.m], names[-self.m :])
        p, v = (layout.take(held, ring, 1) for ring in rings)
        self.window = Window(p, v, n.pairs, True, layout.total)
        del p, v
        try:
            return self.iterate(pushed)
        finally:
            first, n.pairs = max(0, len(self.window) - self.m), min(self.m, len(self.window))
            rows = [self.window.p[first:], self.window.v[first:]]
            del self.window
            for ring in rings:
                layout.give(held, ring, rows.pop(0))
            for entry, tensors in zip(self.entries, held, strict=True):
                entry["window"] = (dict(vars(n)), *(tensors[name] for name in names))

    def iterate(self, pushed: bool) -> bool:
        step, layout, run, n, window = self.step, self.layout, self.run, self.n, self.window
        g, s, y = step.gradient(), window.p[n.pairs], window.v[n.pairs]
        self.less(layout.gather(layout.params, out=s), self.last_x)
        step.hold(s if n.has_last else s.zero_())
        step.hold(self.less(y.copy_(g), self.last_g))
        sign = step.sign()
        loss = step.closure.loss_share(layout) if step.closure and sign else None
        sums = [dot(g, g), dot(s, s), dot(s, y), dot(s, g), dot(y, y)]
        gg, ss, bend, slope, yy, *known = step.read(*sums, *([] if loss is None else [sign * loss]))
        before = slope - bend
        if ss and step.closure and step.closure.replay:  # an exact image, at the new point
            y.copy_(step.probe(s)[1])
            (bend,) = step.read(dot(s, y))

        if run.paused and not pushed and not self.repeated(yy, known):
            return False
        if ss:
            n.step_size, run.curvature = math.sqrt(ss / layout.count), bend / ss
            run.change = math.sqrt(min(yy, gg))
        first_radius = min(batch.initial for batch in self.batches) * layout.count**0.5
        if pushed or not n.radius:
            n.radius = max(n.radius, first_radius)
        if run.paused or stands(n, 0.0 if pushed else ss**0.5, before, slope, known):
            if n.has_last and gg > n.last_gg / MISS**2 + self.rounding():  # the loss itself is new
                n.radius, ss, bend = max(n.radius, first_radius), 0.0, 0.0
            self.remember(g, gg)
        else:  # try again from the last point, knowing what this step has shown
            step.place(layout.gather(self.last_x, out=g))
        if not run.paused and bend > 0:
            window.push(s, y, bend**0.5)
        elif not run.paused:
            run.restarts += bool(len(window))
            window.restart()
        n.doubts += bool(n.retries) or bool(ss) and not bend > 0 or ss > layout.count
        due = (run.steps - n.entered + 1) % PAUSE_EVERY == 0 and not run.paused
        run.paused = n.doubts > PATIENCE or due
        if run.paused:
            n.doubts = 0
            return True

        uphill = direction(
            window, g, lambda out: layout.gather(self.last_g, out), self.precondition
        )
        lr, radius = step.lr(), min(n.radius, layout.largest)
        wanted = lr * layout.total(dot(step.hold(uphill), uphill)).sqrt()
        if len(window):  # beyond the model's minimum the loss only rises, so lr counts as at most 1
            scale = (radius / wanted).clamp_max(1 / max(1, lr))
        else:  # no curvature gives a length. It stops at an RMS of 1, as f may be unbounded.
            scale = min(1, lr) * min(radius, layout.count**0.5, 2 * ss**0.5 or radius) / wanted
        step.move(uphill.mul_(-scale).nan_to_num_(0.0, 0.0, 0.0))
        return True

    def less(self, flat: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        torch._foreach_sub_(self.layout.views(flat), [local(t).to(flat.device) for t in tensors])
        return flat

    def repeated(self, yy: float, known: list[float]) -> bool:
        """Judge a pause."""
        run, n = self.run, self.n
        run.residual_check = yy**0.5 / run.change if run.change else float(yy > 0)
        if known:
            n.loss_repeats = abs(known[0] - n.loss) <= MISS**2 * abs(n.loss)
        return yy <= (MISS * run.change) ** 2 + self.rounding()

    def rounding(self) -> float:
        """A g·g that is only rounding error."""
        return (torch.finfo(self.layout.dtype).eps / MISS**2) ** 2 * self.n.first_gg

    def remember(self, g: Tensor, gg: float) -> None:
        """Make this point the last one, and add its gradient to the preconditioner."""
        n, scalars = self.n, Scalars(self.batches)
        assign([local(x) for x in self.last_x], [local(p) for p in self.layout.params])
        self.layout.scatter(g, self.last_g)
        clip = clipping(gg**0.5, self.step.options["max_grad_norm"])
        share = minibatch.newest_share(self.batches[0].entries[0]["calls"] + 1, self.s)
        share = max(self.s.least_share, share) if n.has_last else 1
        n.mean_gg += share * (clip**2 * gg - n.mean_gg)
        n.has_last, n.first_gg, n.last_gg = True, n.first_gg or gg, gg
        scalars.age, views = scalars.age + 1, self.layout.views(g.mul_(clip))
        shares = scalars.spread(
            minibatch.newest_share(scalars.age, self.s).clamp_min_(self.s.least_share)
        )
        for batch, (share_,) in zip(self.batches, shares, strict=True):
            self.whitened(batch, [views[self.index[id(p)]] for p in batch.params], share_)
            for entry in batch.entries:
                entry["calls"] += 1
        scalars.store(taken=g.new_ones(()))

    def whitened(self, batch: Batch, parts: list[Tensor], share: Tensor | None) -> Tensor:
        G = batch.gather(parts)
        floor = max(self.s.floor * self.n.mean_gg / self.layout.count, torch.finfo(G.dtype).tiny)
        finite = G.new_ones((), dtype=torch.bool)
        read = Reading(finite, ~finite, G.new_full((), floor))
        minibatch.precondition(G, batch, share, read, self.s)
        return batch.own(G)

    def precondition(self, r: Tensor) -> Tensor:
        """r ← Mr"""
        views = self.layout.views(r)
        for batch in self.batches:
            parts = [views[self.index[id(p)]] for p in batch.params]
            scale = batch.initial * batch.form.gain
            assign(parts, batch.split(self.whitened(batch, parts, None).mul_(scale)))
        return r

    def retreat(self) -> None:
        """Go back to the last point, from one where the loss is not defined."""
        if self.n.has_last:
            s = self.less(self.layout.gather(self.layout.params), self.last_x)
            radius = self.layout.total(dot(s, s)).sqrt().item() / GROWTH or self.n.radius
            self.step.place(self.layout.gather(self.last_x, out=s))
            self.run.paused = True
            for entry in self.entries:
                entry["window"][0]["radius"] = radius


def stands(n: Search, length: float, before: float, after: float, known: list[float]) -> bool:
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
    window: Window,
    scratch: Tensor,
    residual: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
) -> Tensor:
    """The window's conjugate step, with M scaled so that it meets the newest pair.

    It all happens in `scratch`, into which `residual` writes r, and `precondition` Mr over r.
    """
    if not len(window):
        return precondition(residual(scratch))
    newest, stored = window.v[window.slot - 1], window.stored(window.p)
    vmv = dot(newest, precondition(scratch.copy_(newest))).expand(len(stored))
    r = residual(scratch)
    sums = torch.stack([*(inner(stored, vector) for vector in (*window.stored(window.v), r)), vmv])
    sums = window.total(sums) if window.total else sums
    return window.conjugate_step(
        r, sums[:-2], sums[-2], lambda left: precondition(left).div_(sums[-1, 0])
    )
