"""The stages of a step on minibatches, which the one-gradient and the window update share.

A gradient goes one way: clean, precondition, scale, average. This code changes only the tensors
that it is given. It neither reads from the device nor branches on a value, so it can be compiled
and captured. A parameter that takes no step, because it has no gradient or the step is not finite,
goes through the same kernels with a gradient and EMA weights of zero, and so stays as it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from nltgcr_torch.core import averaging, step_size
from nltgcr_torch.core.layout import BucketLayout, Stacks, join
from nltgcr_torch.core.preconditioner import Preconditioner, Sketching, Statistics
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils.tensors import cast, multiply_by_mask, nonzero_mask, zero_unless

# Gradients whose mean square is below this get shorter steps: float32 cannot square them reliably.
MIN_UPDATE_SCALE = 1e-26
RESTART_STEPS = 5  # of the warm-up after the preconditioner has been restarted


@dataclass
class Scalars:
    """The numbers that each parameter keeps on the device, as vectors over the parameters."""

    step: Tensor  # steps taken
    ema_step: Tensor  # steps since the preconditioner's EMAs began
    average_step: Tensor  # steps in the weight average; oscillation shortens it
    log_step_scale: Tensor  # log(step size / its resting value)
    descent: Tensor  # the EMA of gradient · update, which normalises the hypergradient
    oscillations: Tensor  # a decaying count of steps whose gradient opposed `average_offset`
    update_scale: Tensor  # a slow EMA of the preconditioned gradient's mean square
    peak_scale: Tensor  # the highest `update_scale` since the start-up


SCALAR_KEYS = tuple(scalar.name for scalar in fields(Scalars))
CLOCKS = 3  # the first scalars, which count steps


@dataclass
class Controls:
    """What the host has decided, as vectors over the parameters. A flag is 0 or 1."""

    active: Tensor  # whether it takes this step
    signed_resting: Tensor  # γ₀, negative unless its group maximizes
    max_log_scale: Tensor  # the ceiling on log(γ / γ₀)
    turning_log_scale: Tensor  # the same, at each turn of an oscillation
    oscillating_log_scale: Tensor  # and at each turn while the average is suspended
    max_oscillations: Tensor  # the count of recent turns above which the average is suspended
    max_step_size: Tensor  # its group's, or infinity
    signed_l2: Tensor  # times the weights, it is added to the gradient
    adapts: Tensor  # whether its step size adapts
    missed: Tensor  # whether it sat out the last step, and so shares the hypergradient of such
    speed_up: Tensor  # multiplies the speed at which its step size adapts
    lag: Tensor  # β / (1 − β), for its `momentum` β
    averages: Tensor  # whether the average advances; in a pause the whole update joins the offset


@dataclass
class BucketState:
    """A bucket's state, other than the offset from the average. The entries hold views of it."""

    scalars: Tensor  # a row for each field of `Scalars`
    update_ema: Tensor  # at the sampled entries
    preconditioner: Preconditioner

    @property
    def layout(self) -> BucketLayout:
        return self.preconditioner.layout


@dataclass
class GradientCheck:
    """What is known of the whole gradient. It is the same on every rank."""

    finite: Tensor  # whether the step is to be taken
    factor: Tensor | None  # clips the gradient, and undoes the scale of a closure's GradScaler
    squared_norms: Tensor  # of each parameter's gradient, as it was given


@dataclass
class StepInputs:
    """All that a step reads, besides the gradient and the offset."""

    states: Sequence[BucketState]
    controls: Tensor  # a row for each field of `Controls`
    pace: Tensor  # from 0 to 1: how quickly the schedule lets the step sizes adapt
    check: GradientCheck
    settings: Settings
    # Whether all parameters step, adapt and have the same clocks and momentum, as is usual. The
    # first one's weights then serve for all, which saves kernels.
    in_lockstep: bool


@dataclass
class Learned:
    """What a bucket's gradient adds to the state. It is not stored until the bucket moves."""

    sampled_gradient: Tensor
    mean_square: Tensor  # of each parameter's preconditioned gradient
    statistics: list[Statistics]


class MinibatchStep:
    """Call `direction` and `move` for each bucket, and then one of the two `follow` methods.

    Buckets are named by their index. Each attribute is a vector over all parameters.
    """

    def __init__(self, inputs: StepInputs) -> None:
        self.states = inputs.states
        self.check = inputs.check
        self.pace = inputs.pace
        self.in_lockstep = inputs.in_lockstep
        self.settings = settings = inputs.settings
        self.controls = controls = Controls(*inputs.controls.unbind())
        self.taken = taken = controls.active * self.check.finite
        self.is_taken = taken.bool()
        self.adapting = taken if self.in_lockstep else taken * controls.adapts
        self.starts = [0]
        for state in self.states:
            self.starts.append(self.starts[-1] + state.layout.count)

        table = torch.cat([cast(state.scalars, taken) for state in self.states], 1)
        clocks = table[:CLOCKS] + taken
        self.scalars = scalars = Scalars(*clocks.unbind(), *table[CLOCKS:].unbind())
        self.log_scale = torch.minimum(scalars.log_step_scale, controls.max_log_scale)
        self.step_scale = self.log_scale.exp()

        # A preconditioner that restarts in mid-run has a random basis, and a whole step would jump.
        ramp = (scalars.ema_step / RESTART_STEPS).clamp_(1 / RESTART_STEPS, 1)
        self.warm_up = ramp.masked_fill_(scalars.step <= scalars.ema_step, 1)
        self.step_sizes = controls.signed_resting * self.step_scale * self.warm_up

        newest, newest_iterate = averaging.newest_weight(clocks[1:], settings).unbind()
        self.ema_weights = newest.clamp_min(settings.min_ema_weight).mul_(taken)
        self.scale_weights = newest.clamp_min(settings.min_scale_weight).mul_(taken)
        self.average_weights = torch.minimum(newest_iterate, controls.averages * taken)

        # Each bucket replaces its own part of the first, and adds its terms to the second.
        self.update_scales = [self.of(index, scalars.update_scale) for index in self.indices]
        self.products: list[Tensor] = []

    @property
    def indices(self) -> range:
        return range(len(self.states))

    def of(self, index: int, values: Tensor) -> Tensor:
        """Return a bucket's part of a vector over all parameters, beside its state."""
        if len(self.states) == 1:
            return values
        return cast(values[self.starts[index] : self.starts[index + 1]], self.states[index].scalars)

    def shared(self, index: int, values: Tensor) -> Tensor:
        """The same as `of`, but in lockstep only the one value that all parameters share."""
        return self.of(index, values)[:1] if self.in_lockstep else self.of(index, values)

    def resting_step_sizes(self) -> Tensor:
        """Return each parameter's γ₀, or its `max_step_size` if less, negative for descent."""
        cap = self.controls.max_log_scale.clamp_max(0).exp_()
        return self.controls.signed_resting * cap * self.warm_up

    def direction(
        self,
        index: int,
        gradient: Stacks,
        weights: Stacks | None,
        step_sizes: Tensor,
        sketching: Sketching,
    ) -> Learned:
        """Turn a bucket's gradient into an update of these step sizes, in place. No state changes.

        Args:
            weights: Given if there is an L2 term.
        """
        state = self.states[index]
        layout = state.layout
        squared_norms = self._clean(index, gradient, weights)
        sampled_gradient = layout.sample(gradient) * layout.sample_weights
        masks = [nonzero_mask(chunk) for chunk in gradient.chunks]

        ema_weights = self.shared(index, self.ema_weights)
        scaling, statistics = state.preconditioner.precondition(
            gradient, squared_norms, ema_weights, sketching
        )

        mean_square = scaling.squared_norms / layout.whole_sizes
        scale = self.update_scales[index].lerp(mean_square, self.of(index, self.scale_weights))
        scale = torch.maximum(scale, mean_square / self.settings.max_update_rms**2)
        scale.add_(self.of(index, self.scalars.peak_scale), alpha=self.settings.scale_floor)
        scaling.apply(scale.clamp_min_(MIN_UPDATE_SCALE).rsqrt_().mul_(self.of(index, step_sizes)))
        for chunk, mask in zip(gradient.chunks, masks, strict=True):
            multiply_by_mask(chunk, mask)  # masked weights and unused rows stay still
        return Learned(sampled_gradient, mean_square, statistics)

    def _clean(self, index: int, gradient: Stacks, weights: Stacks | None) -> Tensor:
        """Clip, add the L2 term, and zero what is not finite. Return each matrix's squared norm."""
        layout = self.states[index].layout
        factor = self.check.factor
        if factor is not None:
            for chunk in gradient.chunks:
                chunk.mul_(factor.to(chunk.device))
        if weights is not None:  # it comes after clipping, as in Adam
            coefficients = layout.broadcast(self.of(index, self.controls.signed_l2))
            for part, x, l2 in zip(gradient.parts, weights.parts, coefficients, strict=True):
                part.addcmul_(x, l2)
        for chunk in gradient.chunks:
            zero_unless(self.check.finite, chunk)

        if weights is not None:
            return matrix_squared_norms(gradient, layout)
        squares = self.check.squared_norms
        if factor is not None:
            squares = squares * factor.square()
        squares = torch.where(self.check.finite, squares, 0)
        return self.of(index, squares)[: layout.matrix_count]

    def move(
        self, index: int, update: Stacks, offset: Stacks, learned: Learned, is_late: bool = False
    ) -> None:
        """Store what was learned, and turn an update of z into the change of x / (1 − β).

        Args:
            is_late: Whether the step may have proved not finite since `direction` was called.
        """
        state = self.states[index]
        flag = self.check.finite.to(state.scalars.device) if is_late else None
        state.preconditioner.store(learned.statistics, flag)
        weights = self.of(index, self.scale_weights)
        self.update_scales[index] = self.update_scales[index].lerp(learned.mean_square, weights)

        products = self._inner_products(index, learned.sampled_gradient, update, offset)
        self.products.append(cast(products, self.taken))
        weights = self.shared(index, self.average_weights)
        lags = self.shared(index, self.controls.lag)
        averaging.average(update, offset, weights, lags, state.layout)

    def _inner_products(
        self, index: int, sampled_gradient: Tensor, update: Stacks, offset: Stacks
    ) -> Tensor:
        """Return the gradient's inner products with the update, the EMA of updates and the offset.

        They are in units of the step size. Out of lockstep, there is one column for the parameters
        that took the last step, and one for those that missed it. The update then joins the EMA.
        """
        state = self.states[index]
        layout = state.layout
        spread = layout.samples.spread
        per_step_size = spread(self.of(index, self.adapting / self.step_sizes))
        sampled_update = layout.sample(update) * per_step_size
        sampled_offset = layout.sample(offset) * per_step_size
        adapting_ema = state.update_ema * spread(self.shared(index, self.adapting))
        rows = torch.stack([sampled_update, adapting_ema, sampled_offset])
        state.update_ema.add_(sampled_update)
        state.update_ema.add_(adapting_ema, alpha=self.settings.update_ema_decay - 1)

        if self.in_lockstep:
            return layout.sum_over_shards(rows @ sampled_gradient)
        of_missed = sampled_gradient * spread(self.of(index, self.controls.missed))
        columns = [rows @ (sampled_gradient - of_missed), rows @ of_missed]
        return layout.sum_over_shards(torch.stack(columns, 1))

    def follow_hypergradient(self) -> None:
        """End a one-gradient step: adapt the step size, and store the parameters' numbers."""
        scalars = self.scalars
        controls = self.controls
        along_ema, opposed, oscillating = self._watch_oscillations()
        hypergradient = (along_ema / scalars.descent).nan_to_num_(0.0)
        pace = controls.speed_up * self.pace
        adapted = step_size.update_log_scale(
            self.log_scale, hypergradient, scalars.ema_step, pace, self.settings
        )

        # Along each swing the gradient agrees with the last updates, so the step size climbs and
        # the swings widen. It therefore returns to rest at each turn, or lower if they go on.
        is_turning = self._has_turned() & (opposed | (hypergradient < 0))
        at_turn = controls.oscillating_log_scale.where(oscillating, controls.turning_log_scale)
        ceiling = torch.where(is_turning, at_turn, controls.max_log_scale)
        self._store(torch.minimum(adapted, ceiling))

    def recent_length(self) -> Tensor:
        """Return the geometric EMA of the lengths that `follow_length` has been given."""
        return self._as_length(self.log_scale)

    def longest_length(self) -> Tensor:
        """Return the ceiling on a length, which is the resting one for a while after a turn.

        Sorted batches, or a game, ask for long steps that later ones take back. The curvature of
        one batch cannot show that.
        """
        controls = self.controls
        log_scale = controls.max_log_scale
        return self._as_length(log_scale.where(~self._has_turned(), controls.turning_log_scale))

    def _as_length(self, log_scale: Tensor) -> Tensor:
        """Return the largest of these step sizes, in units of `resting_step_sizes`."""
        lengths = (log_scale - self.controls.max_log_scale.clamp_max(0)).exp_()
        return lengths.mul_(self.controls.active).max()

    def _has_turned(self) -> Tensor:
        """Return whether a gradient has lately opposed the offset from the average."""
        return self.scalars.oscillations > self.settings.recent_turn

    def follow_length(self, length: Tensor) -> None:
        """End a step whose RMS was `length` resting step sizes, and store the parameters' numbers.

        The step size then reports the recent lengths, and a one-gradient step can go on from it.
        """
        self._watch_oscillations()
        log_length = length.log().clamp_min_(-math.log(self.settings.ceiling))
        log_length = log_length + self.controls.max_log_scale.clamp_max(0)
        self._store(self.log_scale.lerp(log_length, self.settings.window_ema_weight))

    def _watch_oscillations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return g · EMA(updates), whether g opposed the offset, and whether it keeps doing so."""
        scalars = self.scalars
        settings = self.settings
        total = sum(self.products[1:], self.products[0])
        if not self.in_lockstep:
            total = torch.where(self.controls.missed.bool(), total[:, 1:], total[:, :1])
        along_update, along_ema, along_offset = total.unbind()
        scalars.descent = step_size.update_descent(
            scalars.descent, along_update, scalars.ema_step, self.taken, settings
        )

        # In a settled run, the gradient opposes the offset by at most half a step's descent.
        scale = self.step_scale.clamp_max(1).mul_(self.warm_up)
        opposed = (scalars.descent.addcmul(along_offset, scale) < 0) & self.is_taken
        scalars.oscillations = averaging.count_oscillations(
            scalars.oscillations, opposed, self.taken, settings
        )
        # The average's lag feeds an oscillation, so it is halved at each step until that has ended.
        oscillating = (scalars.oscillations > self.controls.max_oscillations) & self.is_taken
        average_step = scalars.average_step
        scalars.average_step = average_step.addcmul(average_step, oscillating, value=-0.5)
        return along_ema, opposed, oscillating

    def _store(self, log_step_scale: Tensor) -> None:
        scalars = self.scalars
        scalars.update_scale = join([cast(scale, self.taken) for scale in self.update_scales])
        has_started_up = scalars.ema_step > self.settings.start_up_steps
        scalars.peak_scale = scalars.peak_scale.maximum(scalars.update_scale * has_started_up)
        adapted = self.is_taken if self.in_lockstep else self.adapting.bool()
        scalars.log_step_scale = torch.where(adapted, log_step_scale, scalars.log_step_scale)
        table = torch.stack([getattr(scalars, key) for key in SCALAR_KEYS])
        parts = table.split_with_sizes([state.layout.count for state in self.states], 1)
        for state, part in zip(self.states, parts, strict=True):
            state.scalars.copy_(part)


def matrix_squared_norms(values: Stacks, layout: BucketLayout) -> Tensor:
    """Return the squared norm of each matrix."""
    stacks = values.parts[: len(layout.stacks)]
    norms = [torch.linalg.vector_norm(matrices, dim=(1, 2)) for matrices in stacks]
    return join(norms).square() if norms else layout.whole_sizes[:0]
