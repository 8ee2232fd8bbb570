"""The update on a full batch: nlTGCR on a conjugate window, at one gradient a step.

The last step s serves as the finite difference, since the change y of the gradient over it is
about Hs. The pair joins the window, and the next step minimises the quadratic model of the loss
that the window gives. Each step is only a trial until the next gradient has been seen.

Now and then a *check* puts the weights at the last accepted point, to see its gradient again.

A Hessian is symmetric, so two steps must have s₁·y₂ = s₂·y₁. Their *asymmetry* shows how far the
model is from the truth, with no loss value. It stays high if the gradient is clipped or the loss
has kinks. The trust region is then cautious, and in the end this update gives up.
"""

import itertools
import math
from enum import Enum, auto
from types import SimpleNamespace

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets, clip_factor
from nltgcr_torch.buckets.controls import resting_step_size
from nltgcr_torch.buckets.state import Run, Search, minimum_keys, pair_keys
from nltgcr_torch.core.averaging import newest_weight
from nltgcr_torch.core.window import Window
from nltgcr_torch.updates.flat_step import FlatStep, NotFinite
from nltgcr_torch.updates.full_batch import trust_region
from nltgcr_torch.updates.full_batch.detection import (
    MAYBE_ROUNDING,
    relative_change,
    repeat_tolerance,
)
from nltgcr_torch.updates.full_batch.direction import conjugate_direction
from nltgcr_torch.updates.full_batch.preconditioner import FlatPreconditioner
from nltgcr_torch.utils.precision import without_tf32
from nltgcr_torch.utils.tensors import dot

PATIENCE = 3  # failed steps, NaNs or changes from outside that may be chance; one more is acted on
SAME_LOSS = 0.01  # a loss that changes more over a check, relative to itself, is a running total
CHECK_INTERVAL = 100  # steps between routine checks, each of which costs a gradient
LASTING_BATCH = 100  # a batch that lasts this many steps is worth this update, even if it changes
ALARM_GROWTH = 2.0  # after a false alarm, the gradient must grow this much more to raise the next
NEW_LOSS_GROWTH = 10.0  # a gradient that grows this much belongs to another loss
NEAR_ROUNDING = 10  # rounding errors of the largest gradient; one that is smaller says little
SAME_WEIGHTS = 4  # rounding errors by which their norm may change between steps, as under SAM
MISFIT_WEIGHT = 1 / 30  # of a step in the asymmetry's EMA; slow, as no run starts out quadratic
MAX_MISFIT = 0.3  # of that EMA: smooth losses soon fall below this, and bounded gradients do not
DOUBTFUL_MISFIT = 0.1  # with more, unnoticed changes of the batch may be the cause
LONG_CHECK = 10  # steps that a batch must then outlast; few loops repeat a minibatch more often
SHORT_STEP = 0.1  # of the first; a kink soon makes the steps this short, and they stay asymmetric
CLIPPED = 0.5  # a gradient that stays above this fraction of the largest may be bounded by clipping
CONVERGING = 1e-3  # a gradient under this fraction of the largest proves the model useful anyway


class Outcome(Enum):
    """How a call of the full-batch update ended."""

    TAKEN = auto()
    SKIPPED = auto()  # for a NaN or an infinity
    BATCH_CHANGED = auto()  # nothing was done, and a minibatch update must take over
    WEIGHTS_CHANGED = auto()  # the same, because other code keeps changing them
    MODEL_FAILED = auto()  # the same, from the point that this call has accepted


def keep_window(buckets: Buckets, run: Run) -> None:
    """Make the state hold the last accepted point, its gradient, m pairs, and room for the next.

    If parameters have joined or been resized, or m has changed, the search begins afresh.
    """
    options = buckets.groups[0]
    keys = [*pair_keys(options["m"] + 1), "last_point", "last_gradient"]
    # A distributed checkpoint must have all keys of a fresh optimizer with the same options.
    unused = minimum_keys(options["m"]) if options["window"] and not options["full_batch"] else []
    if not buckets.storage.keep_window(keys, unused):
        run.restarts += run.search.pairs > 0
        run.search = Search(batch_started=run.steps)


def full_batch_step(step: FlatStep, run: Run) -> Outcome:
    """Judge the last step, and take the next."""
    with step.window_rows() as rows:
        update = FullBatchUpdate(step, rows, run)
        try:
            outcome = update.iterate()
            run.search.skipped_in_a_row = 0
        except NotFinite:
            outcome = Outcome.SKIPPED
            run.search.skipped_in_a_row += 1
            if run.search.skipped_in_a_row <= PATIENCE:
                return outcome
            update.retreat()
        finally:
            update.drop_oldest_pair()
    run.search.weights_norm = weights_norm(step)
    return outcome


def weights_norm(step: FlatStep) -> float:
    """Return the norm of the weights, which shows if other code changes them between steps."""
    x = step.weights()
    return step.sum_over_shards(dot(x, x)).sqrt().item()


def is_modified(norm: float, search: Search, step: FlatStep) -> bool:
    """Return whether weights of this norm are not those that the last step left."""
    # The entries' errors add up as a random walk, and the sum has an error of its own.
    rounding = step.rounding / math.sqrt(step.whole_size) + torch.finfo(step.layout.like.dtype).eps
    is_known = search.weights_norm > 0
    return is_known and abs(norm - search.weights_norm) > SAME_WEIGHTS * rounding * norm


class FullBatchUpdate:
    """One call of the update. `run.search` holds its numbers between calls.

    Args:
        rows: Those of `keep_window`.
    """

    def __init__(self, step: FlatStep, rows: Tensor, run: Run) -> None:
        self.step = step
        self.run = run
        self.search = run.search
        self.settings = step.buckets.settings
        self.preconditioner = FlatPreconditioner(step)
        self.is_guess = step.options["full_batch"] is None
        directions, products = rows[:-2].chunk(2)
        self.window = Window(
            directions, products, self.search.pairs, conjugate=True, total=step.sum_over_shards
        )
        self.last_point, self.last_gradient = rows[-2:]

        # The length of a step for which no curvature is known.
        members = step.buckets.active_members()
        sizes = [resting_step_size(each.entry, step.groups[each.group_index]) for each in members]
        self.first_radius = min(sizes) * math.sqrt(step.whole_size)

    def drop_oldest_pair(self) -> None:
        """Make room for the next pair, if the window is full."""
        if len(self.window) == self.window.capacity:
            for rows in (self.window.p, self.window.v):
                for older, newer in itertools.pairwise(rows):
                    older.copy_(newer)
        self.search.pairs = min(len(self.window), self.window.capacity - 1)
        for rows in (self.window.p, self.window.v):  # it may hold the NaNs of a skipped step
            rows[self.search.pairs].zero_()

    def iterate(self) -> Outcome:
        """Judge the last step, and take the next.

        Raises:
            NotFinite: If the gradient or the loss is not finite.
        """
        search = self.search
        g = self.step.gradient()
        s = self.window.p[search.pairs]  # the window's spare row
        y = self.window.v[search.pairs]
        dots = self._measure(g, s, y)
        modified = is_modified(math.sqrt(dots.xx), search, self.step)
        updates = search.external_updates
        search.external_updates = updates + 1 if modified else updates / 2
        if search.external_updates >= PATIENCE and self.is_guess:  # a clamp breaks the model
            return Outcome.WEIGHTS_CHANGED
        if modified or search.radius == 0:
            search.radius = max(search.radius, self.first_radius)

        if not search.checking:
            search.checking = self._judge_trial(g, s, y, dots, modified)
        elif modified or self._gradient_repeats(dots):
            search.checking = not modified and self.run.steps < search.long_check_ends
            self._accept_point(g, dots)
        elif self.run.steps - search.batch_started >= LASTING_BATCH or not self.is_guess:
            self._begin_new_batch(g, dots)
        else:
            return Outcome.BATCH_CHANGED

        if search.checking:
            search.noise_evidence = 0
        elif self._model_has_failed():
            return Outcome.MODEL_FAILED
        else:
            self._move(scratch=g, dots=dots)
        return Outcome.TAKEN

    def _model_has_failed(self) -> bool:
        """Return whether to give up here. A batch that the user calls full gets a longer trial."""
        search = self.search
        has_lasted = self.run.steps - search.batch_started >= LASTING_BATCH
        may_give_up = search.retries == 0 and (self.is_guess or has_lasted)
        return may_give_up and search.misfit > MAX_MISFIT

    def _measure(self, g: Tensor, s: Tensor, y: Tensor) -> SimpleNamespace:
        """Fill in the last step s and the gradient's change y, and read their inner products."""
        step = self.step
        step.weights(out=s)
        squared_weights = dot(s, s)
        if self.search.has_last_point:
            step.zero_still(s.sub_(self.last_point))
        else:
            s.zero_()
        step.zero_still(torch.sub(g, self.last_gradient, out=y))
        newest = self.search.pairs - 1
        dots = step.read(
            xx=squared_weights,
            py=dot(self.window.p[newest], y) if newest >= 0 else None,
            vs=dot(self.window.v[newest], s) if newest >= 0 else None,
            gg=dot(g, g),
            ss=dot(s, s),
            sy=dot(s, y),
            sg=dot(s, g),
            yy=dot(y, y),
            loss=step.loss_term(),
        )
        dots.slope_before = dots.sg - dots.sy
        # Of a very short step the weights hold only a few entries, and those may lead uphill.
        if dots.slope_before > 0 and dots.ss < self.step.rounding**2 * dots.xx:
            dots.ss = 0.0  # it counts as lost in rounding, and so does not shrink the radius
            dots.sy = 0.0
        dots.asymmetry = None
        if dots.py is not None and dots.sy > 0:  # the stored pair has p·v = 1
            dots.asymmetry = min(1.0, abs(dots.py - dots.vs) / math.sqrt(dots.sy))
        if dots.ss > 0 and step.closure and step.closure.is_exact:
            y.copy_(step.hessian_product(s))  # exactly, and at the new point
            dots.sy = step.read(sy=dot(s, y)).sy
        return dots

    def _judge_trial(
        self, g: Tensor, s: Tensor, y: Tensor, dots: SimpleNamespace, modified: bool
    ) -> bool:
        """Accept the new point or go back, and update the window. Return whether to check next."""
        search = self.search
        batch_steps = self.run.steps - search.batch_started
        last_length = search.step_size * math.sqrt(self.step.whole_size)
        if dots.ss > 0:
            search.step_size = math.sqrt(dots.ss / self.step.whole_size)
            search.step_change = math.sqrt(min(dots.yy, dots.gg))
            self.run.curvature = dots.sy / dots.ss

        length = 0.0 if modified else math.sqrt(dots.ss)
        trial = trust_region.Trial(length, dots.slope_before, dots.sg, dots.loss, dots.asymmetry)
        if length > 0:
            trust_region.note_asymmetry(trial, search)
        if length > 0 and dots.asymmetry is not None:
            is_converging = dots.gg < CONVERGING**2 * search.peak_grad_squared
            # Over long steps a smooth loss is not quadratic either. The trust region sees to that.
            is_long = max(length, last_length) > SHORT_STEP * self.first_radius
            may_be_clipped = dots.gg > CLIPPED**2 * search.peak_grad_squared
            misfit = 0.0 if is_converging or (is_long and not may_be_clipped) else dots.asymmetry
            search.misfit += MISFIT_WEIGHT * (misfit - search.misfit)
        # When a repeated minibatch gives way to the next, the gradient jumps.
        watching = self.is_guess and batch_steps < LASTING_BATCH and length > 0
        alarm = watching and self._has_grown(dots, search.suspect_growth)
        if alarm:
            search.suspect_growth *= ALARM_GROWTH

        acceptable = trust_region.is_acceptable(trial, search)
        if not acceptable:
            trust_region.reject(trial, search)
        if alarm or not acceptable:
            self.step.set_weights(self.last_point)
        else:
            near_rounding = dots.gg < self._rounding(NEAR_ROUNDING)
            trust_region.accept(trial, search, near_rounding)
            if self._has_grown(dots, NEW_LOSS_GROWTH):
                search.radius = max(search.radius, self.first_radius)
                dots.ss = 0.0
                dots.sy = 0.0
            self._accept_point(g, dots)

        if dots.sy > 0:
            self.window.push(s, y, math.sqrt(dots.sy))
        else:
            self._restart_window()

        no_curvature = dots.ss > 0 and not dots.sy > 0
        rms_above_one = dots.ss > self.step.whole_size
        if not acceptable or no_curvature or rms_above_one:
            search.noise_evidence += 1
        is_due = (batch_steps + 1) % CHECK_INTERVAL == 0
        if watching and search.misfit > DOUBTFUL_MISFIT and not search.long_check_ends:
            search.long_check_ends = self.run.steps + LONG_CHECK
            is_due = True
        return alarm or search.noise_evidence > PATIENCE or (is_due and self.is_guess)

    def _has_grown(self, dots: SimpleNamespace, factor: float) -> bool:
        """Return whether the gradient's norm is more than `factor` times that at the last point."""
        limit = factor**2 * self.search.last_grad_squared + self._rounding(MAYBE_ROUNDING)
        return self.search.has_last_point and dots.gg > limit

    def _gradient_repeats(self, dots: SimpleNamespace) -> bool:
        """Return whether a check has found the same gradient as before."""
        search = self.search
        self.run.residual_check = relative_change(math.sqrt(dots.yy), search.step_change)
        if dots.loss is not None:
            tolerance = SAME_LOSS * abs(search.loss)
            search.loss_repeats = abs(dots.loss - search.loss) <= tolerance
        tolerance = repeat_tolerance(self.step.layout.params)
        return dots.yy <= tolerance**2 * dots.gg + self._rounding(MAYBE_ROUNDING)

    def _rounding(self, units: float) -> float:
        """Return the g·g of a gradient that is this many rounding errors of the largest."""
        return (units * torch.finfo(self.last_point.dtype).eps) ** 2 * self.search.peak_grad_squared

    def _begin_new_batch(self, g: Tensor, dots: SimpleNamespace) -> None:
        """Go on with another batch. If it is only guessed to be full, it is checked first."""
        search = self.search
        search.batch_started = self.run.steps
        search.radius = max(search.radius, self.first_radius)
        search.checking = self.is_guess
        search.suspect_growth = 1.0
        search.loss_repeats = True
        trust_region.note_loss(dots.loss, search)
        self._restart_window()
        self._accept_point(g, dots)

    def _restart_window(self) -> None:
        if len(self.window):
            self.run.restarts += 1
        self.window.restart()

    def _accept_point(self, g: Tensor, dots: SimpleNamespace) -> None:
        """Make this the last accepted point, and add its gradient to the preconditioner."""
        search = self.search
        self.step.weights(out=self.last_point)
        self.last_gradient.copy_(g)

        clip = clip_factor(math.sqrt(dots.gg), self.step.options["max_grad_norm"])
        weight = 1.0
        if search.has_last_point:
            newest = newest_weight(self.run.steps + 1, self.settings)
            weight = max(self.settings.min_ema_weight, newest)
        search.mean_grad_squared += weight * (clip**2 * dots.gg - search.mean_grad_squared)
        search.peak_grad_squared = max(search.peak_grad_squared, dots.gg)
        search.last_grad_squared = dots.gg
        search.has_last_point = True
        with without_tf32():
            self.preconditioner.update(g.mul_(clip))

    def _move(self, scratch: Tensor, dots: SimpleNamespace) -> None:
        """Step from the last accepted point, within the trust region."""

        def load_gradient(out: Tensor) -> Tensor:
            return out.copy_(self.last_gradient)

        def precondition(vector: Tensor) -> Tensor:
            return self.preconditioner.apply(vector, self.search.mean_grad_squared)

        with without_tf32():
            uphill = conjugate_direction(self.window, scratch, load_gradient, precondition)
        self.step.zero_still(uphill)
        lr = self.step.largest_lr()
        length = lr * self.step.sum_over_shards(dot(uphill, uphill)).sqrt()

        unit_rms = math.sqrt(self.step.whole_size)
        radius = trust_region.bounded_radius(self.search, math.sqrt(dots.xx), self.first_radius)
        radius = min(radius, self.step.longest_step, self._cap() * unit_rms)
        if len(self.window):
            # Beyond the model's minimum the loss only rises, so lr counts as at most 1.
            scale = (radius / length).clamp_max(1 / max(1, lr))
        else:
            # No curvature gives a length. It stops at an RMS of 1, as the loss may be unbounded.
            # `lr` does not multiply the doubling, or a low one would shorten each step further.
            doubled = 2 * math.sqrt(dots.ss) or min(1, lr) * radius
            scale = min(radius, min(1, lr) * unit_rms, doubled) / length
            scale = scale.clamp_max(self._no_steeper_than_last(uphill, dots) / lr)
        step_size = (scale * length / (lr * unit_rms)).nan_to_num_(0.0, 0.0, 0.0)
        self.step.move(uphill.mul_(-scale).nan_to_num_(0.0, 0.0, 0.0), decay_rate=step_size)

    def _no_steeper_than_last(self, uphill: Tensor, dots: SimpleNamespace) -> Tensor | float:
        """Return the factor on a direction at which it promises a few times the last step's gain.

        A length that was safe along a flat valley is not safe across it, and after a restart of
        the window the direction may turn that way.
        """
        last_gain = -min(dots.slope_before, dots.sg)
        if dots.ss == 0 or last_gain <= 0:
            return math.inf
        slope = self.step.sum_over_shards(dot(uphill, self.last_gradient))
        return trust_region.GROWTH * last_gain / slope.abs()

    def _cap(self) -> float:
        """Return the lowest `max_step_size` of any group."""
        return min(group["max_step_size"] or math.inf for group in self.step.groups)

    def retreat(self) -> None:
        """Go back to the last accepted point, from one where the loss is not defined."""
        if not self.search.has_last_point:
            return
        s = self.step.weights().sub_(self.last_point)
        length = self.step.sum_over_shards(dot(s, s)).sqrt().item()
        self.search.radius = length / trust_region.GROWTH or self.search.radius
        self.step.set_weights(self.last_point)
        self.search.checking = True
