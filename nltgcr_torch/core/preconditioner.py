"""The preconditioner: a low-rank approximation to whitening both sides of each gradient matrix.

For one side of a gradient G with n rows, and a basis U of k orthonormal rows:

    C        = U G                                      the leading components
    leading  = EMA of the squared norms of C's rows
    residual = EMA of (‖G‖² − ‖C‖²) / (n − k)           the same for an average other direction
    G        ← G + Uᵀ (shrink − 1) C                    shrink = min(1, √(residual / leading))
    rows     = EMA of the squared norms of G's rows
    G        ← G / √(rows / mean(rows))                 row by row

The input side goes first, and the output side works on its result. A vector has only the last two
lines. This changes the gradient's shape; `minibatch.py` sets its size.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from nltgcr_torch.core.layout import BucketLayout, SideLayout, Stacks, join, split
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils.tensors import CPU_TEMPORARY

# On more entries than this, a CPU's `vector_norm` of columns is five times slower than `vecdot`.
MAX_STRIDED_NORM = 2**14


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


class Sketching(Enum):
    """What a step does about the product UGGᵀ, which only every fourth step needs."""

    SKIP = auto()
    NOW = auto()
    LATER = auto()  # keep its two factors, so that one compiled function serves every step


@dataclass
class Statistics:
    """What a gradient has taught one side. The state does not hold it yet."""

    emas: list[Tensor]  # the new values of `Factor.emas`
    sketches: list[Tensor] = field(default_factory=list)  # UGGᵀ, for each stack
    sketch_factors: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # or UG and G

    def multiply_sketches(self) -> list[Tensor]:
        """Return UGGᵀ for each stack, whether the step has computed it or left it for later."""
        return self.sketches or [torch.bmm(C, G.mT) for C, G in self.sketch_factors]


@dataclass
class RowScaling:
    """The preconditioner's last stage, left undone so that the step size can join it."""

    rows: list[Tensor]  # views of the gradient: each stack of matrices, then all vectors
    scale: Tensor  # for each row
    squared_norms: Tensor  # of each parameter's gradient, once its rows are scaled
    layout: SideLayout

    def apply(self, factors: Tensor) -> None:
        """Scale the rows in place, and each parameter's by its own factor besides."""
        scale = self.scale.mul_(self.layout.rows.spread(factors))
        _scale_rows(self.rows, scale, self.layout)


@dataclass
class Preconditioner:
    """The preconditioner of one bucket."""

    layout: BucketLayout
    input: Factor
    output: Factor
    settings: Settings

    @property
    def factors(self) -> list[Factor]:
        """The sides that are in use, in the order of the statistics that `precondition` returns."""
        return [self.input, self.output] if self.layout.stacks else [self.output]

    def precondition(
        self, gradient: Stacks, squared_norms: Tensor, ema_weights: Tensor, sketching: Sketching
    ) -> tuple[RowScaling, list[Statistics]]:
        """Precondition a gradient in place, by statistics that include it. No state changes.

        Args:
            squared_norms: Of each matrix of the gradient.
            ema_weights: Of this gradient in the EMAs: one for each parameter, or one for all.
        """
        layout = self.layout
        statistics = []
        if layout.stacks:
            columns = [matrices.mT for matrices in gradient.parts[: len(layout.stacks)]]
            weights = ema_weights[: layout.matrix_count]
            scaling, side = self._side("input", columns, squared_norms, weights, sketching)
            _scale_rows(columns, scaling.scale, layout.input)
            squared_norms = scaling.squared_norms
            statistics.append(side)

        scaling, side = self._side("output", gradient.parts, squared_norms, ema_weights, sketching)
        return scaling, [*statistics, side]

    def _side(
        self,
        side: str,
        rows: list[Tensor],
        squared_norms: Tensor,
        ema_weights: Tensor,
        sketching: Sketching,
    ) -> tuple[RowScaling, Statistics]:
        """Shrink one side's leading components in place, and return the scaling of its rows."""
        layout: SideLayout = getattr(self.layout, side)
        stored: Factor = getattr(self, side)
        factor = Factor(stored.basis, stored.sketch, *stored.emas)
        matrices = rows[: len(factor.basis)]
        statistics = Statistics([])

        if matrices:
            components = [torch.bmm(U, G) for U, G in zip(factor.basis, matrices, strict=True)]
            pairs = list(zip(components, matrices, strict=True))
            if sketching is Sketching.NOW:
                statistics.sketches = [torch.bmm(C, G.mT) for C, G in pairs]
            elif sketching is Sketching.LATER:
                statistics.sketch_factors = [(C.clone(), G.clone()) for C, G in pairs]

            leading = _squared_row_norms(components)
            outside = squared_norms - layout.directions.sum(leading)
            outside = torch.maximum(outside, squared_norms * self.settings.matrix_floor)
            weights = ema_weights[: self.layout.matrix_count]
            factor.leading = factor.leading.lerp(leading, layout.directions.spread(weights))
            factor.residual = factor.residual.lerp(outside.div_(layout.residual_sizes), weights)
            _shrink(matrices, components, factor, self._shrink_factors(factor, layout), layout)

        row_squares = _squared_row_norms(rows)
        factor.rows = factor.rows.lerp(row_squares, layout.rows.spread(ema_weights))
        scale = self._row_scale(factor, layout)
        scaled_squares = row_squares.mul_(scale).mul_(scale)
        squared_norms = self.layout.sum_over_rows(layout.rows.sum(scaled_squares))
        statistics.emas = factor.emas
        return RowScaling(rows, scale, squared_norms, layout), statistics

    def store(self, statistics: list[Statistics], flag: Tensor | None = None) -> None:
        """Write new EMAs to the state. With a flag on the device, do so only if that is set."""
        stored = [ema for factor in self.factors for ema in factor.emas]
        new = [ema for side in statistics for ema in side.emas]
        if flag is not None:
            new = [torch.where(flag, ema, old) for ema, old in zip(new, stored, strict=True)]
        torch._foreach_copy_(stored, new)

    def apply_symmetric(self, vector: Stacks, factors: Tensor) -> None:
        """Multiply a vector in place by a symmetric form of the preconditioner, and by `factors`.

        Conjugate directions need a symmetric matrix. With W for a side's shrinking and D for the
        scaling of its rows, this applies W^½ D W^½ in place of D W. The state stays as it is.
        """
        if self.layout.stacks:
            columns = [matrices.mT for matrices in vector.parts[: len(self.layout.stacks)]]
            self._apply_symmetric_side("input", columns, None)
        self._apply_symmetric_side("output", vector.parts, factors)

    def _apply_symmetric_side(self, side: str, rows: list[Tensor], factors: Tensor | None) -> None:
        layout: SideLayout = getattr(self.layout, side)
        factor: Factor = getattr(self, side)
        matrices = rows[: len(factor.basis)]
        scale = self._row_scale(factor, layout)
        if factors is not None:
            scale.mul_(layout.rows.spread(factors))
        if not matrices:
            _scale_rows(rows, scale, layout)
            return

        half_shrink = self._shrink_factors(factor, layout).sqrt_()

        def shrink_by_half() -> None:
            components = [torch.bmm(U, G) for U, G in zip(factor.basis, matrices, strict=True)]
            _shrink(matrices, components, factor, half_shrink, layout)

        shrink_by_half()
        _scale_rows(rows, scale, layout)
        shrink_by_half()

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


def _shrink(
    matrices: list[Tensor],
    components: list[Tensor],
    factor: Factor,
    shrink: Tensor,
    layout: SideLayout,
) -> None:
    """G ← G + Uᵀ (shrink − 1) C for each stack. It overwrites the components."""
    changes = split(shrink - 1, layout.direction_shapes)
    for G, U, C, change in zip(matrices, factor.basis, components, changes, strict=True):
        C.mul_(change)
        if not torch.compiler.is_compiling():
            G.baddbmm_(U.mT, C)
        elif G.is_contiguous():  # a compiled `baddbmm_` would first copy G, and transpose it
            G.add_(torch.bmm(U.mT, C))
        else:
            G.mT.add_(torch.bmm(C.mT, U))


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
    if not is_strided or matrices.numel() <= MAX_STRIDED_NORM or torch.compiler.is_compiling():
        return vector_norm(matrices, dim=2)
    count, rows, _ = matrices.shape
    first, *others = matrices.split(max(1, CPU_TEMPORARY // (count * rows)), dim=2)
    squares = vecdot(first, first)
    for block in others:
        squares += vecdot(block, block)
    return squares.sqrt_()
