"""A list of parameters seen as one flat real vector, of which this process may hold a shard."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

CPU_BLOCK = 2**21  # a longer float32 sum loses digits there
DEVICE_BLOCK = 2**30  # CUDA's dot refuses 2³¹ entries


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and rarely in use
    return module is not None and isinstance(tensor, module.DTensor)


def is_flat_shard(tensor: Tensor) -> bool:
    """Whether FSDP1 made it: a piece of the flattened weights that passes for a plain tensor."""
    return "_fsdp_flattened" in (marks := tensor.__dict__) or "_is_flat_param" in marks


def is_plain(tensor: Tensor) -> bool:
    plain = type(tensor) is torch.nn.Parameter or type(tensor) is Tensor
    return plain and not tensor.is_complex() and not is_flat_shard(tensor)


def sharding(param: Any) -> tuple[Any, ...]:
    """The process groups over which a sum of its parts is the whole."""
    if is_sharded(param):
        places = enumerate(param.placements)
        return tuple(param.device_mesh.get_group(d) for d, p in places if not p.is_replicate())
    return (dist.group.WORLD,) if is_flat_shard(param) and dist.is_initialized() else ()


def reduce(partial: Tensor, groups: Sequence[Any]) -> Tensor:
    """Sum over each group. With CPU offload, that happens on the accelerator."""
    for group in groups:
        types = [device.type for device in group._device_types]
        there = partial.to(types[0]) if types and partial.device.type not in types else partial
        dist.all_reduce(there, group=group)
        partial = there.to(partial.device)
    return partial


def state_dtype(param: Tensor) -> torch.dtype:
    return torch.float64 if param.dtype in (torch.float64, torch.complex128) else torch.float32


def local(tensor: Any, like: Any = None) -> Tensor:
    """This process's part of a tensor, as dense real numbers. Call it without gradients.

    A gradient that tensor parallelism left as a partial sum is first laid out `like` its weight.
    """
    if type(tensor) not in (Tensor, torch.nn.Parameter) and is_sharded(tensor):
        if like is not None and tensor.placements != like.placements:
            tensor = tensor.redistribute(placements=like.placements)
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


def sharded_alike(params: Sequence[Tensor]) -> bool:
    """Whether one `Layout` can hold them."""
    return len({sharding(p) for p in params}) == 1 and not any(map(is_flat_shard, params))


class Layout:
    """Where each parameter lies in a flat vector of at least float32, on the first one's device."""

    @torch.no_grad()
    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params, self.signature = list(params), signature(params)
        if not sharded_alike(params) and not any(map(is_flat_shard, params)):
            raise ValueError(
                "NLTGCR.paper got params of which only some are sharded, or on different meshes. "
                "Apply fully_shard to the root module too, or use NLTGCR(params)."
            )
        parts = [local(p) for p in params]
        self.device, self.groups = parts[0].device, sharding(params[0])
        self.shards = math.prod(group.size() for group in self.groups)
        wide = any(p.dtype == torch.float64 for p in parts)
        self.dtype = torch.float64 if wide else torch.float32
        self.rounding = max(torch.finfo(p.dtype).eps for p in parts)
        self.largest = min(torch.finfo(p.dtype).max for p in parts) / 1000  # of a step
        self.count = sum(math.prod(whole_shape(p)) for p in params)  # over all shards
        self.pieces, self.size = [], 0
        for part in parts:
            strides = torch.empty_like(part, device="meta").stride()
            self.pieces.append((part.shape, strides, self.size))
            self.size += part.numel()

    def empty(self, *rows: int) -> Tensor:
        return torch.empty(*rows, self.size, dtype=self.dtype, device=self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        """One for each parameter."""
        start = flat.storage_offset()
        return [flat.as_strided(shape, step, start + at) for shape, step, at in self.pieces]

    def gather(self, tensors: Sequence[Tensor | None], out: Tensor | None = None) -> Tensor:
        """A flat vector of one tensor for each parameter; None stands for zeros."""
        present = [i for i, tensor in enumerate(tensors) if tensor is not None]
        flat = self.empty() if out is None else out
        views = self.views(flat if len(present) == len(tensors) else flat.zero_())
        assign([views[i] for i in present], [local(tensors[i], self.params[i]) for i in present])
        return flat

    def scatter(self, flat: Tensor, tensors: Sequence[Tensor | None]) -> None:
        pairs = [(t, v) for t, v in zip(tensors, self.views(flat), strict=True) if t is not None]
        assign([local(tensor) for tensor, _ in pairs], [view for _, view in pairs])

    def take(
        self, entries: Sequence[dict[str, Any]], keys: Sequence[str], spare: int = 0
    ) -> Tensor:
        """Move tensors out of the parameters' entries, into a row for each key and `spare` more."""
        rows = self.empty(len(keys) + spare)
        for key, row in zip(keys, rows, strict=False):
            self.gather([entry.pop(key, None) for entry in entries], out=row)
        return rows

    def give(self, entries: Sequence[dict[str, Any]], keys: Sequence[str], rows: Any) -> None:
        """The reverse. Each tensor gets memory of its own."""
        for key, row in zip(keys, rows, strict=False):
            pairs = zip(self.views(row), self.params, strict=True)
            made = [torch.empty_like(v, dtype=state_dtype(p), device=p.device) for v, p in pairs]
            self.scatter(row, made)
            for entry, param, tensor in zip(entries, self.params, made, strict=True):
                entry[key] = like_parameter(tensor, param)

    def add(self, flat: Tensor, indices: Sequence[Sequence[int]], rates: Sequence[Any]) -> None:
        """Add `flat`, times a rate for each list of indices, to those parameters."""
        views: dict[Any, list[Tensor]] = {}
        for members, rate in zip(indices, rates, strict=True):
            parts = [local(self.params[i]) for i in members]
            for same in kinds(parts):
                if (kind := (parts[same[0]].device, parts[same[0]].dtype)) not in views:
                    views[kind] = self.views(flat.to(*kind))
                steps, alpha = [views[kind][members[i]] for i in same], rate
                if isinstance(rate, Tensor):  # as `alpha` it would be read from the device
                    steps, alpha = list(torch._foreach_mul(steps, rate.to(steps[0]).sum())), 1
                torch._foreach_add_([parts[i] for i in same], steps, alpha=alpha)

    def total(self, partial: Tensor) -> Tensor:
        """Sum over the shards."""
        return reduce(partial, self.groups)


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
