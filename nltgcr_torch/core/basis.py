"""Following the leading eigenvectors of GGᵀ by subspace iteration, without forming that matrix."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.preconditioner import Preconditioner, Statistics
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.core.stacks import split

SHIFT = 1e-4  # holds directions of no variance still, where rounding would scramble them


@dataclass(frozen=True)
class Phase:
    """Which of the occasional updates a step includes."""

    sketches: bool
    bases: bool
    is_masked: bool = False  # whether the device must tell from its own counts what is due


def is_basis_due(step: Any, settings: Settings) -> Any:
    """Return whether a matrix's basis is updated at its step of this number, counted from 1."""
    return (step <= 2 * settings.basis_interval) | (step % settings.basis_interval == 0)


def is_sketch_due(step: Any, settings: Settings) -> Any:
    """Return the same for its sketch."""
    return is_basis_due(step, settings) | (step % settings.sketch_interval == 0)


def follow_eigenvectors(
    preconditioner: Preconditioner,
    statistics: list[Statistics],
    ema_weights: Tensor,
    ema_steps: Tensor,
    phase: Phase,
) -> None:
    """Add a gradient to a bucket's sketches, and update its bases, as far as that is due.

    Args:
        ema_weights: For each parameter. Where it is zero, nothing changes.
        ema_steps: Each parameter's count of steps, this one included.
    """
    layout = preconditioner.layout
    if not phase.sketches or not layout.stacks:
        return
    weights = ema_weights[: layout.matrix_count]
    enabled = weights > 0
    if phase.is_masked:
        steps = ema_steps[: layout.matrix_count]
        weights = weights * is_sketch_due(steps, preconditioner.settings)
        enabled &= is_basis_due(steps, preconditioner.settings)

    shapes = [(stack.count, 1, 1) for stack in layout.stacks]
    by_stack = list(zip(split(weights, shapes), split(enabled, shapes), strict=True))
    for factor, side in zip(preconditioner.factors, statistics, strict=True):
        stacks = zip(factor.basis, factor.sketch, side.sketches, by_stack, strict=True)
        for basis, sketch, new_sketch, (weight, is_enabled) in stacks:
            sketch.lerp_(new_sketch.nan_to_num_(0.0, 0.0, 0.0), weight)  # as in a skipped step
            if phase.bases:
                update_basis(basis, sketch, is_enabled)


def update_basis(basis: Tensor, sketch: Tensor, enabled: Tensor) -> None:
    """Replace each basis U by the orthonormalised rows of its sketch S, the EMA of UGGᵀ. In place.

    This is a Cholesky QR, which a GPU runs for a whole stack at once. It squares the condition
    number, so it runs in float64.

    Args:
        basis, sketch: Stacks of count × k × n.
        enabled: A flag for each matrix. Those whose flag is not set stay as they are.
    """
    largest = sketch.abs().amax((1, 2), keepdim=True).clamp_min_(torch.finfo(sketch.dtype).tiny)
    rows = torch.add(sketch / largest, basis, alpha=SHIFT)
    if rows.is_mps:  # it has no float64
        rows = rows.cpu()
    rows = rows.double()
    triangle, errors = torch.linalg.cholesky_ex(rows @ rows.mT)
    # CUDA's solve is slow, and wrong for a stack, beyond 524,280 columns. So this inverts instead.
    identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    orthonormal = torch.linalg.solve_triangular(triangle, identity, upper=False) @ rows
    new_basis = orthonormal.to(basis.dtype).to(basis.device)

    succeeded = enabled & (errors.to(basis.device) == 0).view(-1, 1, 1)
    # The sketch's rows belong to the rows of the basis, so they turn with them.
    sketch.copy_(torch.where(succeeded, new_basis @ basis.mT @ sketch, sketch))
    basis.copy_(torch.where(succeeded, new_basis, basis))
