"""Where the statistics of a bucket's preconditioner lie, so that few kernels serve them all.

A bucket's matrices come first, and those of one shape lie together as a *stack*. Its vectors
follow, end to end. The *parts* of a value for each entry, such as the gradient, are each stack, as
count × rows × columns, and then all vectors in one tensor. This module holds no state, only indices
and constants that follow from the shapes.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.core.settings import Settings

TINY = torch.finfo(torch.float32).tiny  # keeps a gradient of zeros from giving 0 / 0


@dataclass(frozen=True, eq=False)
class Form:
    """How the parameters of one shape are preconditioned. A vector is a matrix of one column."""

    shape: tuple[int, ...]  # over all shards
    rows: int
    columns: int
    ranks: dict[str, int]  # by side; empty for a vector
    sample_stride: int  # the hypergradient looks at one entry in this many
    state_shapes: dict[str, tuple[int, ...]]  # of the entry's tensors, other than its scalars
    like_weights: tuple[str, ...]  # the keys of those that are shaped and sharded like the weights

    @property
    def is_matrix(self) -> bool:
        return bool(self.ranks)

    @property
    def size(self) -> int:
        return self.rows * self.columns


class Segments:
    """Vectors of various lengths, one for each parameter, that lie end to end in one tensor."""

    def __init__(self, lengths: Sequence[int], device: torch.device) -> None:
        self.lengths = list(lengths)
        self.count = len(lengths)
        self.size = sum(lengths)
        self.are_equal = len(set(lengths)) <= 1
        if not self.are_equal:
            counts = torch.tensor(lengths, dtype=torch.int32, device="cpu")
            self.device_lengths = counts.to(device)
            self.owners = torch.repeat_interleave(counts, output_size=self.size).to(device)

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum of each segment."""
        if self.are_equal:
            return values.view(self.count, self.lengths[0]).sum(1)
        # On CUDA `index_add_` adds in no fixed order, so the replicas of a model would drift apart.
        if values.is_cpu or values.is_cuda:
            return torch.segment_reduce(values, "sum", lengths=self.device_lengths, unsafe=True)
        return values.new_zeros(self.count).index_add_(0, self.owners, values)

    def spread(self, values: Tensor) -> Tensor:
        """Return each segment's value at each of its entries, in a form that broadcasts.

        A single value stands for all segments.
        """
        if values.shape[0] == 1:
            return values
        if self.are_equal:
            return values.unsqueeze(1).expand(self.count, self.lengths[0]).reshape(-1)
        return values.index_select(0, self.owners)


@dataclass(frozen=True)
class Stack:
    """Matrices of one form that lie together."""

    count: int
    form: Form

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, self.form.rows, self.form.columns


class SideLayout:
    """Where the statistics of one side of the preconditioner lie.

    The entries of a vector count as rows of the output side, since they are scaled just as rows.
    """

    def __init__(
        self,
        side: str,
        stacks: Sequence[Stack],
        vector_sizes: Sequence[int],
        whole_vector_sizes: Tensor,
        settings: Settings,
    ) -> None:
        like = whole_vector_sizes
        self.tiny = like.new_full((1,), TINY)
        ranks = []  # k, for each matrix
        lengths = []  # n, for each matrix
        self.basis_shapes = []
        self.direction_shapes: list[tuple[int, ...]] = []
        self.row_shapes: list[tuple[int, ...]] = []
        for stack in stacks:
            rank = stack.form.ranks[side]
            length = stack.form.columns if side == "input" else stack.form.rows
            ranks += [rank] * stack.count
            lengths += [length] * stack.count
            self.basis_shapes.append((stack.count, rank, length))
            self.direction_shapes.append((stack.count, rank, 1))
            self.row_shapes.append((stack.count, length, 1))
        self.directions = Segments(ranks, like.device)
        self.inverse_lengths = like.new_tensor([1 / length for length in lengths])
        residual_sizes = [length - rank for length, rank in zip(lengths, ranks, strict=True)]
        self.residual_sizes = like.new_tensor([max(1, size) for size in residual_sizes])
        self.has_full_rank = 0 in residual_sizes
        self.is_full_rank = like.new_tensor(residual_sizes) == 0
        max_shrink = torch.where(self.is_full_rank, torch.inf, 1.0).to(like.dtype)
        self.max_shrink = self.directions.spread(max_shrink) if self.has_full_rank else 1.0

        if vector_sizes:
            self.row_shapes.append((sum(vector_sizes),))
        self.rows = Segments([*lengths, *vector_sizes], like.device)
        self.row_counts = torch.cat([like.new_tensor(lengths), whole_vector_sizes])
        floors = [settings.matrix_floor] * len(lengths)
        floors += [settings.vector_floor] * len(vector_sizes)
        distinct = floors if len(set(floors)) > 1 else floors[:1]
        self.row_floors = self.rows.spread(like.new_tensor(distinct or [0.0]))


class StackLayout:
    """The layout of both sides of one bucket's preconditioner.

    Args:
        forms: Of each parameter. A sharded matrix is preconditioned whole.
        vector_sizes: Of each vector on this rank. A sharded vector stays in pieces.
        whole_sizes: Of each parameter over all ranks, and at least 1.
        sum_over_rows: Adds the other ranks' terms to sums over the rows of such vectors.
    """

    def __init__(
        self,
        forms: Sequence[Form],
        vector_sizes: Sequence[int],
        whole_sizes: Tensor,
        sum_over_rows: Callable[[Tensor], Tensor],
        settings: Settings,
    ) -> None:
        self.stacks = stacks_of(forms)
        self.matrix_count = sum(stack.count for stack in self.stacks)
        self.whole_sizes = whole_sizes
        self.sum_over_rows = sum_over_rows
        of_vectors = whole_sizes[self.matrix_count :]
        self.input = SideLayout("input", self.stacks, [], of_vectors[:0], settings)
        self.output = SideLayout("output", self.stacks, vector_sizes, of_vectors, settings)


def stacks_of(forms: Sequence[Form]) -> list[Stack]:
    """Return the stacks of a bucket whose parameters have these forms."""
    matrices = itertools.groupby(form for form in forms if form.is_matrix)
    return [Stack(len(list(same)), form) for form, same in matrices]


def split(values: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Return consecutive views of a vector, with these shapes."""
    if len(shapes) == 1:
        return [values.view(shapes[0])]
    pieces = values.split_with_sizes([math.prod(shape) for shape in shapes])
    return [
        piece if len(shape) == 1 else piece.view(shape)
        for piece, shape in zip(pieces, shapes, strict=True)
    ]


def join(vectors: Sequence[Tensor]) -> Tensor:
    """Return the vectors end to end. A single one is not copied."""
    return vectors[0] if len(vectors) == 1 else torch.cat(list(vectors))
