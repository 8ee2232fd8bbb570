"""The minibatch rule. With a Hessian-vector product it is the window update.

A gradient goes one way: precondition, correct, adapt, average. This code neither reads from the
device nor branches on a value. A parameter that takes no step, because it has no gradient or the
step is not finite, goes through the same kernels with a gradient and EMA weights of zero.

No state changes before `finish`, so a closure that fails at its second call costs nothing.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets, Gradient, is_safely_finite
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.buckets.state import CLOCKS, SCALAR_KEYS, Scalars, minimum_keys, pair_keys
from nltgcr_torch.core import averaging, step_size
from nltgcr_torch.core.basis import Phase, follow_eigenvectors
from nltgcr_torch.core.preconditioner import Statistics
from nltgcr_torch.updates import window
from nltgcr_torch.utils.tensors import cast, multiply_by_mask, nonzero_mask

# Gradients whose mean square is below this get shorter steps: float32 cannot square them reliably.
MIN_UPDATE_SCALE = 1e-26
RESTART_STEPS = 5  # of the warm-up after the preconditioner has been restarted


def keep_window(buckets: Buckets, m: int) -> None:
    """Make the state hold m pairs of the window update. With zero, it holds none."""
    buckets.storage.keep_window(pair_keys(m), minimum_keys(m))


def return_to_rest(buckets: Buckets) -> None:
    """Lower each step size to its resting value, if it is above that."""
    for table in buckets.state.scalars:
        Scalars(*table.unbind()).log_step_scale.clamp_max_(0)


class MinibatchUpdate:
    """One step. Call `precondition`, perhaps `correct`, and then `finish`.

    Each tensor attribute is a vector over the parameters, or a single value for all of them.

    Args:
        in_lockstep: Whether all parameters take this step and have the same counts, as is usual.
            The first one's EMA weights then serve for all, which saves kernels.

    Attributes:
        finite: A flag that all that this step has seen so far is finite.
        step_sizes: γ.
    """

    def __init__(
        self, buckets: Buckets, gradient: Gradient, phase: Phase, in_lockstep: bool
    ) -> None:
        self.buckets = buckets
        self.layout = buckets.layout
        self.state = buckets.state
        self.settings = settings = buckets.settings
        self.gradient = gradient
        self.finite = gradient.finite
        self.phase = phase
        self.shared = slice(0, 1) if in_lockstep else slice(None)

        self.stored = self.state.read_scalars()
        clocks = self.stored[:CLOCKS] + 1
        self.scalars = scalars = Scalars(*clocks.unbind(), *self.stored[CLOCKS:].unbind())
        self.newest, self.average_weights = averaging.newest_weight(clocks[1:], settings).unbind()

        self.log_scale = torch.minimum(scalars.log_step_scale, buckets.limits.max_log_scale)
        self.step_scale = self.log_scale.exp()
        # A preconditioner that restarts in mid-run has a random basis, and a whole step would jump.
        warm_up = (scalars.ema_step / RESTART_STEPS).clamp_max_(1)
        self.warm_up = warm_up.masked_fill_(scalars.step <= scalars.ema_step, 1)
        self.step_sizes = buckets.limits.resting * self.step_scale * self.warm_up

        self.is_clamped = scalars.clamp_score.sign()
        self.adapts = buckets.options.adapts * (1 - self.is_clamped)

        pairs = zip(self.state.samples, gradient.vector.flats, strict=True)
        self.sampled_gradient = [sample.of(flat) * sample.weights for sample, flat in pairs]
        self.statistics: list[list[Statistics]] = []  # for each bucket

    @property
    def taken(self) -> Tensor:
        """1 for the parameters that take this step, and 0 for the others."""
        return self.buckets.active_mask * self.finite

    def _ema_weights(self) -> Tensor:
        return self.newest[self.shared].clamp_min(self.settings.min_ema_weight).mul_(self.taken)

    def precondition(self, gradient: Vector) -> Vector:
        """Turn the gradient, or a copy of it, into u = γ M g, in place. M has an RMS of about 1."""
        settings = self.settings
        scalars = self.scalars
        ema_weights = self._ema_weights()
        scale_weights = self.newest.clamp_min(settings.min_scale_weight)
        floors = scalars.peak_scale * settings.scale_floor
        step_sizes = self.step_sizes * self._shares()

        is_diagonal = self.is_clamped + scalars.is_saturated

        update_scales = []
        for index, bucket in enumerate(self.layout.buckets):
            preconditioner = self.state.preconditioners[index]
            select = bucket.select
            with gradient.whole(index) as (flat, parts):
                is_nonzero = nonzero_mask(flat)
                squared_norms = select(self.gradient.squared_norms)
                statistics, mean_square = preconditioner.learn(
                    parts,
                    squared_norms,
                    select(ema_weights),
                    self.phase.sketches,
                    select(is_diagonal),
                )
                update_scale = select(scalars.update_scale).lerp(mean_square, select(scale_weights))
                scale = torch.maximum(update_scale, mean_square / settings.max_update_rms**2)
                scale = scale.add_(select(floors)).clamp_min_(MIN_UPDATE_SCALE)
                preconditioner.finish(parts, statistics, scale.rsqrt_().mul_(select(step_sizes)))
                multiply_by_mask(flat, is_nonzero)  # masked weights and unused rows stay still
            self.statistics.append(statistics)
            update_scales.append(update_scale)
        scalars.update_scale = self.layout.join(update_scales)
        return gradient

    def _shares(self) -> Tensor | float:
        """Return the share of the step size that each parameter takes."""
        limits = self.buckets.limits
        if not limits.has_shares:
            return 1.0
        effects = (self.gradient.squared_norms * self.layout.whole_sizes).sqrt_()
        shares = step_size.vector_shares(effects, limits.is_matrix, self.settings)
        return torch.maximum(shares, limits.min_share)

    def correct(
        self, u: Vector, change: Vector, loss_flag: Tensor | None, agree: Callable[[Tensor], Tensor]
    ) -> tuple[Vector, window.Iteration]:
        """Return the window update's direction.

        Args:
            change: Δ, the change of the loss's gradient over the probe. It is overwritten.
            loss_flag, agree: As for `Buckets.gradient`.
        """
        scale = self.gradient.scale
        scale = self.layout.like.new_ones(()) if scale is None else scale
        v = self.buckets.for_descent(change, scale / self.settings.probe_length, step=u)
        self.finite = self.finite & is_safely_finite(agree(v.squared_norms(loss_flag).sum()))
        v.zero_unless_(self.finite)

        active = self.buckets.active_mask.expand_as(self.step_sizes)
        step_scale = self.step_scale.dot(active) / active.sum()
        step_length = self.step_sizes.square().dot(self.layout.whole_sizes * active).sqrt_()

        storage = self.buckets.storage
        m = len(storage.window_numbers[0])
        minima = storage.window_numbers[0][:, 0].to(self.layout.like, copy=True)
        pairs = [window.Pair(storage.row(i), storage.row(m + i), minima[i]) for i in range(m)]
        iteration = window.iterate(
            pairs, self.gradient.vector, u, v, step_scale, step_length, self.finite, self.settings
        )
        for table in storage.window_numbers:
            table.copy_(minima.unsqueeze(1))

        direction = self._add_sharpness(iteration.direction, u, v)
        return direction.mul_(self.taken), iteration

    def _add_sharpness(self, direction: Vector, u: Vector, v: Vector) -> Vector:
        """Add w = γ M Δ, for the change Δ of the gradient over the probe. It overwrites v.

        The step then follows the gradient at the probe, as in sharpness-aware minimisation. Where
        the loss is very sharp, each tensor's w is shortened to the length of its u.
        """
        for index, preconditioner in enumerate(self.state.preconditioners):
            with v.whole(index) as (flat, parts):
                is_nonzero = nonzero_mask(flat)
                preconditioner.repeat(parts, self.statistics[index])
                multiply_by_mask(flat, is_nonzero)
        longest = (u.squared_norms() / v.squared_norms()).sqrt_().nan_to_num_(0.0)
        return direction.addcmul_(v, longest.clamp_max_(self.settings.sharpness))

    def finish(self, direction: Vector, paused: bool = False) -> Vector:
        """Store what was learned, and turn the direction d into the weights' change, in place.

        Args:
            paused: If so, the weights stay, and later steps pay this one out of the offset.
        """
        scalars = self.scalars
        taken = self.taken
        is_taken = taken.bool()
        flag = None if self.finite is self.gradient.finite else self.finite
        for preconditioner, statistics in zip(
            self.state.preconditioners, self.statistics, strict=True
        ):
            preconditioner.store(statistics, flag)

        # A weight may have left the range in which the loss is defined. Skipping alone would stay.
        failed = self.buckets.active_mask - taken
        skipped_in_a_row = (scalars.skipped_in_a_row + failed).masked_fill_(is_taken, 0)
        retreats = (skipped_in_a_row == self.settings.patience + 1) & (scalars.step > 1)
        retreats &= failed.bool()

        drops_offset = scalars.just_turned.bool() & is_taken
        self._adapt(*self._inner_products(direction, taken, retreats))
        self.buckets.add_decay(direction, self.step_sizes * taken)
        self._average(direction, taken, drops_offset, retreats, paused)
        self._store_scalars(is_taken, skipped_in_a_row, retreats)
        return direction

    def _inner_products(self, direction: Vector, taken: Tensor, retreats: Tensor) -> list[Tensor]:
        """Return the gradient's inner products with d, the EMA of earlier ones, and the offset.

        They are in units of the step size, over the parameters whose step size adapts. The
        direction then joins the EMA.
        """
        adapting = taken * self.adapts
        per_step_size = adapting / self.step_sizes
        ema_kept = 1 - adapting * (1 - self.settings.update_ema_decay)
        ema_kept = torch.where(retreats, 0, ema_kept)

        terms = []
        for index, buffer in enumerate(self.layout.buffers):
            sample = self.state.samples[index]
            ema = self.state.update_emas[index]
            spread = sample.segments.spread
            units = spread(buffer.select(per_step_size))
            sampled = sample.complete(sample.of(direction.flats[index]) * units)
            offset = sample.of(self.state.offset.flats[index]) * units
            rows = torch.stack([sampled, ema * spread(buffer.select(adapting)), offset])
            products = buffer.sum_over_shards(rows @ self.sampled_gradient[index])
            terms.append(cast(products, self.layout.like))
            ema.mul_(spread(buffer.select(ema_kept))).add_(sampled)
        return list(sum(terms[1:], terms[0]).unbind())

    def _adapt(self, along_update: Tensor, along_ema: Tensor, along_offset: Tensor) -> None:
        """Follow the hypergradient, and count the events that call for shorter steps."""
        scalars = self.scalars
        settings = self.settings
        buckets = self.buckets
        descent = step_size.update_descent(
            scalars.descent, along_update, scalars.ema_step, settings
        )
        hypergradient = (along_ema / descent).nan_to_num_(0.0)
        # Under a warm-up or a small `lr`, the weights answer a change of the step size more slowly.
        pace = (buckets.options.lr * buckets.active_mask).max().clamp_max_(1).sqrt_()
        adapted = step_size.update_log_scale(
            self.log_scale, hypergradient, scalars.ema_step, pace, settings
        )

        # In a settled run, the gradient opposes the offset by at most half a step's descent. An
        # outlier can exceed that. After a turn several batches do, and then agree with each other.
        opposed = along_offset * self.step_scale.clamp_max(1).mul_(self.warm_up) > descent
        agree = hypergradient > settings.agreement
        opposition = scalars.opposition.mul(settings.update_ema_decay).add_(opposed)
        grows = along_update > settings.regrowth * descent  # as after an overshoot; it counts too
        turned = (opposition + grows > settings.chance_opposition) & agree
        scalars.opposition = opposition.masked_fill_(turned, 0)
        surged = (along_update > settings.surge * descent) & agree
        scalars.descent = descent
        scalars.just_turned = turned.to(descent.dtype)
        scalars.turns = step_size.count_events(scalars.turns, turned, settings)
        scalars.surges = step_size.count_events(scalars.surges, surged, settings)

        # The average's lag feeds an oscillation, so it is halved at each step until that has ended.
        # A network that is clamped as a whole is a game's player, such as a WGAN's critic.
        oscillating = scalars.turns > settings.max_turns
        is_player = self.layout.whole_sizes.dot(self.is_clamped - 0.5) > 0
        scalars.average_step = scalars.average_step.addcmul(
            scalars.average_step, oscillating | is_player, value=-0.5
        )
        ceiling = step_size.guarded_ceiling(opposed | surged, oscillating, scalars.surges, settings)
        ceiling = torch.minimum(
            ceiling.add_(buckets.limits.guard_slack), buckets.limits.max_log_scale
        )
        adapted = torch.minimum(adapted, ceiling)
        scalars.log_step_scale = adapted.where(self.adapts.bool(), scalars.log_step_scale)

    def _average(
        self, d: Vector, taken: Tensor, drops_offset: Tensor, retreats: Tensor, paused: bool
    ) -> None:
        """Turn the step z ← z − d into the change of the weights, as `core/averaging.py` says.

        After a turn the offset is dropped, or the weights would go on in the wrong direction. That
        is the gradient restart of accelerated methods.
        """
        offset = self.state.offset
        offset.add_(d, alpha=-1)
        if paused:
            d.mul_(torch.zeros_like(taken))
            return
        shared = self.shared
        lr = self.buckets.options.lr
        momentum = self.buckets.options.momentum
        weights = self.average_weights[shared].clamp_max(1)
        drops_offset, retreats = drops_offset[shared], retreats[shared]

        back = averaging.retreat_share(weights, momentum, self.settings)
        paid = torch.where(retreats, -back, weights * taken * momentum * ~drops_offset)
        d.mul_(lr * (momentum - 1)).addcmul_(offset, paid * lr)
        offset.mul_(torch.where(drops_offset | retreats, 0, 1 - weights * taken))

    def _store_scalars(self, is_taken: Tensor, skipped_in_a_row: Tensor, retreats: Tensor) -> None:
        scalars = self.scalars
        has_started_up = scalars.ema_step > self.settings.start_up_steps
        scalars.peak_scale = scalars.peak_scale.maximum(scalars.update_scale * has_started_up)
        table = torch.stack([getattr(scalars, key) for key in SCALAR_KEYS])
        table = torch.where(is_taken, table, self.stored)

        new = Scalars(*table.unbind())
        new.skipped_in_a_row.copy_(skipped_in_a_row)
        cut = new.log_step_scale.clamp_max(0).sub_(math.log(self.settings.retreat_cut))
        retreats = retreats & self.adapts.bool()
        new.log_step_scale.copy_(torch.where(retreats, cut, new.log_step_scale))
        self.state.write_scalars(table)

    def update_bases(self) -> None:
        """Add this gradient to the sketches, and update the bases, as far as that is due."""
        if not self.phase.sketches:
            return
        weights = self._ema_weights().expand_as(self.step_sizes)
        for index, bucket in enumerate(self.layout.buckets):
            own = (bucket.select(weights), bucket.select(self.scalars.ema_step), self.phase)
            follow_eigenvectors(self.state.preconditioners[index], self.statistics[index], *own)
