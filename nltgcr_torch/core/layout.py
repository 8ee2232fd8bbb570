"""Where the parameters of a bucket lie, so that few kernels serve them all.

Matrices come first, and those of one shape lie together as a *stack*. Vectors follow, end to end.
A layout holds no state, only indices and constants that follow from the shapes.
"""

import itertools
import math
from collections.abc import Sequence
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
    state_shapes: dict[str, tuple[int, ...]]  # of the entry's tensors, other than `Scalars`
    like_weights: tuple[str, ...]  # the keys of those that are shaped and sharded like the weights

    @property
    def is_matrix(self) -> bool:
        return bool(self.ranks)

    @property
    def size(self) -> int:
        return self.rows * self.columns


@dataclass
class Stacks:
    """A value for each entry of a bucket's parameters, such as their gradient.

    Attributes:
        parts: Each stack, as count × rows × columns, and then all vectors in one tensor.
        chunks: Tensors that cover the same memory, for arithmetic that treats all entries alike.
            That is one flat tensor, or else the parts themselves.
    """

    parts: list[Tensor]
    chunks: list[Tensor]


class Segments:
    """Vectors of various lengths, one for each parameter, that lie end to end in one tensor."""

    def __init__(self, lengths: Sequence[int], device: torch.device) -> None:
        self.lengths = list(lengths)
        self.count = len(lengths)
        self.size = sum(lengths)
        # The count and the length of each run of equally long segments.
        self.runs = [(len(list(same)), length) for length, same in itertools.groupby(lengths)]
        self.are_equal = len(self.runs) <= 1
        if not self.are_equal:
            counts = torch.tensor(lengths, dtype=torch.int32, device="cpu")
            self.device_lengths = counts.to(device)
            self.owners = torch.repeat_interleave(counts, output_size=self.size).to(device)

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum of each segment."""
        if self.are_equal:
            return values.view(self.count, self.lengths[0]).sum(1)
        if torch.compiler.is_compiling():  # unlike `segment_reduce`, these fuse with other kernels
            return torch.cat([run.sum(1) for run in split(values, self.runs)])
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
        vectors: Sequence[tuple[int, int]],
        like: Tensor,
        settings: Settings,
    ) -> None:
        """`vectors` gives the size of each vector on this rank, and over all ranks."""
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

        own_sizes = [own for own, _ in vectors]
        if vectors:
            self.row_shapes.append((sum(own_sizes),))
        self.rows = Segments(lengths + own_sizes, like.device)
        self.row_counts = like.new_tensor(lengths + [max(1, whole) for _, whole in vectors])
        floors = [settings.matrix_floor] * len(lengths) + [settings.vector_floor] * len(vectors)
        distinct = floors if len(set(floors)) > 1 else floors[:1]
        self.row_floors = self.rows.spread(like.new_tensor(distinct or [0.0]))


class BucketLayout:
    """The layout of parameters that this rank holds whole. `plan/sharding.py` extends it to shards.

    Args:
        shapes: Of each parameter, as it lies in the stacks.
        like: Gives the stacks' dtype and device.
        joined: Whether all stacks lie in one flat tensor. That saves kernels in eager mode, but a
            compiler would copy the whole tensor at each change of a part.
    """

    def __init__(
        self,
        forms: Sequence[Form],
        shapes: Sequence[tuple[int, ...]],
        like: Tensor,
        settings: Settings,
        joined: bool,
    ) -> None:
        self.joined = joined
        self.count = len(forms)
        matrices = itertools.groupby(form for form in forms if form.is_matrix)
        self.stacks = [Stack(len(list(same)), form) for form, same in matrices]
        self.matrix_count = sum(stack.count for stack in self.stacks)
        self.sizes = [math.prod(shape) for shape in shapes]
        self.whole_sizes = like.new_tensor([max(1, form.size) for form in forms])

        self.vector_shapes = list(shapes[self.matrix_count :])
        self.vectors = Segments(self.sizes[self.matrix_count :], like.device)
        self.part_shapes: list[tuple[int, ...]] = [stack.shape for stack in self.stacks]
        self.member_shapes: list[tuple[int, ...]] = [(stack.count, 1, 1) for stack in self.stacks]
        if self.vector_shapes:
            self.part_shapes.append((self.vectors.size,))
            self.member_shapes.append((self.vectors.count,))

        whole_sizes = [form.size for form in forms[self.matrix_count :]]
        vectors = list(zip(self.vectors.lengths, whole_sizes, strict=True))
        self.input = SideLayout("input", self.stacks, [], like, settings)
        self.output = SideLayout("output", self.stacks, vectors, like, settings)
        self._plan_samples([form.sample_stride for form in forms], like)

    def _plan_samples(self, strides: list[int], like: Tensor) -> None:
        pairs = list(zip(self.sizes, strides, strict=True))
        self.samples = Segments([math.ceil(size / stride) for size, stride in pairs], like.device)
        # Each sampled entry stands for those that the stride leaves out.
        distinct = strides if len(set(strides)) > 1 else strides[:1]
        self.sample_weights = self.samples.spread(like.new_tensor(distinct))
        self.sample_indices: list[Tensor | None] = []  # for each chunk; None for all its entries
        remaining = iter(pairs)
        for count in [self.count] if self.joined else [shape[0] for shape in self.member_shapes]:
            members = list(itertools.islice(remaining, count))
            self.sample_indices.append(_strided_indices(members, like.device))

    def empty(self, joined: bool = False) -> Stacks:
        """Return uninitialised stacks. `joined` asks for one flat tensor in any case."""
        like = self.whole_sizes
        if joined or self.joined:
            flat = like.new_empty(sum(self.sizes))
            return Stacks(split(flat, self.part_shapes), [flat])
        parts = [like.new_empty(shape) for shape in self.part_shapes]
        return Stacks(parts, parts)

    def views(self, stacks: Stacks) -> list[Tensor]:
        """Return this rank's part of each parameter."""
        views: list[Tensor] = []
        for stack, part in zip(self.stacks, stacks.parts, strict=False):
            is_reshaped = len(stack.form.shape) > 2
            views += (part.view(-1, *stack.form.shape) if is_reshaped else part).unbind()
        if self.vector_shapes:
            views += split(stacks.parts[-1], self.vector_shapes)
        return views

    def broadcast(self, values: Tensor) -> list[Tensor]:
        """Turn a value for each parameter into a tensor that broadcasts against each part."""
        pieces = split(values, self.member_shapes)
        if self.vector_shapes:
            pieces[-1] = self.vectors.spread(pieces[-1])
        return pieces

    def sample(self, stacks: Stacks) -> Tensor:
        """Return the entries that the hypergradient looks at. It may be the stacks' own memory."""
        pieces = [
            chunk.flatten() if indices is None else chunk.flatten().index_select(0, indices)
            for chunk, indices in zip(stacks.chunks, self.sample_indices, strict=True)
        ]
        return join(pieces)

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        """Add the other ranks' terms to a sum over this rank's entries."""
        return partial

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        """Add the other ranks' terms to a sum over the rows in the stacks."""
        return partial


def _strided_indices(members: list[tuple[int, int]], device: torch.device) -> Tensor | None:
    """Return the sampled indices of tensors that lie end to end, given their sizes and strides."""
    if all(stride == 1 for _, stride in members):
        return None
    indices = []
    start = 0
    for size, stride in members:
        indices.append(torch.arange(start, start + size, stride, device=device))
        start += size
    return torch.cat(indices).to(torch.int32 if start < 2**31 else torch.int64)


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
