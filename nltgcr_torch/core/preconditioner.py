"""The preconditioner: a low-rank approximation to whitening both sides of each gradient matrix.

For one side of a gradient G with n rows, and a basis U of k orthonormal rows:

    C        = U G                                      the leading components
    leading  = EMA of the squared norms of C's rows
    residual = EMA of (‖G‖² − ‖C‖²) / (n − k)           the same for an average other direction
    G        ← G + Uᵀ (shrink − 1) C                    shrink = min(1, √(residual / leading))
    rows     = EMA of the squared norms of G's rows
    G        ← G / √(rows / mean(rows))                 row by row

The input side goes first, and the output side works on its result. A vector has only the last two
lines. This changes the gradient's shape; the caller sets its size.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from nltgcr_torch.core.settings import Settings
from nltgcr_torch.core.stacks import SideLayout, StackLayout, join, split
from nltgcr_torch.utils.tensors import CPU_TEMPORARY

# On more entries than this, a CPU's `vector_norm` of columns is five times slower than `vecdot`.
MAX_STRIDED_NORM = 2**14
# Gradients whose mean square is below this get shorter steps: float32 cannot square them reliably.
MIN_UPDATE_SCALE = 1e-26


@dataclass
class Factor:
    """One side of the preconditioner of a bucket's matrices G. Their EMAs lie end to end."""

    basis: list[Tensor]  # for each stack, U: k orthonormal rows that follow the eigenvectors of GGᵀ
    sketch: list[Tensor]  # for each stack, the EMA of UGGᵀ
    leading: Tensor  # the EMA of the squared norm of each row of UG
    residual: Tensor  # the same for an average direction outside U
    rows: Tensor  # the EMA of the squared norm of each row, after the leading ones have shrunk

    @property
    def emas(self) -> list[Tensor]:
        """The statistics that change at every step."""
        return [self.leading, self.residual, self.rows]


@dataclass
class Statistics:
    """What a gradient has taught one side, which the state does not hold yet."""

    emas: list[Tensor]  # the new values of `Factor.emas`
    sketches: list[Tensor]  # UGGᵀ for each stack, if that was asked for
    shrink: Tensor | None  # the resulting factor on each leading direction, if there are matrices
    row_scale: Tensor  # and on each row


@dataclass
class Preconditioner:
    """The preconditioner of one bucket. Its methods change the *parts* of a gradient in place."""

    layout: StackLayout
    input: Factor
    output: Factor
    settings: Settings

    @property
    def factors(self) -> list[Factor]:
        """The sides that are in use, in the order of the statistics that `learn` returns."""
        return [self.input, self.output] if self.layout.stacks else [self.output]

    def _sides(self, parts: list[Tensor]) -> list[tuple[Factor, SideLayout, list[Tensor]]]:
        """Return each side that is in use, with the views of the parts whose rows it scales."""
        layout = self.layout
        columns = [matrices.mT for matrices in parts[: len(layout.stacks)]]
        output = (self.output, layout.output, parts)
        return [(self.input, layout.input, columns), output] if columns else [output]

    def learn(
        self,
        parts: list[Tensor],
        squared_norms: Tensor,
        ema_weights: Tensor,
        sketches: bool,
        is_diagonal: Tensor | None = None,
    ) -> tuple[list[Statistics], Tensor]:
        """Precondition a gradient by statistics that include it, up to `finish`. No state changes.

        Args:
            squared_norms: Of each parameter's gradient.
            ema_weights: Of this gradient in the EMAs: one for each parameter, or one for all.
            sketches: Whether to compute UGGᵀ too.
            is_diagonal: A flag for each parameter that only its rows and columns are to be scaled.

        Returns:
            The statistics of each side, and the mean square of each parameter's result.
        """
        statistics = []
        count = self.layout.matrix_count
        for factor, layout, rows in self._sides(parts):
            weights = ema_weights[: layout.rows.count]
            side, squared_norms = self._learn_side(
                factor, layout, rows, squared_norms[:count], weights, sketches, is_diagonal
            )
            if factor is self.input:
                _scale_rows(rows, side.row_scale, layout)
            statistics.append(side)
        return statistics, squared_norms / self.layout.whole_sizes

    def finish(self, parts: list[Tensor], statistics: list[Statistics], factors: Tensor) -> None:
        """Scale the output side's rows, and in the same pass each parameter by its own factor."""
        layout = self.layout.output
        _scale_rows(parts, statistics[-1].row_scale.mul_(layout.rows.spread(factors)), layout)

    def repeat(self, parts: list[Tensor], statistics: list[Statistics]) -> None:
        """Multiply another vector by the same matrix as `learn` and `finish` did the gradient."""
        for (factor, layout, rows), side in zip(self._sides(parts), statistics, strict=True):
            if side.shrink is not None:
                _shrink(rows, _components(rows, factor), factor, side.shrink, layout)
            _scale_rows(rows, side.row_scale, layout)

    def _learn_side(
        self,
        stored: Factor,
        layout: SideLayout,
        rows: list[Tensor],
        squared_norms: Tensor,
        ema_weights: Tensor,
        sketches: bool,
        is_diagonal: Tensor | None,
    ) -> tuple[Statistics, Tensor]:
        """Shrink one side's leading components. Also return the squared norms of scaled rows."""
        factor = Factor(stored.basis, stored.sketch, *stored.emas)
        new_sketches = []
        shrink = None
        if factor.basis:
            components = _components(rows, factor)
            if sketches:
                new_sketches = [torch.bmm(C, G.mT) for C, G in zip(components, rows, strict=False)]

            leading = _squared_row_norms(components)
            outside = squared_norms - layout.directions.sum(leading)
            outside = torch.maximum(outside, squared_norms * self.settings.matrix_floor)
            weights = ema_weights[: self.layout.matrix_count]
            factor.leading = factor.leading.lerp(leading, layout.directions.spread(weights))
            factor.residual = factor.residual.lerp(outside.div_(layout.residual_sizes), weights)
            shrink = self._shrink_factors(factor, layout)
            if is_diagonal is not None:
                flags = layout.directions.spread(is_diagonal[: self.layout.matrix_count])
                shrink.masked_fill_(flags.bool(), 1)
            _shrink(rows, components, factor, shrink, layout)

        row_squares = _squared_row_norms(rows)
        factor.rows = factor.rows.lerp(row_squares, layout.rows.spread(ema_weights))
        scale = self._row_scale(factor, layout)
        scaled_squares = row_squares.mul_(scale).mul_(scale)
        squared_norms = self.layout.sum_over_rows(layout.rows.sum(scaled_squares))
        return Statistics(factor.emas, new_sketches, shrink, scale), squared_norms

    def store(self, statistics: list[Statistics], flag: Tensor | None = None) -> None:
        """Write new EMAs to the state. With a flag on the device, do so only if that is set."""
        stored = [ema for factor in self.factors for ema in factor.emas]
        new = [ema for side in statistics for ema in side.emas]
        if flag is None:
            torch._foreach_copy_(stored, new)
            return
        flag = flag.to(stored[0].device)
        for ema, old in zip(new, stored, strict=True):
            torch.where(flag, ema, old, out=old)

    def apply_symmetric(self, parts: list[Tensor], factors: Tensor) -> None:
        """Multiply a vector by a symmetric form of the stored preconditioner, and by `factors`.

        Conjugate directions need a symmetric matrix. With W for a side's shrinking and D for the
        scaling of its rows, this applies W^½ D W^½ in place of D W. The state stays as it is.
        """
        for factor, layout, rows in self._sides(parts):
            scale = self._row_scale(factor, layout)
            if factor is self.output:
                scale.mul_(layout.rows.spread(factors))
            if not factor.basis:
                _scale_rows(rows, scale, layout)
                continue
            half_shrink = self._shrink_factors(factor, layout).sqrt_()
            _shrink(rows, _components(rows, factor), factor, half_shrink, layout)
            _scale_rows(rows, scale, layout)
            _shrink(rows, _components(rows, factor), factor, half_shrink, layout)

    def _shrink_factors(self, factor: Factor, layout: SideLayout) -> Tensor:
        """Return the factors that bring each leading direction to the level of the others."""
        spread = layout.directions.spread
        mean_leading = layout.directions.sum(factor.leading).mul_(layout.inverse_lengths)
        level = factor.residual
        if layout.has_full_rank:  # there are no other directions, so all meet at their mean
            level = torch.where(layout.is_full_rank, mean_leading, level)
        floor = spread(layout.tiny.add(mean_leading.add_(level), alpha=self.settings.matrix_floor))
        shrink = ((spread(level) + floor) / (factor.leading + floor)).sqrt_()
        return shrink.clamp_max_(layout.max_shrink)

    def _row_scale(self, factor: Factor, layout: SideLayout) -> Tensor:
        """Return 1 / √(rows / mean(rows) + floor)."""
        total = self.layout.sum_over_rows(layout.rows.sum(factor.rows))
        mean = layout.tiny.addcdiv(total, layout.row_counts)
        return torch.addcdiv(layout.row_floors, factor.rows, layout.rows.spread(mean)).rsqrt_()


def _components(rows: list[Tensor], factor: Factor) -> list[Tensor]:
    """Return C = UG for each stack. The vectors, which come last, have none."""
    return [torch.bmm(U, G) for U, G in zip(factor.basis, rows, strict=False)]


def _shrink(
    rows: list[Tensor], components: list[Tensor], factor: Factor, shrink: Tensor, layout: SideLayout
) -> None:
    """G ← G + Uᵀ (shrink − 1) C for each stack. It overwrites the components."""
    changes = split(shrink - 1, layout.direction_shapes)
    for G, U, C, change in zip(rows, factor.basis, components, changes, strict=False):
        G.baddbmm_(U.mT, C.mul_(change))


def _scale_rows(rows: list[Tensor], scale: Tensor, layout: SideLayout) -> None:
    for target, part in zip(rows, split(scale, layout.row_shapes), strict=True):
        target.mul_(part)


def _squared_row_norms(rows: list[Tensor]) -> Tensor:
    """Return them end to end, for stacks of matrices and for the entries of a vector."""
    joined = join([part if part.ndim == 1 else _row_norms(part).view(-1) for part in rows])
    return joined.square()


def _row_norms(matrices: Tensor) -> Tensor:
    """Return the norm of each row of a stack, which may be a transposed view."""
    is_strided = matrices.is_cpu and not matrices.is_contiguous()
    if not is_strided or matrices.numel() <= MAX_STRIDED_NORM:
        return vector_norm(matrices, dim=2)
    count, rows, _ = matrices.shape
    first, *others = matrices.split(max(1, CPU_TEMPORARY // (count * rows)), dim=2)
    squares = vecdot(first, first)
    for block in others:
        squares += vecdot(block, block)
    return squares.sqrt_()
