"""The window update on a model: its flat vectors, and the bound on its step.

The preconditioner, the scale and the average are those of the one-gradient update. Nothing is
stored until the closure has returned for the second time, so a failure there changes nothing.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nltgcr_torch.core.layout import Stacks, join
from nltgcr_torch.core.minibatch import Learned, MinibatchStep, StepInputs
from nltgcr_torch.core.preconditioner import Sketching, Statistics
from nltgcr_torch.core.window import Window
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.plan.schedule import beside
from nltgcr_torch.plan.state import Run
from nltgcr_torch.updates.compilation import Compiler, own_arithmetic
from nltgcr_torch.updates.flat_step import FlatStep
from nltgcr_torch.updates.gradient import is_safely_finite
from nltgcr_torch.updates.one_gradient import Lesson
from nltgcr_torch.updates.window.algorithm import Iteration, iterate
from nltgcr_torch.updates.window.pairs import Pairs
from nltgcr_torch.utils.tensors import assign, cast, dot, zero_unless


class WindowUpdate:
    """One call of the update. It is also the `Problem` that `iterate` works on.

    Args:
        flat: Its layout must hold the plan's members, in their order.
    """

    def __init__(self, flat: FlatStep, plan: Plan, inputs: StepInputs, compiler: Compiler) -> None:
        self.flat = flat
        self.layout = flat.layout
        self.plan = plan
        self.inputs = inputs
        self.compiler = compiler
        self.phases = [bucket.phase() for bucket in plan.buckets]
        self.learned: list[Learned] = []
        self.sketches: list[list[Statistics]] = []

    @property
    def finite(self) -> Tensor:
        """A flag that all that this step has seen so far is finite."""
        return self.inputs.check.finite

    def take(self, pairs: Pairs, run: Run, paused: bool) -> None:
        """Take the step. If it is `paused`, the weights stay as they are."""
        entries = [member.entry for member in self.plan.members]
        rows = pairs.load(self.layout, entries, self.flat.options["m"])
        p_rows, v_rows = rows.chunk(2)
        total = self.layout.sum_over_shards
        window = Window(p_rows, v_rows, pushed=len(p_rows), conjugate=True, total=total)
        iteration = iterate(self, window, self.plan.settings)

        pairs.store(self.layout, entries, rows)
        self._record(iteration, run)
        self._move(zero_unless(self.finite, iteration.step), run, paused)

    def residual(self) -> Tensor:
        """Return the negative gradient, unclipped."""
        return zero_unless(self.finite, self.flat.gradient().neg_())

    def direction(self) -> Tensor:
        """Return the step that the one-gradient update would take at its resting step size."""
        plan = self.plan
        p = self.layout.empty()
        sketching = [Sketching.LATER if plan.is_fused else each.sketching for each in self.phases]
        with own_arithmetic(plan):
            operands = [bucket.operands() for bucket in plan.buckets]
            gradients, updates, weights = zip(*operands, strict=True)
            stacks = (gradients, weights)
            learned = self.compiler.call(_directions, plan, self.inputs, stacks, sketching)
            for own, views, parts in zip(learned, updates, self._parts(p), strict=True):
                assign(parts, views)
                self._keep(own)
        return self.flat.zero_still(p)

    def _parts(self, flat: Tensor) -> list[list[Tensor]]:
        """Return the views of a flat vector that belong to each bucket's active members."""
        buckets = self.plan.buckets
        return self.layout.parts(flat, [bucket.select(bucket.params) for bucket in buckets])

    def _keep(self, learned: Learned) -> None:
        """Keep what a bucket has learned until it moves, with its sketches apart."""
        is_due = self.phases[len(self.learned)].sketches
        sides = learned.statistics
        self.sketches.append([Statistics([], x.multiply_sketches()) for x in sides if is_due])

        # The next replay of a CUDA graph may overwrite what the last one returned.
        keep = Tensor.clone if self.plan.is_fused else lambda tensor: tensor
        emas = [Statistics([keep(ema) for ema in side.emas]) for side in sides]
        self.learned.append(
            Learned(keep(learned.sampled_gradient), keep(learned.mean_square), emas)
        )

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the closure again. Return Hp, and whether this step is finite."""
        closure = self.flat.closure
        assert closure is not None
        # The difference rounds p as the weights do. In 16 bits that would leave some of them still.
        is_coarse = self.layout.rounding > torch.finfo(torch.float32).eps
        v = self.flat.hessian_product(p.clone() if is_coarse else p)

        squared_norm = self.layout.sum_over_shards(dot(v, v) + closure.nan_flag(v))
        finite = self.finite & is_safely_finite(closure.mean_over_replicas(squared_norm))
        self.inputs = replace(self.inputs, check=replace(self.inputs.check, finite=finite))
        is_usable = finite if closure.clipped is None else finite & ~closure.clipped
        return zero_unless(is_usable, v), finite

    def _record(self, iteration: Iteration, run: Run) -> None:
        """Update the run's numbers, which stay on the device until someone asks for them."""
        finite = self.finite
        run.window.steps = beside(run.window.steps, finite) + finite
        run.restarts = beside(run.restarts, finite) + (finite & iteration.restarted)
        run.lost_probes = beside(run.lost_probes, finite) + (finite & iteration.unmeasured)
        earlier = beside(run.curvature, iteration.curvature)
        run.curvature = torch.where(finite, iteration.curvature, earlier)

    def _move(self, d: Tensor, run: Run, paused: bool) -> None:
        """Bound the step d, and then average and apply it as the one-gradient update does."""
        plan = self.plan
        parts = self._parts(d)
        with own_arithmetic(plan):
            squares = plan.squared_norms(parts)
            packed = [x.pack(own, "update") for x, own in zip(plan.buckets, parts, strict=True)]
            updates, views = zip(*packed, strict=True)
            offsets = [bucket.offset() for bucket in plan.buckets]
            others = (self.learned, squares, run.window.steps)
            lessons = self.compiler.call(_moves, plan, self.inputs, (updates, offsets), *others)
            for index, bucket in enumerate(plan.buckets):
                replace(lessons[index], statistics=self.sketches[index]).teach(
                    bucket, self.phases[index]
                )
                own = None if paused else views[index]
                bucket.apply(own, offsets[index], plan.rates, self.finite)


def _directions(
    inputs: StepInputs,
    gradients: Sequence[Stacks],
    weights: Sequence[Stacks | None],
    sketching: Sequence[Sketching],
) -> list[Learned]:
    """Turn each bucket's gradient into its part of the direction p, in place."""
    step = MinibatchStep(inputs)
    resting = step.resting_step_sizes()
    return [
        step.direction(index, gradients[index], weights[index], resting, sketching[index])
        for index in step.indices
    ]


def _moves(
    inputs: StepInputs,
    updates: Sequence[Stacks],
    offsets: Sequence[Stacks],
    learned: Sequence[Learned],
    squared_norms: Tensor,
    window_steps: Tensor,
) -> list[Lesson]:
    """Bound and average each bucket's part of the step, in place, and store the state."""
    step = MinibatchStep(inputs)
    factors, length = _bound(step, squared_norms, window_steps)
    for index in step.indices:
        own_factors = step.states[index].layout.broadcast(step.of(index, factors))
        for part, factor in zip(updates[index].parts, own_factors, strict=True):
            part.mul_(factor)
        step.move(index, updates[index], offsets[index], learned[index], is_late=True)
    step.follow_length(length)
    return [Lesson.of(step, index, []) for index in step.indices]


def _bound(
    step: MinibatchStep, squared_norms: Tensor, window_steps: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each parameter's factor on its part of the step, and the length that results.

    A length is an RMS over all parameters, each in units of its resting step size.
    """
    settings = step.settings
    sizes = join([cast(state.layout.whole_sizes, step.taken) for state in step.states])
    shares = squared_norms / step.resting_step_sizes().square() / sizes.dot(step.controls.active)

    # The curvature can be near zero or negative, most of all at the start.
    warm_up = (cast(window_steps, sizes) / settings.window_warm_up).clamp_max_(1)
    recent = step.recent_length()
    # After a turn the ceiling drops at once, but the steps must still undo the long ones before.
    ceiling = torch.maximum(step.longest_length(), recent / 2)
    longest = torch.minimum(settings.ceiling * warm_up, ceiling)
    longest = torch.minimum(longest, settings.window_growth * recent)
    factor = (longest / shares.sum().sqrt_()).nan_to_num_(1.0).clamp_max_(1)

    # `max_step_size` holds for each parameter on its own, so that it slows no other group.
    factors = torch.minimum(step.controls.max_step_size / (squared_norms / sizes).sqrt_(), factor)
    return factors, shares.dot(factors.square()).sqrt_()
