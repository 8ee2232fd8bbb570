"""Algorithm 2 of the paper as an optimizer, for F = the gradient and J = the Hessian.

A step runs lines 8 to 17 at the current point, and then lines 6 and 7, so that each step uses one
batch. docs/algorithms.md sets the lines beside this code.
"""

import math
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets, clip_factor
from nltgcr_torch.buckets.state import Run, pair_keys
from nltgcr_torch.closure.evaluation import Evaluation, as_scalar
from nltgcr_torch.closure.exact import FINITE_DIFFERENCE
from nltgcr_torch.core.window import Window
from nltgcr_torch.updates.flat_step import FlatStep, NotFinite
from nltgcr_torch.updates.paper.normalization import normalize
from nltgcr_torch.utils.tensors import dot

NOT_REPEATED = (
    "NLTGCR.paper called its closure twice at the same weights, and got another {what}. Likely the "
    "closure {cause}. Its finite differences mean nothing."
)
CAUSES = {
    "gradient": "draws its own batch, uses a generator of its own, or carries a hidden state",
    "loss": "returns a running total, not this batch's loss",
}

# This method's steps have no size in Adam's units, so it decays weights as AdamW's default does.
DECAY_RATE = 1e-3
ROUNDING = 0.01  # the relative change of a gradient at one point that does not yet count as noise
LONG_DIFFERENCE = 0.02  # relative to ‖x‖: long enough to outweigh the rounding of 16-bit arithmetic
AUTHORS_EPSILON = 0.1  # with the normalisation, they difference with ε = 0.1 ‖F‖ / ‖x‖
ARMIJO = 1e-4  # the fraction of the predicted decrease that the line search asks for
BACKTRACKS = 20
SUSPECT_CHANGE = 0.05  # a short difference that changes the gradient more may span two batches
MAX_ERROR = 0.1  # in v, once nearly dependent directions have magnified the products' error
# How far rounding lets the norm of a clipped gradient vary: over a difference, and over a step.
SAME_OVER_DIFFERENCE = 1e-2
SAME_OVER_STEP = 1e-5


@dataclass
class Pair:
    """A direction p, the product v = Jp, and their inner products once they are on the host."""

    p: Tensor
    v: Tensor
    pp: float = 0.0
    vv: float = 0.0
    vr: float = 0.0
    error: float = 1.0  # of v against Jp, in units of one product's error


@dataclass
class Proposal:
    """An update, before momentum and the line search."""

    update: Tensor
    step_size: float  # the factor on the residual
    length_bound: float  # at least the update's norm


def keep_window(buckets: Buckets, run: Run) -> None:
    """Make the state hold the window. It restarts if parameters have joined, or m has changed."""
    keys = pair_keys(buckets.groups[0]["m"])
    entries = [member.entry for member in buckets.layout.members]
    if any(group["momentum"] for group in buckets.groups) or "velocity" in entries[0]:
        keys.append("velocity")
    if not buckets.storage.keep_window(keys):
        run.restarts += run.paper.pushed > 0
        run.paper.pushed = 0


def paper_step(buckets: Buckets, closure: Evaluation, run: Run) -> bool:
    """Take one step. Return False if it was skipped, for a NaN or an infinity."""
    if closure.ranks.is_joining:
        raise RuntimeError(
            "NLTGCR.paper needs all ranks to agree on each step, which DDP's join prevents. Give "
            "each rank as many batches, or use NLTGCR(params)."
        )
    step = FlatStep(buckets, closure)
    with step.window_rows() as rows:
        iteration = PaperStep(step, rows, run)
        try:
            iteration.iterate(closure)
        except NotFinite:
            return False
    run.paper.pushed = iteration.window.pushed
    return True


class PaperStep:
    """One step.

    Args:
        rows: The window's directions, then their products, and then perhaps the velocity.
    """

    def __init__(self, step: FlatStep, rows: Tensor, run: Run) -> None:
        self.step = step
        self.options = step.options
        self.run = run
        self.record = run.paper
        m = self.options["m"]
        self.window = Window(
            rows[:m], rows[m : 2 * m], run.paper.pushed, total=step.sum_over_shards
        )
        self.velocity = rows[-1] if len(rows) > 2 * m else None

    def _restart(self) -> None:
        if len(self.window):
            self.run.restarts += 1
        self.window.restart()

    def iterate(self, closure: Evaluation) -> None:
        """Take the step. Nothing is changed until every value is known to be finite.

        Raises:
            NotFinite: If the loss, a gradient or the step is not finite.
        """
        step = self.step
        options = self.options
        g = step.gradient()

        # Lines 8 to 11: the residual r = −F(x), the direction p = r, and v = Jp.
        long_difference = self._needs_long_difference(closure)
        if options["normalize"]:
            r, raw = self._normalized_pair(g)
        else:
            r, raw = self._plain_pair(g, long_difference)

        # Lines 12 to 16: orthogonalise the pair against the window.
        new = Pair(*self.window.orthogonalize(raw.p, raw.v))
        dots = self._measure(g, r, raw, new)
        test_closure = not self.run.closure_tested and raw.vv > SUSPECT_CHANGE**2 * dots.rr
        if test_closure:
            self._warn_unless_repeatable(closure, dots)
        if options["normalize"] and raw.vv < torch.finfo(g.dtype).eps * dots.rr:
            raw.vv = 0.0  # the normalised gradient changed by rounding alone
            new.vv = 0.0

        # Line 6: y = Vᵀr, over the new pair and the stored ones that it does not replace.
        restart = self._must_restart(new)
        y = {slot: dots.y[slot] for slot in range(len(self.window)) if slot != self.window.slot}
        if restart:
            new = raw
            y = {}
        y_new = new.vr / new.vv if new.vv else 0.0
        remainder = dots.rr - y_new * new.vr - sum(value**2 for value in y.values())  # ‖r − Vy‖²
        residual_check = math.sqrt(max(0.0, remainder) / dots.rr) if dots.rr else 0.0

        clipped = not options["normalize"] and self._is_clipped_by_closure(dots.rr, raw)
        fails_check = options["eta"] is not None and residual_check > options["eta"]
        use_gradient_step = clipped or not new.vv or fails_check
        if use_gradient_step:
            proposal = self._gradient_step(r, raw, dots, clipped)
        else:
            proposal = self._window_step(raw, new, y_new, y, dots)
        if proposal.length_bound * step.largest_lr() > step.longest_step:
            raise NotFinite
        update = proposal.update
        if self.velocity is not None:
            update += step.scaled(self.velocity, step.buckets.options.momentum)
        length = self._line_search(g, update) if options["line_search"] else 1.0

        # Line 17: store p / ‖v‖ and v / ‖v‖.
        if restart or use_gradient_step or length == 0:
            self._restart()
        if length != 0 and not use_gradient_step:
            self.window.push(new.p, new.v, math.sqrt(new.vv))

        # Line 7: x ← x + Py.
        if length != 1:
            update.mul_(length)
        if self.velocity is not None:
            self.velocity.copy_(update)
        step.move(update, DECAY_RATE)

        self.run.residual_check = residual_check
        self.record.step_size = proposal.step_size * length
        self.run.closure_tested |= test_closure
        self._note_measurements(raw, new, dots, long_difference)

    def _note_measurements(
        self, raw: Pair, new: Pair, dots: SimpleNamespace, long_difference: bool
    ) -> None:
        lost_in_rounding = dots.rr > 0 and raw.vv == 0
        if lost_in_rounding:
            self.run.lost_probes += 1
        self.record.long_difference = long_difference or lost_in_rounding
        self.record.last_residual_squared = dots.rr
        self.record.last_error = new.error
        if raw.vv > 0 and raw.pp > 0:
            self.run.curvature = dots.pv / raw.pp

    def _warn_unless_repeatable(self, closure: Evaluation, dots: SimpleNamespace) -> None:
        """Call the closure again at the same weights, and warn if its answer is another."""
        step = self.step
        change = step.repeat_error()
        first, second = (as_scalar(closure.losses[call], change) for call in (0, -1))
        if first is None or second is None:
            first = second = change.new_zeros(())
        sums = step.read(change=dot(change, change), gap=(second - first).abs(), loss=first.abs())
        if sums.change > ROUNDING**2 * dots.gg:
            what = "gradient"
        elif sums.gap > ROUNDING * sums.loss:
            what = "loss"
        else:
            return
        warnings.warn(NOT_REPEATED.format(what=what, cause=CAUSES[what]), RuntimeWarning, 2)

    def _needs_long_difference(self, closure: Evaluation) -> bool:
        """Return whether the closure computes in 16 bits. Finding out is slow, and so is rare."""
        is_power_of_two = self.run.steps.bit_count() == 1
        recheck = self.run.steps == 0 or is_power_of_two
        if self.record.long_difference:
            return True
        return recheck and closure.uses_reduced_precision(self.step.layout.like)

    def _plain_pair(self, g: Tensor, long_difference: bool) -> tuple[Tensor, Pair]:
        """Return r = −F(x), and a pair whose p is a short multiple of r."""
        x = self.step.weights()
        sums = torch.stack([dot(x, x), dot(g, g), *_count_short_mantissas(g)])
        xx, gg, short, nonzero = self.step.sum_over_shards(sums)
        relative = min(LONG_DIFFERENCE, math.sqrt(self.step.rounding))
        if long_difference:
            relative = LONG_DIFFERENCE
        came_from_autocast = short > nonzero / 2
        length = torch.where(came_from_autocast, LONG_DIFFERENCE, gg.new_full((), relative))
        p = g * (-(1 + xx.sqrt()) * length / gg.sqrt())
        return -g, Pair(p, self._product(p))

    def _normalized_pair(self, g: Tensor) -> tuple[Tensor, Pair]:
        """The same for the authors' F: the gradient, with unit norms along dimension 0."""
        f = normalize(self.step, g)
        x = self.step.weights()
        xx, ff = self.step.sum_over_shards(torch.stack([dot(x, x), dot(f, f)]))
        p = f * (-AUTHORS_EPSILON * (ff / torch.where(xx > 0, xx, 1)).sqrt())
        v = normalize(self.step, g + self._product(p)).sub_(f)
        return -f, Pair(p, v)

    def _product(self, p: Tensor) -> Tensor:
        """Return Jp. A finite difference first rounds p, in place, as the weights can hold it."""
        return self.step.hessian_product(p, rounds=self.options["jvp"] == FINITE_DIFFERENCE)

    def _measure(self, g: Tensor, r: Tensor, raw: Pair, new: Pair) -> SimpleNamespace:
        """Read all inner products at once, and fill in those of both pairs."""
        window = self.window
        dots = self.step.read(
            rr=dot(r, r),
            gg=dot(g, g),
            pv=dot(raw.p, raw.v),
            newest_beta=dot(window.v[window.slot - 1], raw.v),
            raw=torch.stack([dot(raw.p, raw.p), dot(raw.v, raw.v), dot(raw.v, r)]),
            new=torch.stack([dot(new.p, new.p), dot(new.v, new.v), dot(new.v, r)]),
            y=window.project_locally(r),
            stored_pp=torch.linalg.vector_norm(window.stored(window.p), dim=1).square(),
        )
        raw.pp, raw.vv, raw.vr = dots.raw
        new.pp, new.vv, new.vr = dots.new
        if len(window) and new.vv:
            inherited = dots.newest_beta * self.record.last_error
            new.error = math.sqrt((raw.vv + inherited**2) / new.vv)
        return dots

    def _must_restart(self, new: Pair) -> bool:
        """Return whether a restart is due, or the new direction depends on the stored ones."""
        period = self.options["restart_every"]
        is_due = period is not None and self.run.steps % period == 0
        error = new.error * math.sqrt(torch.finfo(new.v.dtype).eps)
        return is_due or error > MAX_ERROR or new.vv == 0

    def _is_clipped_by_closure(self, rr: float, pair: Pair) -> bool:
        """Return whether ‖F‖ is the same here, at x + p and at the last step, so cannot fall."""
        over_difference = abs(pair.vv - 2 * pair.vr)
        over_step = abs(rr - self.record.last_residual_squared)
        return (
            over_difference < SAME_OVER_DIFFERENCE * math.sqrt(pair.vv * rr)
            and over_step < SAME_OVER_STEP * rr
        )

    def _clip(self, dots: SimpleNamespace) -> float:
        if self.options["normalize"]:
            return 1.0
        return clip_factor(math.sqrt(dots.gg), self.options["max_grad_norm"])

    def _gradient_step(
        self, r: Tensor, raw: Pair, dots: SimpleNamespace, clipped: bool
    ) -> Proposal:
        """Return a step along r, for when the window's cannot be used."""
        step_size = min(1.0, math.sqrt(raw.pp / raw.vv)) if clipped else 1.0
        factor = self._clip(dots) * step_size
        return Proposal(r * factor, step_size, factor * math.sqrt(dots.rr))

    def _window_step(
        self, raw: Pair, new: Pair, y_new: float, y: dict[int, float], dots: SimpleNamespace
    ) -> Proposal:
        """Return Py. The new pair is not stored yet, since a line search may still refuse it."""
        clip = self._clip(dots)
        update = new.p * (clip * y_new)
        length_bound = abs(y_new) * math.sqrt(new.pp)
        for slot, coefficient in y.items():
            update.add_(self.window.p[slot], alpha=clip * coefficient)
            length_bound += abs(coefficient) * math.sqrt(dots.stored_pp[slot])
        return Proposal(update, y_new * math.sqrt(raw.pp / dots.rr), clip * length_bound)

    def _line_search(self, g: Tensor, update: Tensor) -> float:
        """Return a multiple of the update that lowers the loss, or 0. It is negative uphill."""
        if self.step.loss_sign() == 0:
            raise ValueError("line_search=True needs one value of maximize for all groups.")
        direction = self.step.scaled(update, self.step.buckets.options.lr)
        loss = self.step.loss_at(None)
        slope = self.step.read(slope=dot(g, direction)).slope
        if slope == 0:
            return 0.0
        length = -1.0 if slope > 0 else 1.0
        for _ in range(BACKTRACKS):
            tried = self.step.loss_at(direction * length)
            if tried <= loss + ARMIJO * length * slope:
                return length
            length /= 2
        return 0.0


def _count_short_mantissas(g: Tensor) -> tuple[Tensor, Tensor]:
    """Count the nonzero entries that end in ten zero bits, as autocast's do, and all nonzero."""
    if g.dtype != torch.float32:
        return g.new_zeros(()), g.new_zeros(())
    nonzero = g.count_nonzero()
    long = (g.view(torch.int32) & 0x3FF).count_nonzero()
    return (nonzero - long).float(), nonzero.float()
