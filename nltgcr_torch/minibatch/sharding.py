"""The minibatch update on sharded parameters.

A sharded matrix is preconditioned whole, on every rank, at the cost of one all-reduce of its
gradient. A sharded vector stays in pieces, and only its sums are exchanged.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from nltgcr_torch import distributed
from nltgcr_torch.minibatch.entries import Form
from nltgcr_torch.minibatch.layout import BucketLayout
from nltgcr_torch.settings import Settings
from nltgcr_torch.state import HOST_VALUES, SCALAR_KEYS, Entry, State
from nltgcr_torch.tensors import local, state_dtype


class ShardedLayout(BucketLayout):
    """A bucket of sharded parameters, which are all matrices or all vectors.

    The flat tensor has room for each whole matrix. `pack` leaves the other ranks' parts at zero.
    """

    def __init__(
        self, params: Sequence[Tensor], forms: Sequence[Form], like: Tensor, settings: Settings
    ) -> None:
        self.groups = distributed.shard_groups(params[0])
        self.holds_matrices = forms[0].is_matrix
        self.own_parts = [distributed.own_part(param) for param in params]
        if self.holds_matrices:
            shapes = [form.shape for form in forms]
        else:
            shapes = [tuple(local(param).shape) for param in params]
        super().__init__(forms, shapes, like, settings)

    def empty(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        views = super().views(flat)
        if not self.holds_matrices:
            return views
        return [view[part] for view, part in zip(views, self.own_parts, strict=True)]

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        return distributed.all_reduce(partial, self.groups)

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        return partial if self.holds_matrices else self.sum_over_shards(partial)

    def complete_matrices(self, flat: Tensor) -> None:
        if self.holds_matrices:
            flat.copy_(self.sum_over_shards(flat))


class FlatShardLayout(ShardedLayout):
    """A bucket of FSDP1's shards, whose whole sizes only the ranks together know."""

    def __init__(
        self, params: Sequence[Tensor], forms: Sequence[Form], like: Tensor, settings: Settings
    ) -> None:
        super().__init__(params, forms, like, settings)
        own_sizes = like.new_tensor([param.numel() for param in params])
        self.whole_sizes = self.sum_over_shards(own_sizes).clamp_min(1)
        self.output.row_counts = self.whole_sizes


def layout_for(
    params: Sequence[Tensor], forms: Sequence[Form], like: Tensor, settings: Settings
) -> BucketLayout:
    """Return the layout of a bucket, whose parameters are all sharded in the same way."""
    if distributed.is_flat_shard(params[0]):
        return FlatShardLayout(params, forms, like, settings)
    if distributed.is_dtensor(params[0]):
        return ShardedLayout(params, forms, like, settings)
    return BucketLayout(forms, [form.shape for form in forms], like, settings)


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
