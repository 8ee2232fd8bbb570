"""Where the parameters of a bucket lie in one flat tensor, so that one kernel serves them all.

Matrices come first, and those of one shape lie together as a *stack*. Vectors follow. A layout
holds no state, only indices and constants that follow from the shapes.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.minibatch.entries import Form
from nltgcr_torch.settings import Settings


class Segments:
    """Vectors of various lengths, one for each parameter, that lie end to end in one tensor."""

    def __init__(self, lengths: Sequence[int], device: torch.device) -> None:
        self.lengths = list(lengths)
        self.count = len(lengths)
        self.are_equal = len(set(lengths)) <= 1
        if not self.are_equal:
            counts = torch.tensor(lengths, dtype=torch.int32, device="cpu")
            self.device_lengths = counts.to(device)
            self.owners = torch.repeat_interleave(counts, output_size=sum(lengths)).to(device)

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum of each segment."""
        if self.are_equal:
            return values.view(self.count, self.lengths[0]).sum(1)
        # On CUDA `index_add_` adds in no fixed order, so the replicas of a model would drift apart.
        if values.is_cpu or values.is_cuda:
            return torch.segment_reduce(values, "sum", lengths=self.device_lengths, unsafe=True)
        return values.new_zeros(self.count).index_add_(0, self.owners, values)

    def spread(self, values: Tensor) -> Tensor:
        """Return each segment's value at each of its entries, in a form that broadcasts."""
        if self.count == 1:
            return values
        if self.are_equal:
            return values.repeat_interleave(self.lengths[0])
        return values.index_select(0, self.owners)

    def store(self, values: Tensor, targets: list[Tensor]) -> None:
        """Copy each segment into its own tensor."""
        pieces = zip(values.split_with_sizes(self.lengths), targets, strict=True)
        sources = [piece if target.ndim == 1 else piece.view_as(target) for piece, target in pieces]
        torch._foreach_copy_(targets, sources)

    @staticmethod
    def join(tensors: list[Tensor]) -> Tensor:
        """Return a new tensor in which these lie end to end."""
        return torch.cat([part if part.ndim == 1 else part.flatten() for part in tensors])


@dataclass(frozen=True)
class Stack:
    """Parameters of one shape that lie together."""

    members: slice  # their places among the bucket's parameters
    count: int
    shape: tuple[int, ...]  # of each, as it lies in the flat tensor
    form: Form
    start: int  # in the flat tensor

    @property
    def size(self) -> int:
        """The entries of each parameter."""
        return math.prod(self.shape)

    def view(self, flat: Tensor, *shape: int) -> Tensor:
        """Return the stack's part of a flat tensor, as `count` tensors of this shape."""
        sizes = (self.count, *shape)
        strides = [math.prod(sizes[dim + 1 :]) for dim in range(len(sizes))]
        return flat.as_strided(sizes, strides, self.start)


class SideLayout:
    """Where the statistics of one side of the preconditioner lie.

    The entries of a vector count as rows of the output side, since they are scaled just as rows.
    """

    def __init__(self, side: str, stacks: list[Stack], like: Tensor, settings: Settings) -> None:
        def constants(values: Sequence[float]) -> Tensor:
            return torch.tensor(values, dtype=like.dtype, device=like.device)

        ranks = []  # k, for each matrix
        lengths = []  # n, for each matrix
        self.direction_shapes = []
        self.row_shapes = []
        for stack in stacks:
            if stack.form.is_matrix:
                rank = stack.form.ranks[side]
                length = stack.form.columns if side == "input" else stack.form.rows
                ranks += [rank] * stack.count
                lengths += [length] * stack.count
                self.direction_shapes.append((stack.count, rank, 1))
                self.row_shapes.append((stack.count, length, 1))
        self.matrix_count = len(ranks)
        self.directions = Segments(ranks, like.device)
        self.inverse_lengths = constants([1 / length for length in lengths])
        residual_sizes = [length - rank for length, rank in zip(lengths, ranks, strict=True)]
        self.residual_sizes = constants([max(1, size) for size in residual_sizes])
        self.has_full_rank = 0 in residual_sizes
        self.is_full_rank = constants(residual_sizes) == 0
        self.max_shrink = torch.where(self.is_full_rank, torch.inf, 1.0).to(like.dtype)

        own_rows = list(lengths)
        all_rows = list(lengths)  # over all shards
        floors = [settings.matrix_floor] * len(lengths)
        for stack in stacks:
            if side == "output" and not stack.form.is_matrix:
                own_rows += [math.prod(stack.shape)] * stack.count
                all_rows += [stack.form.size] * stack.count
                floors += [settings.vector_floor] * stack.count
        self.rows = Segments(own_rows, like.device)
        self.row_counts = constants([max(1, count) for count in all_rows])
        self.row_floors = constants(floors)


@dataclass
class Packed:
    """A flat tensor, and a view of it for each parameter."""

    flat: Tensor
    views: list[Tensor]


class BucketLayout:
    """The layout of parameters that this rank holds whole. `sharding.py` extends it to shards."""

    def __init__(
        self,
        forms: Sequence[Form],
        shapes: Sequence[tuple[int, ...]],
        like: Tensor,
        settings: Settings,
    ) -> None:
        """`shapes` are those in the flat tensor, which has the dtype and device of `like`."""
        self.dtype = like.dtype
        self.device = like.device
        self.count = len(forms)
        self.stacks: list[Stack] = []
        self.size = 0
        first = 0
        for (form, shape), members in itertools.groupby(zip(forms, shapes, strict=True)):
            count = len(list(members))
            self.stacks.append(Stack(slice(first, first + count), count, shape, form, self.size))
            self.size += count * math.prod(shape)
            first += count

        self.matrix_stacks = [stack for stack in self.stacks if stack.form.is_matrix]
        self.matrix_count = sum(stack.count for stack in self.matrix_stacks)
        self.vector_start = sum(stack.count * stack.form.size for stack in self.matrix_stacks)
        self.vector_shapes = list(shapes[self.matrix_count :])
        self.vector_sizes = [math.prod(shape) for shape in self.vector_shapes]
        self.input = SideLayout("input", self.stacks, like, settings)
        self.output = SideLayout("output", self.stacks, like, settings)
        sizes = [max(1, form.size) for form in forms]
        self.whole_sizes = torch.tensor(sizes, dtype=like.dtype, device=like.device)
        self._plan_samples(forms, shapes)

    def _plan_samples(self, forms: Sequence[Form], shapes: Sequence[tuple[int, ...]]) -> None:
        strides = [form.sample_stride for form in forms]
        sizes = [math.prod(shape) for shape in shapes]
        counts = [math.ceil(size / stride) for size, stride in zip(sizes, strides, strict=True)]
        self.samples = Segments(counts, self.device)
        self.sample_strides = torch.tensor(strides, dtype=self.dtype, device=self.device)
        self.sample_indices = None
        if max(strides) > 1:
            starts = itertools.accumulate(sizes, initial=0)
            indices = [
                torch.arange(start, start + size, stride, device=self.device)
                for start, size, stride in zip(starts, sizes, strides, strict=False)
            ]
            self.sample_indices = torch.cat(indices).to(
                torch.int32 if self.size < 2**31 else torch.int64
            )

    def empty(self) -> Tensor:
        return torch.empty(self.size, dtype=self.dtype, device=self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        """Return each parameter's part of a flat tensor."""
        views: list[Tensor] = []
        for stack in self.matrix_stacks:
            views += stack.view(flat, *stack.shape).unbind()
        if self.vector_shapes:
            views += self.vector_views(flat[self.vector_start :])
        return views

    def vector_views(self, values: Tensor) -> list[Tensor]:
        """Cut values that lie like the bucket's vectors into a tensor for each."""
        pieces = values.split_with_sizes(self.vector_sizes)
        return [
            piece if len(shape) == 1 else piece.view(shape)
            for piece, shape in zip(pieces, self.vector_shapes, strict=True)
        ]

    def matrices(self, flat: Tensor) -> list[Tensor]:
        """Return a view of each stack of matrices, as count × rows × columns."""
        return [
            stack.view(flat, stack.form.rows, stack.form.columns) for stack in self.matrix_stacks
        ]

    def pack(self, tensors: list[Tensor]) -> Packed:
        """Copy a tensor for each parameter into a new flat one."""
        flat = self.empty()
        views = self.views(flat)
        torch._foreach_copy_(views, tensors)
        return Packed(flat, views)

    def borrow(self, tensors: list[Tensor]) -> Packed:
        """`pack` tensors that `give_back` will overwrite. A lone tensor is used in place."""
        if self.count == 1 and tensors[0].is_contiguous() and tensors[0].numel() == self.size:
            return Packed(tensors[0].view(-1), tensors)
        return self.pack(tensors)

    def give_back(self, packed: Packed, tensors: list[Tensor]) -> None:
        """Copy what was borrowed, and has been changed since, back into its tensors."""
        if packed.views is not tensors:
            torch._foreach_copy_(tensors, packed.views)

    def scale(self, flat: Tensor, factors: Tensor) -> None:
        """Multiply each parameter's part of a flat tensor by its own factor, in place."""
        for stack in self.stacks:
            stack.view(flat, stack.size).mul_(factors[stack.members, None])

    def sample(self, flat: Tensor) -> Tensor:
        """Return the entries that the hypergradient looks at. It may be `flat` itself."""
        return flat if self.sample_indices is None else flat.index_select(0, self.sample_indices)

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        """Add the other ranks' terms to a sum over this rank's entries."""
        return partial

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        """Add the other ranks' terms to a sum over the rows in the flat tensor."""
        return partial

    def complete_matrices(self, flat: Tensor) -> None:
        """Fill in the other ranks' parts of the matrices in a flat tensor."""
