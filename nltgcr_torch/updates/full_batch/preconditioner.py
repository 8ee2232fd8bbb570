"""The minibatch preconditioner in the symmetric form M that the full-batch update needs."""

from collections.abc import Iterator

import torch
from torch import Tensor

from nltgcr_torch.core.averaging import newest_weight
from nltgcr_torch.core.basis import follow_eigenvectors
from nltgcr_torch.core.minibatch import MIN_UPDATE_SCALE, Controls, Scalars, matrix_squared_norms
from nltgcr_torch.plan.bucket import Bucket
from nltgcr_torch.plan.controls import Mode
from nltgcr_torch.plan.flat import FlatLayout
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.utils.tensors import assign, cast, multiply_by_mask, nonzero_mask


class FlatPreconditioner:
    """M, acting on flat vectors of all parameters."""

    def __init__(self, layout: FlatLayout, plan: Plan) -> None:
        self.layout = layout
        self.plan = plan
        self.settings = plan.settings
        plan.set_controls(Mode(has_hypergradient=False))

    def _busy_buckets(self, flat: Tensor) -> Iterator[tuple[Bucket, list[Tensor], Controls]]:
        """Yield each with its active members' parts of a flat vector, and with their controls."""
        buckets = self.plan.buckets
        parts = self.layout.parts(flat, [bucket.select(bucket.params) for bucket in buckets])
        tables = self.plan.controls.split_with_sizes([len(each.members) for each in buckets], 1)
        for bucket, own, table in zip(buckets, parts, tables, strict=True):
            if bucket.active:
                yield bucket, own, Controls(*cast(table, bucket.state.scalars).unbind())

    def update(self, gradient: Tensor) -> None:
        """Add a gradient to the preconditioner's statistics."""
        for bucket, parts, controls in self._busy_buckets(gradient):
            self._update_bucket(bucket, parts, controls.active)
        for member in self.plan.active:
            member.entry["host_step"] += 1

    def _update_bucket(self, bucket: Bucket, parts: list[Tensor], active: Tensor) -> None:
        scalars = Scalars(*bucket.state.scalars.unbind())
        scalars.step.add_(active)
        scalars.ema_step.add_(active)
        newest = newest_weight(scalars.ema_step, self.settings)
        weights = newest.clamp_min_(self.settings.min_ema_weight).mul_(active)

        preconditioner = bucket.state.preconditioner
        phase = bucket.phase()
        gradient, _ = bucket.gather(parts)
        squared_norms = matrix_squared_norms(gradient, bucket.layout)
        scaling, statistics = preconditioner.precondition(
            gradient, squared_norms, weights, phase.sketching
        )
        preconditioner.store(statistics)
        follow_eigenvectors(preconditioner, statistics, weights, scalars.ema_step, phase)
        # The window sets the length of the step, so here the scale need not be a slow one.
        scalars.update_scale.lerp_(scaling.squared_norms / bucket.layout.whole_sizes, weights)

    def apply(self, vector: Tensor, mean_grad_squared: float) -> Tensor:
        """Multiply a flat vector by M in place, and return it."""
        # Without a floor, a tensor whose gradient is only rounding would fill the trust region.
        floor = self.settings.matrix_floor * mean_grad_squared / self.layout.whole_size
        floor = max(floor, MIN_UPDATE_SCALE)
        for bucket, parts, controls in self._busy_buckets(vector):
            self._apply_to_bucket(bucket, parts, controls.signed_resting.abs(), floor)
        return vector

    def _apply_to_bucket(
        self, bucket: Bucket, parts: list[Tensor], resting: Tensor, floor: float
    ) -> None:
        stacks, views = bucket.gather(parts)
        (flat,) = stacks.chunks
        is_nonzero = nonzero_mask(flat)
        scale = Scalars(*bucket.state.scalars.unbind()).update_scale
        bucket.state.preconditioner.apply_symmetric(stacks, torch.rsqrt(scale + floor) * resting)
        multiply_by_mask(flat, is_nonzero)  # masked weights and unused rows stay still
        assign(parts, views)
