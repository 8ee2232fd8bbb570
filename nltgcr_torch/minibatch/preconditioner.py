"""The preconditioner: a low-rank approximation to whitening both sides of each gradient matrix.

For one side of a gradient G with n rows, and a basis U of k orthonormal rows:

    C        = U G                                      the leading components
    leading  = EMA of the squared norms of C's rows
    residual = EMA of (‖G‖² − ‖C‖²) / (n − k)           the same for an average other direction
    G        ← G + Uᵀ (shrink − 1) C                    shrink = min(1, √(residual / leading))
    rows     = EMA of the squared norms of G's rows
    G        ← G / √(rows / mean(rows))                 row by row

The input side goes first, and the output side works on its result. A vector has only the last two
lines. This changes the gradient's shape; `step.py` sets its size.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from nltgcr_torch.minibatch.basis import update_basis
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.minibatch.layout import BucketLayout, Segments, SideLayout
from nltgcr_torch.settings import Settings
from nltgcr_torch.state import Factor

TINY = torch.finfo(torch.float32).tiny  # keeps a gradient of zeros from giving 0 / 0
MAX_STRIDED_NORM = (
    2**14
)  # entries; on more, a CPU's `vector_norm` is five times slower than `vecdot`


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
class Statistics:
    """One side's EMAs with this step's gradient in them. The state does not hold them yet."""

    side: str
    bucket: Bucket
    factor: Factor
    new_sketches: list[Tensor]  # UGGᵀ for each stack, if this step updates the sketches

    def discard_unless(self, flag: Tensor) -> None:
        """Go back to the stored EMAs unless a flag is set. `store` must then get a zero weight."""
        stored = _load(self.side, self.bucket, with_sketch=False)
        flag = flag.to(stored.rows.device)
        self.factor.leading = torch.where(flag, self.factor.leading, stored.leading)
        self.factor.residual = torch.where(flag, self.factor.residual, stored.residual)
        self.factor.rows = torch.where(flag, self.factor.rows, stored.rows)

    def store(self, ema_weight: Tensor) -> None:
        """Update the sketches and the bases if that is due, and write everything to the state."""
        factor = self.factor
        for sketch, new_sketch in zip(factor.sketch, self.new_sketches, strict=True):
            sketch.lerp_(new_sketch, ema_weight)
        if self.bucket.updates_basis:
            for basis, sketch in zip(factor.basis, factor.sketch, strict=True):
                update_basis(basis, sketch, enabled=ema_weight > 0)
        _store(self.side, factor, self.bucket)


def precondition(
    gradient: Tensor,
    squared_norms: Tensor,
    bucket: Bucket,
    ema_weight: Tensor,
    settings: Settings,
) -> tuple[RowScaling, list[Statistics]]:
    """Precondition a bucket's flat gradient in place, by statistics that include it.

    Args:
        squared_norms: Of each parameter's gradient.
        ema_weight: The weight of this gradient in the EMAs. At zero, they stay as they are.
    """
    layout = bucket.layout
    matrices = layout.matrices(gradient)
    squared_norms = squared_norms[: layout.matrix_count]

    statistics = []
    if matrices:
        columns = [matrix.mT for matrix in matrices]
        scaling, side = _update_side("input", columns, squared_norms, bucket, ema_weight, settings)
        _scale_rows(columns, scaling.scale, layout.input)
        squared_norms = scaling.squared_norms
        statistics.append(side)

    rows = matrices + _vectors(gradient, layout)
    scaling, side = _update_side("output", rows, squared_norms, bucket, ema_weight, settings)
    return scaling, [*statistics, side]


def _update_side(
    side: str,
    rows: list[Tensor],
    squared_norms: Tensor,
    bucket: Bucket,
    ema_weight: Tensor,
    settings: Settings,
) -> tuple[RowScaling, Statistics]:
    """Shrink one side's leading components in place, and return the scaling of its rows."""
    layout: SideLayout = getattr(bucket.layout, side)
    factor = _load(side, bucket, with_sketch=bucket.updates_sketch)
    matrices = rows[: len(factor.basis)]

    new_sketches = []
    if matrices:
        components = [torch.bmm(U, G) for U, G in zip(factor.basis, matrices, strict=True)]
        if bucket.updates_sketch:
            new_sketches = [torch.bmm(C, G.mT) for C, G in zip(components, matrices, strict=True)]

        leading = _squared_row_norms(components)
        outside = squared_norms - layout.directions.sum(leading)
        outside = torch.maximum(outside, squared_norms * settings.matrix_floor)
        factor.leading.lerp_(leading, ema_weight)
        factor.residual.lerp_(outside.div_(layout.residual_sizes), ema_weight)
        _shrink(matrices, components, factor, _shrink_factors(factor, layout, settings), layout)

    row_squares = _squared_row_norms(rows)
    factor.rows.lerp_(row_squares, ema_weight)
    scale = _row_scale(factor, layout, bucket.layout)
    scaled_squares = row_squares.mul_(scale).mul_(scale)
    squared_norms = bucket.layout.sum_over_rows(layout.rows.sum(scaled_squares))
    statistics = Statistics(side, bucket, factor, new_sketches)
    return RowScaling(rows, scale, squared_norms, layout), statistics


def apply_symmetric(vector: Tensor, bucket: Bucket, factors: Tensor, settings: Settings) -> None:
    """Multiply a flat vector in place by a symmetric form of the preconditioner, and by `factors`.

    Conjugate directions need a symmetric matrix. With W for a side's shrinking and D for the
    scaling of its rows, this applies W^½ D W^½ in place of D W. The state stays as it is.
    """
    matrices = bucket.layout.matrices(vector)
    if matrices:
        _apply_symmetric_side("input", [matrix.mT for matrix in matrices], bucket, None, settings)
    rows = matrices + _vectors(vector, bucket.layout)
    _apply_symmetric_side("output", rows, bucket, factors, settings)


def _apply_symmetric_side(
    side: str, rows: list[Tensor], bucket: Bucket, factors: Tensor | None, settings: Settings
) -> None:
    layout: SideLayout = getattr(bucket.layout, side)
    factor = _load(side, bucket, with_sketch=False)
    matrices = rows[: len(factor.basis)]
    scale = _row_scale(factor, layout, bucket.layout)
    if factors is not None:
        scale.mul_(layout.rows.spread(factors))
    if not matrices:
        _scale_rows(rows, scale, layout)
        return

    half_shrink = _shrink_factors(factor, layout, settings).sqrt_()

    def shrink_by_half() -> None:
        components = [torch.bmm(U, G) for U, G in zip(factor.basis, matrices, strict=True)]
        _shrink(matrices, components, factor, half_shrink, layout)

    shrink_by_half()
    _scale_rows(rows, scale, layout)
    shrink_by_half()


def _shrink_factors(factor: Factor, layout: SideLayout, settings: Settings) -> Tensor:
    """Return the factors that bring each leading direction to the level of the other directions."""
    spread = layout.directions.spread
    mean_leading = layout.directions.sum(factor.leading).mul_(layout.inverse_lengths)
    level = factor.residual
    if layout.has_full_rank:  # there are no other directions, so all meet at their mean
        level = torch.where(layout.is_full_rank, mean_leading, level)
    floor = mean_leading.add_(level).mul_(settings.matrix_floor).add_(TINY)
    shrink = (spread(level + floor) / (factor.leading + spread(floor))).sqrt_()
    return shrink.clamp_max_(spread(layout.max_shrink) if layout.has_full_rank else 1.0)


def _shrink(
    matrices: list[Tensor],
    components: list[Tensor],
    factor: Factor,
    shrink: Tensor,
    layout: SideLayout,
) -> None:
    """G ← G + Uᵀ (shrink − 1) C for each stack. It overwrites the components."""
    changes = _split(shrink - 1, layout.direction_shapes)
    for G, U, C, change in zip(matrices, factor.basis, components, changes, strict=True):
        G.baddbmm_(U.mT, C.mul_(change))


def _row_scale(factor: Factor, layout: SideLayout, bucket_layout: BucketLayout) -> Tensor:
    """Return 1 / √(rows / mean(rows) + floor)."""
    total = bucket_layout.sum_over_rows(layout.rows.sum(factor.rows))
    mean = total.div_(layout.row_counts).add_(TINY)
    floors = layout.rows.spread(layout.row_floors)
    return torch.addcdiv(floors, factor.rows, layout.rows.spread(mean)).rsqrt_()


def _scale_rows(rows: list[Tensor], scale: Tensor, layout: SideLayout) -> None:
    shapes = layout.row_shapes + [vectors.shape for vectors in rows[len(layout.row_shapes) :]]
    for target, part in zip(rows, _split(scale, shapes), strict=True):
        target.mul_(part)


def _vectors(flat: Tensor, layout: BucketLayout) -> list[Tensor]:
    """Return the part of a flat tensor that holds all vectors, in a list, or an empty list."""
    return [flat[layout.vector_start :]] if layout.vector_shapes else []


def _squared_row_norms(rows: list[Tensor]) -> Tensor:
    """Return them end to end, for stacks of matrices and for the entries of a vector."""
    norms = [part if part.ndim == 1 else _row_norms(part).view(-1) for part in rows]
    joined = norms[0] if len(norms) == 1 else torch.cat(norms)
    return joined * joined


def _row_norms(matrices: Tensor) -> Tensor:
    is_strided = matrices.is_cpu and not matrices.is_contiguous()
    if is_strided and matrices.numel() > MAX_STRIDED_NORM:
        return vecdot(matrices, matrices).sqrt_()
    return vector_norm(matrices, dim=2)


def _split(values: Tensor, shapes: list) -> list[Tensor]:
    """Return consecutive views of the values, with these shapes of count × length × 1 or length."""
    views = []
    start = 0
    for shape in shapes:
        strides = (shape[1], 1, 1) if len(shape) == 3 else (1,)
        views.append(values.as_strided(shape, strides, start))
        start += math.prod(shape)
    return views


def _row_state(side: str, bucket: Bucket) -> list[Tensor]:
    """Return the state's tensors that make up a side's `rows`."""
    matrices = slice(bucket.layout.matrix_count)
    tensors = bucket.state(f"{side}_rows", matrices)
    if side == "output":
        tensors += bucket.state("second_moment", slice(matrices.stop, None))
    return tensors


def _load(side: str, bucket: Bucket, with_sketch: bool) -> Factor:
    """Gather one side's state. The basis and the sketch of a lone matrix are used in place."""
    stacks = bucket.layout.matrix_stacks
    matrices = slice(bucket.layout.matrix_count)

    def stacked(key: str) -> list[Tensor]:
        lists = [bucket.state(key, stack.members) for stack in stacks]
        return [part[0].unsqueeze(0) if len(part) == 1 else torch.stack(part) for part in lists]

    def joined(tensors: list[Tensor]) -> Tensor:
        return Segments.join(tensors) if tensors else bucket.layout.whole_sizes[:0]

    return Factor(
        basis=stacked(f"{side}_basis"),
        sketch=stacked(f"{side}_sketch") if with_sketch else [],
        leading=joined(bucket.state(f"{side}_leading", matrices)),
        residual=joined(bucket.state(f"{side}_residual", matrices)),
        rows=joined(_row_state(side, bucket)),
    )


def _store(side: str, factor: Factor, bucket: Bucket) -> None:
    """Copy back what `_load` gathered and this step has changed."""
    layout: SideLayout = getattr(bucket.layout, side)
    matrices = slice(bucket.layout.matrix_count)
    layout.rows.store(factor.rows, _row_state(side, bucket))
    if not factor.basis:
        return

    layout.directions.store(factor.leading, bucket.state(f"{side}_leading", matrices))
    torch._foreach_copy_(bucket.state(f"{side}_residual", matrices), factor.residual.split(1))
    for place, stack in enumerate(bucket.layout.matrix_stacks):
        if stack.count > 1 and bucket.updates_sketch:
            sketches = bucket.state(f"{side}_sketch", stack.members)
            torch._foreach_copy_(sketches, factor.sketch[place].unbind())
        if stack.count > 1 and bucket.updates_basis:
            bases = bucket.state(f"{side}_basis", stack.members)
            torch._foreach_copy_(bases, factor.basis[place].unbind())
