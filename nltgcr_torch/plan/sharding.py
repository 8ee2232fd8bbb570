"""Buckets of sharded parameters.

A sharded matrix is preconditioned whole, on every rank, at the cost of one all-reduce of its
gradient. A sharded vector stays in pieces, and only its sums are exchanged.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.layout import BucketLayout, Form, Stacks
from nltgcr_torch.core.minibatch import SCALAR_KEYS
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.plan.bucket import Bucket, Member
from nltgcr_torch.plan.state import HOST_VALUES, Entry, State
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import assign, local, state_dtype


class ShardedVectors(BucketLayout):
    """The layout of sharded vectors, which stay in pieces."""

    def __init__(
        self, params: Sequence[Tensor], forms: Sequence[Form], like: Tensor, settings: Settings
    ) -> None:
        self.groups = distributed.shard_groups(params[0])
        shapes = [tuple(local(param).shape) for param in params]
        super().__init__(forms, shapes, like, settings, joined=True)
        if distributed.is_flat_shard(params[0]):  # only the ranks together know the whole sizes
            self.whole_sizes = self.sum_over_shards(like.new_tensor(self.sizes)).clamp_min(1)
            self.output.row_counts = self.whole_sizes

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        return distributed.all_reduce(partial, self.groups)

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        return self.sum_over_shards(partial)


class ShardedMatrices(BucketLayout):
    """The layout of sharded matrices. It has room for each whole, and starts with zeros."""

    def __init__(
        self, params: Sequence[Tensor], forms: Sequence[Form], like: Tensor, settings: Settings
    ) -> None:
        self.groups = distributed.shard_groups(params[0])
        self.own_parts = [distributed.own_part(param) for param in params]
        super().__init__(forms, [form.shape for form in forms], like, settings, joined=True)
        ones = self.empty()
        for view in self.views(ones):
            view.fill_(1)
        self.sample_weights = self.sample_weights * self.sample(
            ones
        )  # each rank adds its own terms

    def empty(self, joined: bool = True) -> Stacks:
        stacks = super().empty(joined)
        stacks.chunks[0].zero_()
        return stacks

    def views(self, stacks: Stacks) -> list[Tensor]:
        pairs = zip(super().views(stacks), self.own_parts, strict=True)
        return [view[part] for view, part in pairs]

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        return distributed.all_reduce(partial, self.groups)


class ShardedMatrixBucket(Bucket):
    """Its stacks are whole, but each rank keeps only its part of the offset from the average."""

    def _adopt_offset(self) -> None:
        return None

    def _own_offsets(self) -> list[Tensor]:
        return [local(member.entry["average_offset"]) for member in self.select(self.members)]

    def gather(
        self, tensors: list[Tensor], buffer: str | None = None
    ) -> tuple[Stacks, list[Tensor]]:
        stacks, views = self.pack(tensors)
        (flat,) = stacks.chunks
        flat.copy_(self.layout.sum_over_shards(flat))
        return stacks, views

    def offset(self) -> Stacks:
        return self.pack(self._own_offsets())[0]

    def apply(self, updates: list[Tensor] | None, offset: Stacks, *args: Any) -> None:  # type: ignore[override]
        super().apply(updates, offset, *args)
        assign(self._own_offsets(), self.select(self.layout.views(offset)))


def is_sharded(param: Tensor) -> bool:
    return distributed.is_dtensor(param) or distributed.is_flat_shard(param)


def bucket_of(members: list[Member], settings: Settings, joined: bool) -> Bucket:
    """Return a bucket of these members. If they are sharded, all are matrices or all vectors."""
    params = [member.param for member in members]
    forms = [member.form for member in members]
    like = members[0].entry["step"]
    if not is_sharded(params[0]):
        layout = BucketLayout(forms, [form.shape for form in forms], like, settings, joined)
        return Bucket(members, layout, settings)
    if forms[0].is_matrix:
        return ShardedMatrixBucket(
            members, ShardedMatrices(params, forms, like, settings), settings
        )
    return Bucket(members, ShardedVectors(params, forms, like, settings), settings)


def with_empty_shards(state: State, shards: Sequence[Tensor], spare: State) -> State:
    """Return the state with an entry for each of FSDP1's shards, even where this rank's is empty.

    FSDP1 refuses to save the state of an empty shard, so those entries are kept in `spare`. Every
    rank must still follow each parameter's numbers, and after loading a checkpoint it learns them
    from the others.
    """
    is_first_step = not spare
    complete: State = defaultdict(dict, state)
    for param in shards:
        spare.setdefault(param, {})
        complete[param] = state[param] if param.numel() else spare[param]
    if is_first_step:
        _share_numbers(shards, [complete[param] for param in shards])
    return complete


def _share_numbers(shards: Sequence[Tensor], entries: list[Entry]) -> None:
    """Give each empty entry the numbers that another rank has for the same parameter."""
    numbers = [
        {key: float(entry[key]) for key in SCALAR_KEYS} | {key: entry[key] for key in HOST_VALUES}
        if entry
        else {}
        for entry in entries
    ]
    for theirs in distributed.gather_objects(numbers):
        for param, entry, known in zip(shards, entries, theirs, strict=True):
            if known and not entry:
                empty = torch.zeros_like(param, dtype=state_dtype(param))
                entry |= known
                entry |= {key: empty.new_tensor(known[key]) for key in SCALAR_KEYS}
                for key in ("average_offset", "second_moment", "update_ema"):
                    entry[key] = empty.clone()
