"""A list of parameters seen as one flat real vector, of which this process may hold a shard."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

CPU_BLOCK = 2**21  # a longer float32 sum loses digits there
DEVICE_BLOCK = 2**30  # CUDA's dot refuses 2³¹ entries


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and rarely in use
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor, as dense real numbers. Call it without gradients."""
    if type(tensor) not in (Tensor, torch.nn.Parameter) and is_sharded(tensor):
        tensor = tensor.to_local()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def kinds(tensors: Sequence[Tensor]) -> list[list[int]]:
    """Indices of tensors that one foreach kernel can take together."""
    found = defaultdict(list)
    for i, tensor in enumerate(tensors):
        found[tensor.dtype, tensor.device, tensor.is_contiguous()].append(i)
    return list(found.values())


def assign(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    pairs = defaultdict(list)
    for to, source in zip(targets, sources, strict=True):
        pairs[to.dtype, source.dtype, to.device, to.stride() == source.stride()].append(
            (to, source)
        )
    for same in pairs.values():
        torch._foreach_copy_([to for to, _ in same], [source for _, source in same])


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Without arithmetic, which float8 lacks and which would widen a mask."""
    made = [torch.empty_like(tensor) for tensor in tensors]
    assign(made, tensors)
    return made


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of two flat vectors, summed in blocks."""
    block = CPU_BLOCK if a.is_cpu else DEVICE_BLOCK
    if len(a) <= block:
        return a.dot(b)
    return torch.stack(list(map(torch.dot, a.split(block), b.split(block)))).sum()


def signature(params: Iterable[Tensor]) -> list[Any]:
    """Equal signatures mean that a layout still fits."""
    return [(id(p), p.shape, p.stride(), p.dtype, p.device) for p in params]


@dataclass(frozen=True)
class Stack:
    """Parameters of one shape, which lie side by side so that one kernel serves them all."""

    members: list[int]
    span: slice
    shape: tuple[int, ...]  # of each, on this rank
    rows: int  # of each, over all ranks; 0 unless it is a matrix whose rows are whole
    own: slice  # which of those rows this rank has
    columns: int

    def of(self, flat: Tensor) -> Tensor:
        """As a batch of matrices."""
        return flat[self.span].view(len(self.members), self.shape[0], self.columns)

    def cut(self, whole: Tensor) -> Tensor:
        """This rank's part of a tensor whose last dimension counts the rows."""
        return whole if self.shape[0] == self.rows else whole[..., self.own]

    def pad(self, part: Tensor) -> Tensor:
        """The reverse, with zeros for the other ranks' rows, so that a sum joins them."""
        padding = self.own.start, self.rows - self.own.stop
        return torch.nn.functional.pad(part, padding) if any(padding) else part


class Layout:
    """Where each parameter lies in a flat vector of at least float32.

    If `stacked`, parameters are sorted into stacks. If not, they keep their order and strides.
    """

    @torch.no_grad()
    def __init__(self, params: Sequence[Tensor], stacked: bool) -> None:
        self.params, self.signature = list(params), signature(params)
        parts = [local(p) for p in params]
        self.device = parts[0].device
        wide = any(p.dtype == torch.float64 for p in parts)
        self.dtype = torch.float64 if wide else torch.float32
        self.rounding = max(torch.finfo(p.dtype).eps for p in parts)
        self.largest = min(torch.finfo(p.dtype).max for p in parts) / 1000  # of a step
        self.count = sum(p.numel() * (1 + p.is_complex()) for p in params)  # over all shards
        self.size = sum(part.numel() for part in parts)
        sharded: list[Any] = [p for p in params if is_sharded(p)]
        self.mesh = sharded[0].device_mesh if sharded else None
        self.shard_dims = _shard_dims(sharded[0]) if sharded else []
        self._check()
        self.stacks = self._stack(parts) if stacked else []
        self.pieces, at = [], 0
        for part in () if stacked else parts:
            self.pieces.append((part.shape, torch.empty_like(part, device="meta").stride(), at))
            at += part.numel()

    def _check(self) -> None:
        devices = sorted({str(local(p).device) for p in self.params})
        if len(devices) > 1:
            raise ValueError(
                f"params lie on {devices}. Keep them on one device, or use DDP or fully_shard."
            )
        for p in self.params if self.mesh is not None else ():
            if getattr(p, "device_mesh", None) != self.mesh or _shard_dims(p) != self.shard_dims:
                raise ValueError(
                    f"params of shape {tuple(p.shape)} are not sharded like the rest. Apply "
                    "fully_shard to the root module too, or give them to another optimizer."
                )

    def _stack(self, parts: Sequence[Tensor]) -> list[Stack]:
        """Those of matrices come first."""
        alike = defaultdict(list)
        for i, p in enumerate(self.params):
            whole, placements = whole_shape(p), getattr(p, "placements", ())
            by_rows = all(place.is_replicate() or place.is_shard(0) for place in placements)
            rows = whole[0] if len(whole) > 1 and all(whole) and by_rows else 0
            alike[rows, whole, placements].append(i)
        stacks, at = [], 0
        for (rows, whole, _), members in sorted(alike.items(), key=lambda item: not item[0][0]):
            part = parts[members[0]]
            own = own_part(self.params[members[0]])[0] if rows else slice(0)
            span = slice(at, at := at + len(members) * part.numel())
            stacks.append(Stack(members, span, tuple(part.shape), rows, own, math.prod(whole[1:])))
        return stacks

    def zeros(self, *rows: int) -> Tensor:
        return torch.zeros(*rows, self.size, dtype=self.dtype, device=self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        """One for each parameter."""
        start = flat.storage_offset()
        views = dict(enumerate(flat.as_strided(n, step, start + at) for n, step, at in self.pieces))
        for stack in self.stacks:
            pieces = flat[stack.span].view(len(stack.members), *stack.shape).unbind()
            views.update(zip(stack.members, pieces, strict=True))
        return [views[i] for i in range(len(self.params))]

    def gather(self, tensors: Sequence[Tensor | None], out: Tensor | None = None) -> Tensor:
        """A flat vector of one tensor for each parameter; None stands for zeros."""
        present = [i for i, tensor in enumerate(tensors) if tensor is not None]
        flat = torch.empty(self.size, dtype=self.dtype, device=self.device) if out is None else out
        views = self.views(flat if len(present) == len(tensors) else flat.zero_())
        assign([views[i] for i in present], [local(tensors[i]) for i in present])
        return flat

    def scatter(self, flat: Tensor, tensors: Sequence[Tensor | None]) -> None:
        pairs = [(t, v) for t, v in zip(tensors, self.views(flat), strict=True) if t is not None]
        assign([local(tensor) for tensor, _ in pairs], [view for _, view in pairs])

    def add(self, flat: Tensor, indices: Sequence[Sequence[int]], rates: Sequence[Any]) -> None:
        """Add `flat`, times a rate for each list of indices, to those parameters."""
        views: dict[torch.dtype, list[Tensor]] = {}
        for members, rate in zip(indices, rates, strict=True):
            parts = [local(self.params[i]) for i in members]
            for same in kinds(parts):
                if (dtype := parts[same[0]].dtype) not in views:
                    views[dtype] = self.views(flat.to(dtype))
                steps, alpha = [views[dtype][members[i]] for i in same], rate
                if isinstance(rate, Tensor):  # as `alpha` it would be read from the device
                    steps, alpha = list(torch._foreach_mul(steps, rate.to(steps[0]))), 1
                torch._foreach_add_([parts[i] for i in same], steps, alpha=alpha)

    def total(self, partial: Tensor) -> Tensor:
        """Sum over the shards, in one all-reduce for each sharded dimension of the mesh."""
        for dim in self.shard_dims:
            partial = self.reduce(partial, self.mesh.get_group(dim))  # type: ignore[union-attr]
        return partial

    def reduce(self, partial: Tensor, group: Any) -> Tensor:
        """Sum over a group. With CPU offload, that happens on the mesh's device."""
        there = partial.to(self.mesh.device_type if self.mesh is not None else partial.device)
        dist.all_reduce(there, group=group)
        return there.to(partial.device)

    def totals(self, partials: Sequence[Tensor]) -> list[Tensor]:
        """`total` of several tensors at once."""
        if not self.shard_dims or not partials:
            return list(partials)
        joined = self.total(torch.cat([part.reshape(-1) for part in partials]))
        pieces = joined.split([part.numel() for part in partials])
        return [piece.view(part.shape) for piece, part in zip(pieces, partials, strict=True)]

    def fold(self, flat: Tensor, bins: int) -> Tensor:
        """This rank's part of the sums of every `bins`-th entry, counted over all shards."""
        if self.mesh is None:
            return _fold(flat, bins)
        sums, start = flat.new_zeros(bins), 0
        for stack in self.stacks:
            param, count = self.params[stack.members[0]], len(stack.members)
            size, first = (
                math.prod(whole_shape(param)),
                sum(s.start for s in own_part(param)[:1]) * stack.columns,
            )
            starts = start + first + size * torch.arange(count, device=flat.device)
            places = (starts[:, None] + torch.arange(bins, device=flat.device)) % bins
            own = _fold(flat[stack.span].view(count, math.prod(stack.shape)), bins)
            sums += torch.zeros_like(own).scatter_(1, places, own).sum(0)
            start += count * size
        return sums

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.size(dim) for dim in self.shard_dims)  # type: ignore[union-attr]


def whole_shape(param: Tensor) -> tuple[int, ...]:
    """Over all shards, and as real numbers."""
    return (*param.shape, 2) if param.is_complex() else tuple(param.shape)


def own_part(param: Any) -> tuple[slice, ...]:
    """The index of this rank's shard in the whole parameter."""
    bounds = [(0, size) for size in whole_shape(param)]
    for dim, place in enumerate(param.placements if is_sharded(param) else ()):
        if not place.is_replicate():  # as torch.chunk divides it
            start, stop = bounds[place.dim]
            size = math.ceil((stop - start) / param.device_mesh.size(dim))
            start = min(stop, start + size * param.device_mesh.get_local_rank(dim))
            bounds[place.dim] = start, min(stop, start + size)
    return tuple(slice(*bound) for bound in bounds)


def like_parameter(piece: Tensor, param: Any) -> Tensor:
    """A local piece as a tensor that is sharded like `param`, if that is sharded."""
    if not is_sharded(param):
        return piece
    whole = torch.empty(whole_shape(param), device="meta")
    tensors = sys.modules["torch.distributed.tensor"]
    # Not `DTensor.from_local`, which would copy an offloaded piece to the mesh's device.
    meta = tensors._dtensor_spec.TensorMeta(whole.shape, whole.stride(), piece.dtype)
    spec = tensors._dtensor_spec.DTensorSpec(param.device_mesh, param.placements, meta)
    return tensors.DTensor(piece, spec, requires_grad=False)


def _fold(rows: Tensor, bins: int) -> Tensor:
    rest = rows.shape[-1] % bins
    whole = rows.shape[-1] - rest
    sums = rows[..., :whole].unflatten(-1, (whole // bins, bins)).sum(-2)
    sums[..., :rest] += rows[..., whole:]
    return sums


def _shard_dims(param: Any) -> list[int]:
    return [dim for dim, place in enumerate(param.placements) if not place.is_replicate()]
