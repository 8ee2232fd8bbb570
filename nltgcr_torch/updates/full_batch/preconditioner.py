"""The minibatch preconditioner in the symmetric form M that the full-batch update needs."""

import torch
from torch import Tensor

from nltgcr_torch.buckets.state import Scalars
from nltgcr_torch.core.averaging import newest_weight
from nltgcr_torch.core.basis import follow_eigenvectors
from nltgcr_torch.core.preconditioner import MIN_UPDATE_SCALE
from nltgcr_torch.updates.flat_step import FlatStep
from nltgcr_torch.utils.tensors import multiply_by_mask, nonzero_mask


class FlatPreconditioner:
    """M, acting on flat tensors of all parameters."""

    def __init__(self, step: FlatStep) -> None:
        self.step = step
        self.buckets = step.buckets
        self.state = step.buckets.state
        self.settings = step.buckets.settings

    def update(self, flat: Tensor) -> None:
        """Add a gradient, which is overwritten, to the preconditioner's statistics."""
        gradient = self.step.vector(flat)
        table = self.state.read_scalars()
        scalars = Scalars(*table.unbind())
        active = self.buckets.active_mask
        scalars.step.add_(active)
        scalars.ema_step.add_(active)
        newest = newest_weight(scalars.ema_step, self.settings)
        weights = newest.clamp_min_(self.settings.min_ema_weight).mul_(active)

        phase = self.buckets.phase()
        squared_norms = gradient.squared_norms()
        mean_squares = []
        for index, bucket in enumerate(gradient.layout.buckets):
            preconditioner = self.state.preconditioners[index]
            own_weights = bucket.select(weights)
            with gradient.whole(index) as (_, parts):
                statistics, mean_square = preconditioner.learn(
                    parts, bucket.select(squared_norms), own_weights, phase.sketches
                )
            preconditioner.store(statistics)
            steps = bucket.select(scalars.ema_step)
            follow_eigenvectors(preconditioner, statistics, own_weights, steps, phase)
            mean_squares.append(mean_square)
        # The window sets the length of the step, so here the scale need not be a slow one.
        scalars.update_scale.lerp_(gradient.layout.join(mean_squares), weights)
        self.state.write_scalars(table)
        self.buckets.count_step()

    def apply(self, flat: Tensor, mean_grad_squared: float) -> Tensor:
        """Multiply a flat tensor by M in place, and return it."""
        # Without a floor, a tensor whose gradient is only rounding would fill the trust region.
        floor = self.settings.matrix_floor * mean_grad_squared / self.step.whole_size
        scale = Scalars(*self.state.read_scalars().unbind()).update_scale
        factors = torch.rsqrt(scale + max(floor, MIN_UPDATE_SCALE)) * self.buckets.limits.resting
        vector = self.step.vector(flat)
        for index, bucket in enumerate(vector.layout.buckets):
            with vector.whole(index) as (stretch, parts):
                is_nonzero = nonzero_mask(stretch)
                self.state.preconditioners[index].apply_symmetric(parts, bucket.select(factors))
                multiply_by_mask(stretch, is_nonzero)  # masked weights and unused rows stay still
        return flat
