"""The default method: which of its two steps runs, and what the host does between steps.

The minibatch step never leaves the device. Every `REVIEW` steps, and at the first few, the host
reads its numbers: to turn the preconditioner, to change steps, and to get out of a NaN. Early in
a run the preconditioner turns at every step, which needs no reading.
"""

from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.base import Groups, NotFinite, Step, restart
from nltgcr_torch.rules.full_batch import PATIENCE, RARELY, FullBatch
from nltgcr_torch.rules.minibatch import REVIEW, Minibatch, newest_share
from nltgcr_torch.rules.preconditioners import PRECONDITIONERS
from nltgcr_torch.rules.preconditioners.diagonal import Scaling
from nltgcr_torch.rules.prior import prior
from nltgcr_torch.rules.watch import Watch
from nltgcr_torch.state.fields import FINGERPRINT, LEAD, PATH, WINDOW, DefaultNumbers
from nltgcr_torch.state.store import Entry
from nltgcr_torch.vectors import Layout, dot, like_parameter

FIRST_REVIEWS = (1, 2, 3, 4, 8)  # a full batch, or clamped weights, should be found early
PROBE_LENGTH = 0.02  # of a step; longer probes saturate, shorter ones drown in rounding


class Default:
    def __init__(self, layout: Layout, groups: Groups, numbers: Tensor | None) -> None:
        self.layout, self.m, self.kind = layout, groups[0]["m"], groups[0]["preconditioner"]
        n = DefaultNumbers() if numbers is None else DefaultNumbers.on_host(numbers)
        self.numbers = n.allocate(layout.device)
        self.minibatch = Minibatch(PRECONDITIONERS[self.kind](layout), self.numbers)
        self.full = FullBatch(self.minibatch, self.m, int(n.pushed)) if n.full_batch else None
        self.watch = Watch(layout)
        self.changed = False  # whether the published fields are out of date
        self.note(n)

    def note(self, n: DefaultNumbers) -> None:
        """The host's copy. Until the next review, `age` counts skipped steps too."""
        self.age, self.failing, self.repeats = int(n.age), n.failures > 0, n.repeats
        self.watched, self.gain = not n.full_batch and n.pushes > 1, n.gain

    def fields(self) -> list[Entry]:
        layout, entries = self.layout, self.minibatch.preconditioner.fields()
        window = [*self.full.window.p, *self.full.window.v] if self.full else []
        flats = (self.minibatch.lead, self.minibatch.path, *window)
        for entry, param, *views in zip(
            entries, layout.params, *map(layout.views, flats), strict=True
        ):
            lead, path, *pairs = (like_parameter(view, param) for view in views)
            entry |= {LEAD: lead, PATH: path, WINDOW: tuple(pairs)}
            entry[FINGERPRINT] = self.minibatch.fingerprint[:]
        self.changed = False
        return entries

    def fits(self, groups: Groups) -> bool:
        return (self.m, self.kind) == (groups[0]["m"], groups[0]["preconditioner"])

    def resume(self, whole: bool) -> None:
        n = DefaultNumbers.on_host(self.numbers)
        if not whole:
            self.begin_again(n)
            n.prior = 0.0  # the newcomers may be pretrained
        if n.pushes == 1 and not self.full and self.review_due(n.age):
            n.pushes = 0.0  # the mark that would have cleared a single push is not stored
        self.write(n)

    def will_probe(self) -> bool:
        if self.full or self.repeats < 0 or not self.probe_due():
            return False
        n = DefaultNumbers.on_host(self.numbers)
        self.note(n)
        return self.probe_due() and n.failures <= PATIENCE

    def probe_due(self) -> bool:
        return self.age == FIRST_REVIEWS[-1] or self.age % RARELY == 0

    def step(self, step: Step) -> None:
        if inputs := self.prepare(step):
            self.finish(step, *self.minibatch.direction(inputs.pop(), *inputs))

    @torch.compiler.disable
    def prepare(self, step: Step) -> list[Any]:
        """The arguments of the minibatch step, g last; or none, if the step is done with."""
        moved = self.watch.moved()
        if self.full or not self.age or step.closure and step.closure.replay:
            n = DefaultNumbers.on_host(self.numbers)
            if not n.prior:
                n.prior, factors = prior(self.layout)
                self.minibatch.preconditioner.hasten(factors)
                n.gain = n.prior
            try:
                done = self.full is not None and self.full_batch_step(step, n, moved)
                if step.closure and step.closure.replay:
                    self.probe(step, step.closure, n)
            except NotFinite:
                n.skipped, n.failures = n.skipped + 1, n.failures + 1
                step.overflow = done = True
                self.recover(step, n)
            n.gradients += step.calls - (not done)
            step.skipped = n.skipped
            self.write(n)
            if done:
                return []
        if moved is not None:
            self.watch.marked = None
            pushes = DefaultNumbers(*self.numbers.unbind()).pushes
            pushes.copy_((pushes + 1) * moved)
        if (push := self.watch.push()) is not None:
            self.minibatch.give_way(push, self.gain)
        loss = step.closure.mean_loss(self.layout) if step.closure else None
        lr = largest([group["lr"] for group in step.groups], self.numbers)
        return [loss, lr, step.options["max_grad_norm"], step.gradient()]

    @torch.compiler.disable
    def finish(self, step: Step, u: Tensor, numbers: Tensor) -> None:
        self.minibatch.move(step, u, numbers)
        self.age += 1
        if turns_always(self.age):
            self.minibatch.preconditioner.refresh(self.minibatch.stood())
        if self.failing or self.review_due(self.age):
            n = DefaultNumbers.on_host(self.numbers)
            if n.failures:
                self.recover(step, n)
            elif self.review_due(n.age):
                self.review(n)
            step.skipped = n.skipped
            self.write(n)
        if self.watched:
            self.watch.copy()

    def review_due(self, age: float) -> bool:
        return age in FIRST_REVIEWS or age % REVIEW == 0

    def review(self, n: DefaultNumbers) -> None:
        if not turns_always(n.age):
            self.minibatch.preconditioner.refresh(self.minibatch.stood())
        self.watch.mark()
        if not n.pushes:
            self.minibatch.preconditioner.constrain(None)
        if n.full_batch:
            self.full, self.changed = FullBatch(self.minibatch, self.m, 0), True
            n.entered, n.level, n.loss_repeats = n.steps, n.energy, True
            n.radius = n.has_last = n.retries = n.doubts = n.pushed = 0.0

    def full_batch_step(self, step: Step, n: DefaultNumbers, moved: Tensor | None) -> bool:
        """Take it; or leave the full batch, and say that the minibatch step must run."""
        assert self.full is not None
        pushed = moved is not None and bool(moved)
        pushes, age = n.pushes + 1 if pushed else n.pushes / 2, n.age
        full = pushes < PATIENCE and self.full.step(step, n, pushed)
        if not full:  # after a short stay, keep away for longer each time
            n.wait = 2 * n.wait + REVIEW if n.steps - n.entered < 2 * REVIEW else 0.0
            n.next_pause = n.steps + n.wait - REVIEW
            n.prior = max(n.prior, prior(self.layout)[0])  # the weights may have begun at zero
            self.begin_again(n)
            return False
        n.steps, n.failures, n.pushes, n.pushed = n.steps + 1, 0.0, pushes, self.full.window.pushed
        if n.age != age and (turns_always(n.age) or self.review_due(n.age)):
            self.minibatch.preconditioner.refresh(self.numbers.new_ones((), dtype=torch.bool))
        self.watch.mark()
        return True

    def begin_again(self, n: DefaultNumbers) -> None:
        """Start the minibatch step afresh, from the weights as they are."""
        if self.full:
            restart(self.full.window, n)
            self.full, self.changed = None, True
        self.minibatch.lead.zero_()
        self.minibatch.path.zero_()
        n.gain = n.prior
        n.age = n.span = n.drift = n.caution = n.height = n.probed_height = 0.0
        n.full_batch = n.paused = n.pushed = n.pushes = 0.0

    def probe(self, step: Step, closure: Evaluation, n: DefaultNumbers) -> None:
        """Measure the curvature along this batch's own step, and from it the loss's height."""
        if not closure.may_probe(self.layout, step.read):
            return
        repeats = n.repeats or closure.repeats(self.layout, step.read)
        if repeats > 0:
            g = step.gradient()
            floor = self.minibatch.floor(self.layout.total(dot(g, g)))
            scaling = Scaling(floor, g.new_full((), newest_share(n.age + 1)))
            p = self.minibatch.preconditioner.apply(g, scaling)[0]
            del g
            p, v = step.probe(p.mul_(-PROBE_LENGTH * max(n.gain, n.prior)))
            pp, pv, slope = step.read(dot(p, p), dot(p, v), dot(p, step.gradient()))
            if pv:
                n.curvature, n.probed_height = pv / pp, slope**2 / abs(pv)
            n.lost_probes += bool(slope) and not pv
        n.repeats = repeats

    def recover(self, step: Step, n: DefaultNumbers) -> None:
        """If the NaNs go on, walk back the way that the weights came, in doubling strides.

        The walk is bounded, so that little is lost if it is the data that is at fault.
        """
        if self.full and n.failures > PATIENCE:
            self.full.retreat(step, n)
            self.watch.mark()
        elif not self.full and n.failures > PATIENCE and 2**n.retries <= REVIEW:
            step.move(self.minibatch.way_back(n).mul_(2**n.retries))
            n.retries += 1
            n.gain = max(n.gain / 2, n.prior / REVIEW)

    def write(self, n: DefaultNumbers) -> None:
        n.store(self.numbers)
        self.note(n)


def turns_always(age: float) -> bool:
    """Up to the second regular review. Until then, each step changes the leading directions."""
    return age <= 2 * REVIEW


def largest(rates: list[Any], like: Tensor) -> Tensor:
    """The largest lr, on the device, without reading any that is there already."""
    plain = like.new_full((), max((r for r in rates if not isinstance(r, Tensor)), default=0.0))
    tensors = [rate.to(like).reshape(()) for rate in rates if isinstance(rate, Tensor)]
    return torch.stack([plain, *tensors]).max() if tensors else plain
