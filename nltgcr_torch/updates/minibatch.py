"""The minibatch rule. With a Hessian-vector product it is the window update.

A gradient goes one way: precondition, correct, adapt, average. The arithmetic neither reads from
the device nor branches on a value, so a CUDA graph can replay it. A parameter that takes no step,
because it has no gradient or the step is not finite, goes through the same kernels to no effect.

No state changes before the closure's second call, so a closure that fails there costs nothing.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets, is_safely_finite
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.buckets.state import CLOCKS, SCALAR_KEYS, Scalars, minimum_keys, pair_keys
from nltgcr_torch.buckets.workspace import Workspace
from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.core import averaging, step_size
from nltgcr_torch.core.basis import Phase, follow_eigenvectors
from nltgcr_torch.core.preconditioner import MIN_UPDATE_SCALE, Statistics
from nltgcr_torch.updates import window
from nltgcr_torch.updates.adaptation import Adaptation
from nltgcr_torch.updates.tally import Tally
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.precision import own_arithmetic
from nltgcr_torch.utils.tensors import multiply_by_mask, nonzero_mask


def keep_window(buckets: Buckets, m: int) -> None:
    """Make the state hold m pairs of the window update. With zero, it holds none."""
    buckets.storage.keep_window(pair_keys(m), minimum_keys(m))


def return_to_rest(buckets: Buckets) -> None:
    """Lower each step size to its resting value, if it is above that."""
    for table in buckets.state.scalars:
        Scalars(*table.unbind()).log_step_scale.clamp_max_(0)


def minibatch_step(
    buckets: Buckets,
    space: Workspace,
    closure: Evaluation | None,
    paused: bool,
    tally: Tally,
    messages: Messages,
) -> Tensor:
    """Take a step from the gradient in the workspace. Return a flag that it was finite.

    Args:
        closure: What to call again for the window update, or None for the one-gradient update.
        paused: If so, the weights stay, and later steps pay this one out of the offset.
    """
    phase = buckets.phase()

    def run(name: str, function: Callable[[], Any], after: str | None = None) -> Any:
        """Call a part of the arithmetic, or replay it."""

        def call() -> Any:
            with own_arithmetic(buckets.layout.is_plain):
                return function()

        if not buckets.replays:
            return call()
        return space.graphs.run((name, kind), call, messages, after and (after, kind))

    kind = (phase, paused, space.scale is None, space.veto is None, buckets.options.kind)
    if closure is None:
        finite = run("step", lambda: MinibatchUpdate(buckets, space, phase).take(tally, paused))
    else:
        update = run("before", lambda: MinibatchUpdate(buckets, space, phase).prepare_probe())
        length = buckets.settings.probe_length
        closure.hessian_product(buckets, space.direction, length, space.gradient, space.product)
        if space.veto is not None:
            space.set_veto(closure.veto(space.veto))
        finite = run("after", lambda: update.take_corrected(tally, paused), after="before")
    if not paused:
        buckets.apply(space.direction, finite)
    return finite


class MinibatchUpdate:
    """The arithmetic of one step. Call `take`, or `prepare_probe` and then `take_corrected`.

    Each tensor attribute is a vector over the parameters, or a single value for all of them. The
    last method sets no attribute, as a graph may have made this object for many steps.

    Attributes:
        immediate: −lr (1 − β), the multiple of the direction by which the weights move at once.
            Other scalings take it along, which spares a pass over the model.
    """

    def __init__(self, buckets: Buckets, space: Workspace, phase: Phase) -> None:
        # A graph keeps this object, and they keep the graph. A cycle would hold on to their memory.
        self.buckets: Buckets = weakref.proxy(buckets)
        self.space: Workspace = weakref.proxy(space)
        self.phase = phase
        self.layout = buckets.layout
        self.state = buckets.state
        self.settings = buckets.settings
        # If all parameters have the same counts, as is usual, one EMA weight saves kernels.
        self.shared = slice(0, 1) if buckets.in_lockstep() else slice(None)

        if space.has_window:
            space.direction.copy_(space.gradient)
        self.gradient = buckets.gradient(space.direction, space.scale, space.veto)

        self.stored = self.state.read_scalars()
        clocks = self.stored[:CLOCKS] + 1
        self.scalars = Scalars(*clocks.unbind(), *self.stored[CLOCKS:].unbind())
        weights = averaging.newest_weight(clocks[1:], self.settings)
        self.newest, self.average_weights = weights.unbind()
        self.adaptation = Adaptation(self.buckets, self.scalars, space.direction)
        self.lr, self.momentum = buckets.options.lr, buckets.options.momentum
        self.immediate = self.lr * (self.momentum - 1)
        self.statistics: list[list[Statistics]] = []  # for each bucket

    def take(self, tally: Tally, paused: bool) -> Tensor:
        """Compute the one-gradient update, in which d = u. Return a flag that it is finite."""
        self._precondition(self.adaptation.step_sizes * self.immediate)
        self._finish(self.gradient.finite, paused)
        tally.count(self.gradient.finite, None, self.phase.is_masked)
        return self.gradient.finite

    def prepare_probe(self) -> "MinibatchUpdate":
        """Compute u, along which the closure is to be called again."""
        self._precondition(self.adaptation.step_sizes)
        return self

    def take_corrected(self, tally: Tally, paused: bool) -> Tensor:
        """Compute the window update from the probe's result. Return a flag that it is finite."""
        finite, iteration = self._correct()
        self._finish(finite, paused)
        tally.count(finite, iteration, self.phase.is_masked)
        return finite

    def _ema_weights(self, taken: Tensor) -> Tensor:
        return self.newest[self.shared].clamp_min(self.settings.min_ema_weight).mul_(taken)

    def _precondition(self, factors: Tensor) -> None:
        """Turn the gradient g into factors · M g, in place. M g has an RMS of about 1."""
        settings = self.settings
        scalars = self.scalars
        ema_weights = self._ema_weights(self.buckets.active_mask)
        scale_weights = self.newest.clamp_min(settings.min_scale_weight)
        floors = scalars.peak_scale * settings.scale_floor
        factors = factors * self._shares()
        is_diagonal = self.adaptation.is_clamped + scalars.is_saturated

        update_scales = []
        for index, bucket in enumerate(self.layout.buckets):
            preconditioner = self.state.preconditioners[index]
            select = bucket.select
            with self.space.direction.whole(index) as (flat, parts):
                # Masked weights and unused rows stay still, and so does all in a step with NaNs.
                moves = nonzero_mask(flat, self.gradient.finite)
                statistics, mean_square = preconditioner.learn(
                    parts,
                    select(self.gradient.squared_norms),
                    select(ema_weights),
                    self.phase.sketches,
                    select(is_diagonal),
                )
                update_scale = select(scalars.update_scale).lerp(mean_square, select(scale_weights))
                scale = torch.maximum(update_scale, mean_square / settings.max_update_rms**2)
                scale = scale.add_(select(floors)).clamp_min_(MIN_UPDATE_SCALE)
                preconditioner.finish(parts, statistics, scale.rsqrt_().mul_(select(factors)))
                multiply_by_mask(flat, moves)
            self.statistics.append(statistics)
            update_scales.append(update_scale)
        scalars.update_scale = self.layout.join(update_scales)

    def _shares(self) -> Tensor | float:
        """Return the share of the step size that each parameter takes."""
        limits = self.buckets.limits
        if not limits.has_shares:
            return 1.0
        effects = (self.gradient.squared_norms * self.layout.whole_sizes).sqrt_()
        shares = step_size.vector_shares(effects, limits.is_matrix, self.settings)
        return torch.maximum(shares, limits.min_share)

    def _correct(self) -> tuple[Tensor, window.Iteration]:
        """Turn u into `immediate` · d, in place. Return a flag that the probe was finite too."""
        buckets, space, settings = self.buckets, self.space, self.settings
        scale = self.gradient.scale
        g = buckets.for_descent(space.gradient, scale)
        u = space.direction
        scale = self.layout.like.new_ones(()) if scale is None else scale
        v = buckets.for_descent(space.product, scale / settings.probe_length, step=u)
        finite = self.gradient.finite & is_safely_finite(v.squared_norms(space.veto).sum())
        v.zero_unless_(finite)

        step_sizes = self.adaptation.step_sizes
        active = buckets.active_mask.expand_as(step_sizes)
        step_scale = self.adaptation.step_scale.dot(active) / active.sum()
        step_length = step_sizes.square().dot(self.layout.whole_sizes * active).sqrt_()
        u_squared = u.squared_norms()

        storage = buckets.storage
        m = len(storage.window_numbers[0])
        minima = storage.window_numbers[0][:, 0].to(self.layout.like, copy=True)
        pairs = [window.Pair(storage.row(i), storage.row(m + i), minima[i]) for i in range(m)]
        lengths = window.Lengths(u_squared.sum(), step_scale, step_length)
        iteration = window.iterate(pairs, g, u, v, lengths, finite, settings)
        for table in storage.window_numbers:
            table.copy_(minima.unsqueeze(1))

        # The sharpness term w = γ M v / 10 makes the step follow the gradient at the probe, as in
        # sharpness-aware minimisation. Each tensor's w is at most as long as its u.
        self._precondition_again(v)
        longest = (u_squared / v.squared_norms()).sqrt_().nan_to_num_(0.0)
        immediate = self.immediate * buckets.active_mask * finite
        u.mul_(immediate * iteration.shortening)
        u.addcmul_(v, longest.clamp_max_(settings.sharpness).mul_(immediate))
        return finite, iteration

    def _precondition_again(self, vector: Vector) -> None:
        """Multiply a vector by γ M, in place."""
        for index, preconditioner in enumerate(self.state.preconditioners):
            with vector.whole(index) as (flat, parts):
                moves = nonzero_mask(flat)
                preconditioner.repeat(parts, self.statistics[index])
                multiply_by_mask(flat, moves)

    def _finish(self, finite: Tensor, paused: bool) -> None:
        """Store what was learned, and turn `immediate` · d into the weights' change, in place."""
        scalars = replace(self.scalars)
        change = self.space.direction
        taken = self.buckets.active_mask * finite
        is_taken = taken.bool()
        self._store_preconditioners(finite, taken)

        # A weight may have left the range in which the loss is defined. Skipping alone would stay.
        failed = self.buckets.active_mask - taken
        skipped_in_a_row = (scalars.skipped_in_a_row + failed).masked_fill_(is_taken, 0)
        retreats = (skipped_in_a_row == self.settings.patience + 1) & (scalars.step > 1)
        retreats &= failed.bool()

        drops_offset = scalars.just_turned.bool() & is_taken
        to_direction = self.immediate.reciprocal().nan_to_num_(0.0, 0.0, 0.0)  # `lr` may be zero
        adaptation = self.adaptation
        adaptation.adapt(scalars, *adaptation.inner_products(change, to_direction, taken, retreats))
        self.buckets.add_decay(change, adaptation.step_sizes * taken * self.immediate)
        self.state.offset.addcmul_(change, to_direction, value=-1)
        if not paused:
            self._average(change, taken, drops_offset, retreats)
        self._store_scalars(scalars, is_taken, skipped_in_a_row, retreats)

    def _average(
        self, change: Vector, taken: Tensor, drops_offset: Tensor, retreats: Tensor
    ) -> None:
        """Pay a part of the offset out to the weights, as `core/averaging.py` says.

        After a turn the offset is dropped, or the weights would go on in the wrong direction. That
        is the gradient restart of accelerated methods.
        """
        shared = self.shared
        weights = self.average_weights[shared].clamp_max(1)
        drops_offset, retreats = drops_offset[shared], retreats[shared]
        back = averaging.retreat_share(weights, self.momentum, self.settings)
        paid = torch.where(retreats, -back, weights * taken * self.momentum * ~drops_offset)
        change.addcmul_(self.state.offset, paid * self.lr)
        self.state.offset.mul_(torch.where(drops_offset | retreats, 0, 1 - weights * taken))

    def _store_preconditioners(self, finite: Tensor, taken: Tensor) -> None:
        """Store the EMAs. Also update the sketches and the bases, as far as that is due."""
        weights = self._ema_weights(taken).expand_as(self.newest) if self.phase.sketches else None
        for index, bucket in enumerate(self.layout.buckets):
            preconditioner, statistics = self.state.preconditioners[index], self.statistics[index]
            preconditioner.store(statistics, finite)
            if weights is not None:
                own = (bucket.select(weights), bucket.select(self.scalars.ema_step))
                follow_eigenvectors(preconditioner, statistics, *own, self.phase)

    def _store_scalars(
        self, scalars: Scalars, is_taken: Tensor, skipped_in_a_row: Tensor, retreats: Tensor
    ) -> None:
        has_started_up = scalars.ema_step > self.settings.start_up_steps
        scalars.peak_scale = scalars.peak_scale.maximum(scalars.update_scale * has_started_up)
        table = torch.stack([getattr(scalars, key) for key in SCALAR_KEYS])
        table = torch.where(is_taken, table, self.stored)

        new = Scalars(*table.unbind())
        new.skipped_in_a_row.copy_(skipped_in_a_row)
        new.log_step_scale.copy_(self.adaptation.cut(new.log_step_scale, retreats))
        self.state.write_scalars(table)
