"""Where each parameter lies: one flat buffer for each device and dtype, cut into buckets.

A `Vector` has a value for each entry of each parameter, such as the gradient. Its flat tensors are
float32 or float64, and its stacks and its tensors for each parameter are views of them. Strides,
sparsity, complex numbers and 16-bit dtypes end at `Layout.gather`. A sharded parameter contributes
only this rank's part.
"""

import itertools
import operator
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from nltgcr_torch.buckets.bucket import Bucket, Member
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.core.stacks import join, split
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import assign, cast, dot, has_values, is_plain, local, zero_unless

# The most entries in a bucket of several parameters, which bounds the preconditioner's temporary
# memory. A CPU wants them to stay in its cache, and a GPU wants few kernels.
MAX_ENTRIES_ON_CPU = 2**19
MAX_ENTRIES_ELSEWHERE = 2**26
# Longer vectors share a bucket only with their own shape, or their index would be as large as they.
MAX_MIXED_VECTOR = 2**15
LAYOUT_OF = operator.attrgetter("layout")


@dataclass
class Buffer:
    """The buckets that lie in one flat tensor. They have one device, dtype and kind of sharding."""

    buckets: list[Bucket]

    def __post_init__(self) -> None:
        first, last = self.buckets[0], self.buckets[-1]
        self.members = [member for bucket in self.buckets for member in bucket.members]
        self.places = slice(first.places.start, last.places.stop)
        self.size = last.span.stop
        self.like = first.like
        self.weights_dtype = local(self.members[0].param).dtype
        self.sum_over_shards = first.sum_over_shards

    def select(self, values: Tensor) -> Tensor:
        """Return its members' values out of all parameters'. A single one stands for all."""
        is_whole = len(values) in (1, len(self.members))
        return cast(values if is_whole else values[self.places], self.like)


class Layout:
    """The buffers of all parameters that are being trained.

    Attributes:
        members: Those of all buffers. A *vector over the parameters* has this order.
        like: An empty tensor on the first buffer's device, of the widest dtype of any.
        is_plain: Whether no parameter is complex, sharded or of a subclass.
        is_readable: False for meta and fake tensors.
    """

    def __init__(self, members: Sequence[Member], settings: Settings) -> None:
        alike: dict[Hashable, list[Member]] = defaultdict(list)
        for member in members:
            alike[_kind(member)].append(member)
        self.members: list[Member] = []
        self.buffers: list[Buffer] = []
        for same in alike.values():
            buckets: list[Bucket] = []
            for chunk in _chunks(same):
                start = buckets[-1].span.stop if buckets else 0
                buckets.append(Bucket(chunk, len(self.members), start, settings))
                self.members += chunk
            self.buffers.append(Buffer(buckets))

        self.buckets = [bucket for buffer in self.buffers for bucket in buffer.buckets]
        self.params = [member.param for member in self.members]
        has_float64 = any(buffer.like.dtype == torch.float64 for buffer in self.buffers)
        self.like = self.buffers[0].like.double() if has_float64 else self.buffers[0].like
        self.is_plain = all(map(is_plain, self.params))
        self.is_readable = has_values(self.like)

        # CUDA launches a kernel for every tensor of a list in which any pair differs in strides.
        self._kernels: list[list[int]] = []
        for buffer, is_contiguous in itertools.product(self.buffers, (True, False)):
            places = range(len(self.members))[buffer.places]
            batch = [i for i in places if local(self.params[i]).is_contiguous() == is_contiguous]
            self._kernels += [batch] if batch else []

    @cached_property
    def whole_sizes(self) -> Tensor:
        """Of each parameter over all ranks, and at least 1."""
        return self.join([bucket.whole_sizes for bucket in self.buckets])

    def join(self, pieces: Sequence[Tensor]) -> Tensor:
        """Return the buckets' or the buffers' tensors end to end. A single one is not copied."""
        return join([cast(piece, self.like) for piece in pieces])

    def empty(self) -> "Vector":
        """Return an uninitialised vector."""
        return Vector(self, [buffer.like.new_empty(buffer.size) for buffer in self.buffers])

    def gather(self, tensors: Sequence[Tensor | None], out: "Vector | None" = None) -> "Vector":
        """Return a vector of one tensor for each parameter. None stands for zeros."""
        vector = self.empty() if out is None else out
        if any(tensor is None for tensor in tensors):
            torch._foreach_zero_(vector.flats)
        for views, sources in self._pairs(vector, tensors):
            torch._foreach_copy_(views, sources)
        return vector

    def scatter(self, vector: "Vector", tensors: Sequence[Tensor | None]) -> None:
        """Copy a vector into one tensor for each parameter, except where that is None."""
        for views, targets in self._pairs(vector, tensors):
            torch._foreach_copy_(targets, views)

    def add_to(self, tensors: Sequence[Tensor | None], vector: "Vector", alpha: float = 1) -> None:
        """Add alpha · vector to one tensor for each parameter, except where that is None."""
        kinds = [(buffer.weights_dtype, buffer.like.device) for buffer in self.buffers]
        if [(flat.dtype, flat.device) for flat in vector.flats] != kinds:
            # Adding lists of different kinds would take a kernel for each tensor.
            self.scatter(self.gather(tensors).add_(vector, alpha), tensors)
            return
        for views, targets in self._pairs(vector, tensors):
            torch._foreach_add_(targets, views, alpha=alpha)

    def add_weights(self, vector: "Vector", factors: Tensor) -> None:
        """Add each parameter's weights, times its factor, to a vector, a bucket at a time."""
        factors = factors.expand(len(self.members))
        for index, bucket in enumerate(self.buckets):
            weights = split(torch.empty_like(vector.stretches[index]), bucket.part_shapes)
            assign(bucket.views(weights), [local(member.param) for member in bucket.members])
            pieces = zip(vector.parts[index], weights, bucket.broadcast(factors), strict=True)
            for part, addend, factor in pieces:
                part.addcmul_(addend, cast(factor, part))

    def _pairs(
        self, vector: "Vector", tensors: Sequence[Any]
    ) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
        """Yield views of the vector and the tensors beside them, in lists that one kernel takes."""
        views = vector.views
        for kernel in self._kernels:
            places = [place for place in kernel if tensors[place] is not None]
            others = [tensors[place] for place in places]
            if not self.is_plain or set(map(LAYOUT_OF, others)) != {torch.strided}:
                others = [local(tensors[place], like=self.params[place]) for place in places]
            if places:
                yield [views[place] for place in places], others

    def dots(self, *pairs: tuple["Vector", "Vector"]) -> tuple[Tensor, ...]:
        """Return the inner product of each pair of vectors, over all parameters and all ranks."""
        terms = []
        for index, buffer in enumerate(self.buffers):
            own = torch.stack([dot(left.flats[index], right.flats[index]) for left, right in pairs])
            terms.append(cast(buffer.sum_over_shards(own), self.like))
        return sum(terms[1:], terms[0]).unbind()


class Vector:
    """A value for each entry of each parameter. Methods that end in `_` work in place.

    Their `factors` are a vector over the parameters, or a single value for all.
    """

    def __init__(self, layout: Layout, flats: list[Tensor]) -> None:
        self.layout = layout
        self.flats = flats

    @cached_property
    def stretches(self) -> list[Tensor]:
        """Each bucket's flat view."""
        pairs = zip(self.flats, self.layout.buffers, strict=True)
        return [flat[bucket.span] for flat, buffer in pairs for bucket in buffer.buckets]

    @cached_property
    def parts(self) -> list[list[Tensor]]:
        """Each bucket's views: its stacks, and then its vectors."""
        pairs = zip(self.stretches, self.layout.buckets, strict=True)
        return [split(stretch, bucket.part_shapes) for stretch, bucket in pairs]

    @cached_property
    def views(self) -> list[Tensor]:
        """Each parameter's view."""
        pairs = zip(self.parts, self.layout.buckets, strict=True)
        return [view for parts, bucket in pairs for view in bucket.views(parts)]

    def whole(self, index: int) -> Any:
        """Return the context of `Bucket.whole` for the bucket of this index."""
        return self.layout.buckets[index].whole(self.stretches[index], self.parts[index])

    def _pieces(self, factors: Tensor, *others: "Vector") -> Iterator[tuple[Tensor, ...]]:
        """Yield as few views as possible, each with its factor and the others' views."""
        if factors.numel() == 1:
            for flat, *beside in zip(self.flats, *(each.flats for each in others), strict=True):
                yield flat, cast(factors, flat), *beside
            return
        for index, bucket in enumerate(self.layout.buckets):
            parts = self.parts[index]
            own = [cast(factor, parts[0]) for factor in bucket.broadcast(factors)]
            yield from zip(parts, own, *(each.parts[index] for each in others), strict=True)

    def empty_like(self) -> "Vector":
        return Vector(self.layout, [torch.empty_like(flat) for flat in self.flats])

    def copy_(self, other: "Vector") -> Self:
        for flat, source in zip(self.flats, other.flats, strict=True):
            flat.copy_(source)
        return self

    def minus(
        self, others: Sequence["Vector"], factors: Sequence[Tensor], out: "Vector"
    ) -> "Vector":
        """Return self − Σ factor · other in `out`, which may be self. Each factor is one value."""
        result = self
        for other, factor in zip(others, factors, strict=True):
            for flat, each, target in zip(result.flats, other.flats, out.flats, strict=True):
                torch.addcmul(flat, each, cast(factor, flat), value=-1, out=target)
            result = out
        return result

    def mul_(self, factors: Tensor) -> Self:
        for piece, factor in self._pieces(factors):
            piece.mul_(factor)
        return self

    def add_(self, other: "Vector", alpha: float = 1) -> Self:
        for flat, addend in zip(self.flats, other.flats, strict=True):
            flat.add_(addend.to(flat.device), alpha=alpha)
        return self

    def addcmul_(self, other: "Vector", factors: Tensor, value: float = 1) -> Self:
        """Add `value` · `factors` · `other`."""
        for piece, factor, addend in self._pieces(factors, other):
            piece.addcmul_(addend, factor, value=value)
        return self

    def lerp_(self, other: "Vector", weight: Tensor) -> Self:
        for flat, end in zip(self.flats, other.flats, strict=True):
            flat.lerp_(end, cast(weight, flat))
        return self

    def zero_unless_(self, flag: Tensor) -> Self:
        """Zero all entries, NaNs too, unless a flag on the device is set."""
        for flat in self.flats:
            zero_unless(flag, flat)
        return self

    def squared_norms(self, extra: Tensor | None = None) -> Tensor:
        """Return each parameter's squared norm, over all ranks.

        Args:
            extra: Added to each rank's terms, so that all ranks see a NaN in it.
        """
        parts = iter(self.parts)
        pieces = []
        for buffer in self.layout.buffers:
            own = join([bucket.squared_norms(next(parts)) for bucket in buffer.buckets])
            pieces.append(buffer.sum_over_shards(own if extra is None else own + cast(extra, own)))
        return self.layout.join(pieces)


def _kind(member: Member) -> Hashable:
    """Return what the members of a buffer have in common."""
    param = member.param
    groups = distributed.shard_groups(param)
    sharding = (groups, getattr(param, "placements", None), member.form.is_matrix) if groups else ()
    return local(param).dtype, local(param).device, sharding


def _chunks(members: list[Member]) -> Iterator[list[Member]]:
    """Cut a buffer's members into buckets."""
    if distributed.is_flat_shard(members[0].param):  # their sizes differ from rank to rank
        yield members
        return

    def long_vector(member: Member) -> Any:
        form = member.form
        return form if not form.is_matrix and form.size > MAX_MIXED_VECTOR else None

    limit = MAX_ENTRIES_ON_CPU if members[0].param.is_cpu else MAX_ENTRIES_ELSEWHERE
    in_order = sorted(
        members,
        key=lambda each: (not each.form.is_matrix, bool(long_vector(each)), each.form.shape),
    )
    for _, same in itertools.groupby(in_order, long_vector):
        chunk: list[Member] = []
        entries = 0
        for member in same:
            if chunk and entries + member.form.size > limit:
                yield chunk
                chunk = []
                entries = 0
            chunk.append(member)
            entries += member.form.size
        yield chunk
