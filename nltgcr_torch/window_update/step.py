"""The window update on a model: its flat vectors, the bound on its step, and its state.

The preconditioner, the scale and the average are those of the one-gradient update. Nothing is
stored until the closure has returned for the second time, so a failure there changes nothing.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nltgcr_torch import distributed
from nltgcr_torch.flat_step import FlatStep
from nltgcr_torch.guards.gradient import GradientCheck, is_safely_finite, zero_unless
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.scalars import join, split
from nltgcr_torch.minibatch.step import Learned, MinibatchStep, StepOptions, own_arithmetic
from nltgcr_torch.schedule import beside
from nltgcr_torch.settings import Settings
from nltgcr_torch.state import Entry, Run, set_tensors, tensors_of, window_keys
from nltgcr_torch.tensors import assign, cast, dot
from nltgcr_torch.window import Window
from nltgcr_torch.window_update.algorithm import Iteration, iterate


class WindowUpdate:
    """One call of the update. It is also the `Problem` that `iterate` works on.

    Args:
        entries: The state of each parameter in `flat`'s layout.
        buckets: Those of the parameters that take this step.
    """

    def __init__(
        self,
        flat: FlatStep,
        entries: Sequence[Entry],
        buckets: Sequence[Bucket],
        check: GradientCheck,
        options: StepOptions,
        settings: Settings,
    ) -> None:
        self.flat = flat
        self.layout = flat.layout
        self.entries = entries
        self.buckets = buckets
        self.check = check
        self.options = options
        self.settings = settings
        self.learned: list[Learned] = []

        m = flat.options["m"]
        self.keys = window_keys("p", m) + window_keys("v", m)

    def take(self, run: Run) -> Tensor:
        """Take the step. Return a flag that it was taken, and not skipped for a NaN."""
        pairs = self._load_pairs()
        p_rows, v_rows = pairs.chunk(2)
        total = self.layout.sum_over_shards
        window = Window(p_rows, v_rows, pushed=len(p_rows), conjugate=True, total=total)
        iteration = iterate(self, window, self.settings)

        self._store_pairs(pairs)
        self._record(iteration, run)
        self._move(zero_unless(self.check.finite, iteration.step), run)
        return self.check.finite

    def residual(self) -> Tensor:
        """Return the negative gradient, unclipped."""
        return zero_unless(self.check.finite, self.flat.gradient().neg_())

    def direction(self) -> Tensor:
        """Return the step that the one-gradient update would take at its resting step size."""
        p = self.layout.empty()
        parts = self.layout.parts(p, [bucket.params for bucket in self.buckets])
        with own_arithmetic(self.buckets):
            step = MinibatchStep(self.buckets, self.check, self.options, self.settings)
            step_sizes = split(self.buckets, step.resting_step_sizes())
            for bucket, views, (sizes,) in zip(self.buckets, parts, step_sizes, strict=True):
                update, learned = step.direction(bucket, sizes)
                assign(views, update.views)
                self.learned.append(learned)
        return self.flat.zero_still(p)

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the closure again. Return Hp, and whether this step is finite."""
        closure = self.flat.closure
        assert closure is not None
        # The difference rounds p as the weights do. In 16 bits that would leave some of them still.
        is_coarse = self.layout.rounding > torch.finfo(torch.float32).eps
        v = self.flat.hessian_product(p.clone() if is_coarse else p)

        squared_norm = self.layout.sum_over_shards(dot(v, v) + closure.nan_flag(v))
        is_finite = is_safely_finite(closure.mean_over_replicas(squared_norm))
        finite = is_finite & self.check.finite.to(v.device)
        self.check = replace(self.check, finite=finite)
        is_usable = finite if closure.clipped is None else finite & ~closure.clipped
        return zero_unless(is_usable, v), finite

    def _record(self, iteration: Iteration, run: Run) -> None:
        """Update the run's numbers, which stay on the device until someone asks for them."""
        finite = self.check.finite
        record = run.window
        record.steps = beside(record.steps, finite) + finite
        run.restarts = beside(run.restarts, finite) + (finite & iteration.restarted)
        run.lost_probes = beside(run.lost_probes, finite) + (finite & iteration.unmeasured)
        earlier = beside(run.curvature, iteration.curvature)
        run.curvature = torch.where(finite, iteration.curvature, earlier)

    def _move(self, d: Tensor, run: Run) -> None:
        """Bound the step d, and then average and apply it as the one-gradient update does."""
        parts = self.layout.parts(d, [bucket.params for bucket in self.buckets])
        with own_arithmetic(self.buckets):
            step = MinibatchStep(self.buckets, self.check, self.options, self.settings)
            factors, length = self._bound(parts, step, run.window.steps)
            by_bucket = zip(self.buckets, parts, split(self.buckets, factors), strict=True)
            for (bucket, views, (shorten,)), learned in zip(by_bucket, self.learned, strict=True):
                update = bucket.layout.pack(views)
                bucket.layout.scale(update.flat, shorten)
                learned.discard_unless(self.check.finite)
                step.move(bucket, update, learned)
            step.follow_length(length)

    def _bound(
        self, parts: list[list[Tensor]], step: MinibatchStep, window_steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each parameter's factor on its part of the step, and the RMS that results.

        Lengths are in units of each parameter's resting step size.
        """
        like = step.taken
        norms = torch.stack(torch._foreach_norm([view for views in parts for view in views]))
        squares = cast(self.layout.sum_over_shards(norms.square_()), like)
        squares /= step.resting_step_sizes().square()
        sizes = join([bucket.layout.whole_sizes for bucket in self.buckets], like)
        length = (squares.sum() / sizes.sum()).sqrt_()

        # The curvature can be near zero or negative, most of all at the start.
        warm_up = (cast(window_steps, like) / self.settings.window_warm_up).clamp_max_(1)
        longest = torch.minimum(
            self.settings.ceiling * warm_up, self.settings.window_growth * step.recent_length()
        )
        factor = (longest / length).nan_to_num_(1.0).clamp_max_(1)

        # `max_step_size` holds for each parameter on its own, so that it slows no other group.
        caps = join([bucket.limits.max_step_size for bucket in self.buckets], like)
        own_rms = (squares / sizes).sqrt_().mul_(step.resting_step_sizes().abs())
        factors = torch.minimum(caps / own_rms, factor)
        return factors, ((squares * factors.square()).sum() / sizes.sum()).sqrt_()

    def _load_pairs(self) -> Tensor:
        """Return the rows p₀, p₁, ... and v₀, v₁, ... A window that does not fit becomes empty."""
        self.stored = [tensors_of(entry, "window") for entry in self.entries]
        pairs = self.layout.empty(len(self.keys))
        self.window_fits = all(
            list(tensors) == self.keys and tensors["p0"].shape == distributed.whole_shape(param)
            for tensors, param in zip(self.stored, self.layout.params, strict=True)
        )
        if not self.window_fits:
            return pairs.zero_()
        for key, row in zip(self.keys, pairs, strict=True):
            self.layout.gather([tensors[key] for tensors in self.stored], out=row)
        return pairs

    def _store_pairs(self, pairs: Tensor) -> None:
        if self.window_fits:
            for key, row in zip(self.keys, pairs, strict=True):
                self.layout.scatter(row, [tensors[key] for tensors in self.stored])
            return
        made: list[dict[str, Tensor]] = [{} for _ in self.entries]
        self.layout.give(made, self.keys, pairs)
        for entry, tensors in zip(self.entries, made, strict=True):
            set_tensors(entry, "window", tensors)
