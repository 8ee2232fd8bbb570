"""The lasting memory of the state, of which the parameters' entries hold views.

Users may edit, move or replace the tensors in `optimizer.state`, as they can with any optimizer.
Each step therefore asks whether the entries still hold these views, and if not, new storage is
built from whatever they hold.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import call, itemgetter
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.bucket import Bucket, Member
from nltgcr_torch.buckets.layout import Layout, Vector
from nltgcr_torch.buckets.sampling import Sample
from nltgcr_torch.buckets.state import SCALAR_KEYS, WINDOW_KEY
from nltgcr_torch.core.preconditioner import Factor, Preconditioner
from nltgcr_torch.core.stacks import split
from nltgcr_torch.utils.distributed import shard_like
from nltgcr_torch.utils.tensors import local


class Storage:
    """The state that every method has: a window, and the rounding errors of 16-bit weights.

    Args:
        on_loss: Called when a user takes a view out of an entry, and it is freed. The owner must
            then let go of this object, or moving the state off the device would free no memory.

    Attributes:
        rounding_errors: For each buffer, or None where the weights hold every step.
        rows: For each buffer, a flat row for each of the window's vectors.
        window_numbers: For each buffer, a row over its members for each of the window's numbers.
    """

    def __init__(self, layout: Layout, on_loss: Callable[[], None]) -> None:
        self.layout = layout
        self.on_loss = on_loss
        self.rows: list[Tensor] = []
        self.window_numbers: list[Tensor] = []
        self._window_keys: tuple[list[str], list[str]] | None = None
        self._keys: dict[Member, list[str]] = {member: [] for member in layout.members}
        self._watches: list[weakref.ref] = []

        self.rounding_errors: list[Tensor | None] = []
        for buffer in layout.buffers:
            errors = None
            if buffer.weights_dtype != buffer.like.dtype:
                errors = buffer.like.new_zeros(buffer.size, dtype=buffer.weights_dtype)
                shapes = [shape for bucket in buffer.buckets for shape in bucket.shapes]
                self._adopt("rounding_error", buffer.members, split(errors, shapes), sharded=True)
            for member in buffer.members if errors is None else ():
                member.entry.pop("rounding_error", None)
            self.rounding_errors.append(errors)

    def _adopt(
        self, key: str, members: Sequence[Member], views: Sequence[Tensor], sharded: bool = False
    ) -> None:
        """Copy each entry's value into its view, if it has one that fits, and put that in place."""
        for member, view in zip(members, views, strict=True):
            if _fits(member.entry.get(key), view):
                view.copy_(local(member.entry[key]).reshape(view.shape))
            member.entry[key] = shard_like(view, member.param) if sharded else view
            self._keys[member].append(key)

    def keep_window(self, vectors: list[str], numbers: Sequence[str] = ()) -> bool:
        """Make the entries hold the window's keys, and no other window's.

        Returns:
            Whether they had all the vectors. If not, the whole window is zero.
        """
        if self._window_keys == (vectors, list(numbers)):
            return True
        self.release()
        layout = self.layout
        wanted = {*vectors, *numbers}
        is_whole = all(
            _fits(member.entry.get(key), local(member.param))
            for member in layout.members
            for key in vectors
        )
        for member in layout.members:
            self._keys[member] = [k for k in self._keys[member] if not WINDOW_KEY.fullmatch(k)]
            for key in list(filter(WINDOW_KEY.fullmatch, member.entry)):
                if key not in wanted or not is_whole:
                    del member.entry[key]

        buffers = layout.buffers
        self.rows = [buffer.like.new_zeros(len(vectors), buffer.size) for buffer in buffers]
        self.window_numbers = [b.like.new_zeros(len(numbers), len(b.members)) for b in buffers]
        for index, key in enumerate(vectors):
            self._adopt(key, layout.members, self.row(index).views, sharded=True)
        for buffer, table in zip(buffers, self.window_numbers, strict=True):
            for key, row in zip(numbers, table, strict=True):
                self._adopt(key, buffer.members, row.unbind())
        self._window_keys = (vectors, list(numbers))
        self.watch()
        return is_whole

    def row(self, index: int) -> Vector:
        """Return one of the window's vectors."""
        return Vector(self.layout, [rows[index] for rows in self.rows])

    def watch(self) -> None:
        """Note which tensors the entries hold, for `is_intact` and for `on_loss`."""
        self._getters = [_getter(keys) for keys in self._keys.values()]
        self._entries = [member.entry for member in self._keys]
        tensors = list(self._held())
        has_addresses = self.layout.is_readable and all(type(x) is Tensor for x in tensors)
        self._identify: Callable[[Any], int] = Tensor.data_ptr if has_addresses else id
        self._identities = list(map(self._identify, tensors))
        on_loss = self.on_loss
        self._watches = [weakref.ref(tensor, lambda _: on_loss()) for tensor in tensors]

    def release(self) -> None:
        """Stop watching the tensors, which are about to be replaced."""
        self._watches = []
        self._identities = [0]

    def _held(self) -> Iterator[Tensor]:
        return chain.from_iterable(map(call, self._getters, self._entries))

    def is_intact(self) -> bool:
        """Return whether the entries still hold the views, on the same memory."""
        try:
            return list(map(self._identify, self._held())) == self._identities
        except (KeyError, TypeError):  # one is gone, or is no tensor
            return False


class MinibatchStorage(Storage):
    """The default method's state besides.

    Attributes:
        scalars: For each buffer, a row over its members for each field of `Scalars`.
        offset: From the average.
        samples: For each buffer.
        update_emas: For each buffer, at its sampled entries.
        preconditioners: For each bucket.
    """

    def __init__(self, layout: Layout, on_loss: Callable[[], None]) -> None:
        super().__init__(layout, on_loss)
        self.offset = layout.empty()
        # These views must be the entries' alone, so they are not those that `offset` keeps.
        views = Vector(layout, self.offset.flats).views
        self._adopt("average_offset", layout.members, views, sharded=True)

        self.samples = [Sample(buffer) for buffer in layout.buffers]
        self.scalars = []
        self.update_emas = []
        for buffer, sample in zip(layout.buffers, self.samples, strict=True):
            members = buffer.members
            self.scalars.append(buffer.like.new_zeros(len(SCALAR_KEYS), len(members)))
            for key, row in zip(SCALAR_KEYS, self.scalars[-1], strict=True):
                self._adopt(key, members, row.unbind())
            self.update_emas.append(buffer.like.new_zeros(sample.segments.size))
            shapes = [tuple(local(member.entry["update_ema"]).shape) for member in members]
            sharded = "update_ema" in members[0].form.like_weights
            self._adopt("update_ema", members, split(self.update_emas[-1], shapes), sharded)

        self.preconditioners = [
            Preconditioner(
                bucket.stack_layout,
                self._adopt_factor(bucket, "input"),
                self._adopt_factor(bucket, "output"),
                bucket.settings,
            )
            for bucket in layout.buckets
        ]

    def _adopt_factor(self, bucket: Bucket, side: str) -> Factor:
        layout = getattr(bucket.stack_layout, side)
        like = bucket.like
        count = bucket.matrix_count
        factor = Factor(
            basis=[like.new_empty(shape) for shape in layout.basis_shapes],
            sketch=[like.new_empty(shape) for shape in layout.basis_shapes],
            leading=like.new_empty(layout.directions.size),
            residual=like.new_empty(count),
            rows=like.new_empty(layout.rows.size),
        )
        rows = factor.rows.split_with_sizes(layout.rows.lengths)
        views = {
            "basis": [matrix for stack in factor.basis for matrix in stack],
            "sketch": [matrix for stack in factor.sketch for matrix in stack],
            "leading": factor.leading.split_with_sizes(layout.directions.lengths),
            "residual": factor.residual.unsqueeze(1).unbind(),
            "rows": rows[:count],
        }
        for name, tensors in views.items():
            self._adopt(f"{side}_{name}", bucket.members[:count], tensors)
        if side == "output":
            pairs = zip(rows[count:], bucket.vector_shapes, strict=True)
            moments = [row.view(shape) for row, shape in pairs]
            self._adopt("second_moment", bucket.members[count:], moments, sharded=True)
        return factor

    def read_scalars(self) -> Tensor:
        """Return a row over all parameters for each field of `Scalars`. It may be the state."""
        if len(self.scalars) == 1:
            return self.scalars[0]
        return torch.cat([table.to(self.layout.like) for table in self.scalars], 1)

    def write_scalars(self, table: Tensor) -> None:
        for stored, buffer in zip(self.scalars, self.layout.buffers, strict=True):
            stored.copy_(table[:, buffer.places])


def _fits(value: Any, view: Tensor) -> bool:
    return isinstance(value, Tensor) and local(value).shape == view.shape


def _getter(keys: list[str]) -> Callable[[dict[str, Any]], Sequence[Any]]:
    """Return a quick function that looks these keys up. `itemgetter` needs two to give a tuple."""
    return itemgetter(*keys) if len(keys) > 1 else lambda entry: [entry[key] for key in keys]
