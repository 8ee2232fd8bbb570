"""The minibatch preconditioner in the symmetric form M that the full-batch update needs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nltgcr_torch.flat import FlatLayout
from nltgcr_torch.minibatch.averaging import newest_weight
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.preconditioner import apply_symmetric, precondition
from nltgcr_torch.minibatch.scalars import join, load_scalars, split, store_scalars
from nltgcr_torch.minibatch.step import MIN_UPDATE_SCALE
from nltgcr_torch.settings import Settings
from nltgcr_torch.tensors import assign, nonzero_mask


class FlatPreconditioner:
    """M, acting on flat vectors of all parameters."""

    def __init__(self, layout: FlatLayout, buckets: Sequence[Bucket], settings: Settings) -> None:
        self.layout = layout
        self.buckets = buckets
        self.settings = settings

    def update(self, gradient: Tensor) -> None:
        """Add a gradient to the preconditioner's statistics."""
        scalars = load_scalars(self.buckets)
        scalars.step.add_(1)
        scalars.ema_step.add_(1)
        newest = newest_weight(scalars.ema_step, self.settings)
        ema_weights = newest.clamp_min_(self.settings.min_ema_weight)

        views = self.layout.views(gradient)
        mean_squares = []
        for bucket, (weights,) in zip(self.buckets, split(self.buckets, ema_weights), strict=True):
            mean_squares.append(self._update_bucket(bucket, views, weights[0]))
            for entry in bucket.entries:
                entry["host_step"] += 1
        # The window sets the length of the step, so here the scale need not be a slow one.
        scalars.update_scale.lerp_(join(mean_squares, like=ema_weights), ema_weights)
        store_scalars(scalars, self.buckets)

    def apply(self, vector: Tensor, mean_grad_squared: float) -> Tensor:
        """Multiply a flat vector by M in place, and return it."""
        # Without a floor, a tensor whose gradient is only rounding would fill the trust region.
        floor = self.settings.matrix_floor * mean_grad_squared / self.layout.whole_size
        floor = max(floor, MIN_UPDATE_SCALE)
        views = self.layout.views(vector)
        for bucket in self.buckets:
            self._apply_to_bucket(bucket, views, floor)
        return vector

    def _update_bucket(self, bucket: Bucket, views: list[Tensor], ema_weight: Tensor) -> Tensor:
        """Return the mean square of each parameter's preconditioned gradient."""
        packed = bucket.layout.pack(self._parts(views, bucket))
        squared_norms = torch.stack(torch._foreach_norm(packed.views)).square_()
        squared_norms = bucket.layout.sum_over_shards(squared_norms)
        bucket.layout.complete_matrices(packed.flat)
        scaling, statistics = precondition(
            packed.flat, squared_norms, bucket, ema_weight, self.settings
        )
        for side in statistics:
            side.store(ema_weight)
        return scaling.squared_norms / bucket.layout.whole_sizes

    def _apply_to_bucket(self, bucket: Bucket, views: list[Tensor], floor: float) -> None:
        parts = self._parts(views, bucket)
        packed = bucket.layout.pack(parts)
        bucket.layout.complete_matrices(packed.flat)
        is_nonzero = nonzero_mask(packed.flat)
        scale = torch.stack(bucket.state("update_scale")).add_(floor)
        factors = scale.rsqrt_().mul_(bucket.limits.signed_resting.abs())
        apply_symmetric(packed.flat, bucket, factors, self.settings)
        packed.flat.mul_(is_nonzero)  # masked weights and unused rows stay still
        assign(parts, packed.views)

    def _parts(self, views: list[Tensor], bucket: Bucket) -> list[Tensor]:
        return [views[self.layout.places[id(param)]] for param in bucket.params]
