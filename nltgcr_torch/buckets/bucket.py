"""A bucket: a stretch of a flat buffer, whose parameters share the preconditioner's kernels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nltgcr_torch.buckets.state import Entry
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.core.stacks import Form, Segments, StackLayout, join, split, stacks_of
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import assign, cast, local, state_dtype


@dataclass(eq=False)
class Member:
    """A parameter that is being trained."""

    param: Tensor
    entry: Entry
    form: Form
    group_index: int

    @property
    def is_weight_matrix(self) -> bool:
        """Whether it has rows, as a layer's weight has. FSDP1's flat shards may hold such."""
        return self.param.ndim > 1 or distributed.is_flat_shard(self.param)


class Bucket:
    """Stacks of matrices, followed by vectors. If they are sharded, it has only one of the two.

    Args:
        members: With the matrices first, and equal shapes together.
        first_place: Of the first member, among all parameters.
        start: Of its first entry, in the buffer.

    Attributes:
        places: Selects its members from a vector over all parameters.
        span: Selects its entries from the buffer.
        like: An empty tensor with the dtype and the device of its state.
    """

    def __init__(
        self, members: list[Member], first_place: int, start: int, settings: Settings
    ) -> None:
        self.members = members
        self.settings = settings
        param = members[0].param
        self.groups = distributed.shard_groups(param)
        self.like = torch.empty(0, dtype=state_dtype(param), device=local(param).device)
        self.shapes = [tuple(local(member.param).shape) for member in members]  # on this rank
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.places = slice(first_place, first_place + len(members))
        self.span = slice(start, start + sum(self.sizes))

        self.stacks = stacks_of([member.form for member in members])
        self.matrix_count = sum(stack.count for stack in self.stacks)
        self.has_sharded_matrices = bool(self.groups and self.stacks)
        self.vector_shapes = self.shapes[self.matrix_count :]
        self.stack_shapes = []  # each as a stack of its members' own shapes
        self.part_shapes: list[tuple[int, ...]] = []
        self.factor_shapes: list[tuple[int, ...]] = []
        first = 0
        for stack in self.stacks:
            self.stack_shapes.append((stack.count, *self.shapes[first]))
            pieces = (stack.count, self.sizes[first], 1)
            self.part_shapes.append(pieces if self.has_sharded_matrices else stack.shape)
            self.factor_shapes.append((stack.count, 1, 1))
            first += stack.count
        if self.vector_shapes:
            self.part_shapes.append((sum(self.sizes[first:]),))
            self.factor_shapes.append((len(self.vector_shapes),))

    @cached_property
    def vectors(self) -> Segments:
        return Segments(self.sizes[self.matrix_count :], self.like.device)

    @cached_property
    def whole_sizes(self) -> Tensor:
        """Of each member over all ranks, and at least 1."""
        if distributed.is_flat_shard(self.members[0].param):  # only the ranks together know them
            return self.sum_over_shards(self.like.new_tensor(self.sizes)).clamp_min_(1)
        return self.like.new_tensor([max(1, member.form.size) for member in self.members])

    @cached_property
    def stack_layout(self) -> StackLayout:
        """Where the statistics of its preconditioner lie."""
        forms = [member.form for member in self.members]
        groups = () if self.stacks else self.groups
        return StackLayout(
            forms,
            self.sizes[self.matrix_count :],
            self.whole_sizes,
            lambda partial: distributed.all_reduce(partial, groups),
            self.settings,
        )

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        """Add the other ranks' terms to sums over this rank's entries."""
        return distributed.all_reduce(partial, self.groups)

    def views(self, parts: list[Tensor]) -> list[Tensor]:
        """Return each member's view of the parts."""
        views: list[Tensor] = []
        for shape, part in zip(self.stack_shapes, parts, strict=False):
            views += part.view(shape).unbind()
        if self.vector_shapes:
            views += split(parts[-1], self.vector_shapes)
        return views

    def select(self, values: Tensor) -> Tensor:
        """Return its members' values out of those of all parameters, beside its state.

        A single value stands for all.
        """
        return cast(values if len(values) == 1 else values[self.places], self.like)

    def broadcast(self, values: Tensor) -> list[Tensor]:
        """Turn a value for each parameter into a tensor that broadcasts against each part."""
        pieces = split(cast(values[self.places], self.like), self.factor_shapes)
        if self.vector_shapes:
            pieces[-1] = self.vectors.spread(pieces[-1])
        return pieces

    def squared_norms(self, parts: list[Tensor]) -> Tensor:
        """Return this rank's term of each member's squared norm."""
        stacks = parts[: len(self.stacks)]
        squares = [torch.linalg.vector_norm(stack, dim=(1, 2)).square_() for stack in stacks]
        if self.vector_shapes:
            squares.append(self.vectors.sum(cast(parts[-1], self.like).square()))
        return join([cast(each, self.like) for each in squares])

    @contextmanager
    def whole(self, stretch: Tensor, parts: list[Tensor]) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Yield its stretch of a vector and the parts of that, as the preconditioner needs them.

        That is beside the state, and with each matrix whole. Where that takes a copy, the changes
        are copied back afterwards. For sharded matrices it costs one all-reduce.
        """
        if not self.has_sharded_matrices:
            flat = cast(stretch, self.like)
            yield flat, parts if flat is stretch else split(flat, self.part_shapes)
            if flat is not stretch:
                stretch.copy_(flat)
            return

        shapes = [member.form.shape for member in self.members]
        flat = self.like.new_zeros(sum(map(math.prod, shapes)))
        pairs = zip(split(flat, shapes), self.members, strict=True)
        own = [matrix[distributed.own_part(member.param)] for matrix, member in pairs]
        assign(own, self.views(parts))
        flat.copy_(self.sum_over_shards(flat))
        yield flat, split(flat, [stack.shape for stack in self.stacks])
        assign(self.views(parts), own)
