"""A list of parameters seen as one flat real vector, of which this process may hold a shard."""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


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


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return list(torch._foreach_mul(list(tensors), 1)) if tensors else []


def assign(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    if targets:
        torch._foreach_copy_(list(targets), list(sources))


def signature(groups: Sequence[Sequence[Tensor]]) -> list[Any]:
    """Equal signatures mean that a layout still fits."""
    return [[(id(p), p.shape, p.stride(), p.dtype, p.device) for p in group] for group in groups]


class Layout:
    """Where each parameter lies in a flat vector of at least float32.

    Groups lie one after another. Each piece has its parameter's strides, which keeps the foreach
    kernels on their fast path for `channels_last`.
    """

    @torch.no_grad()
    def __init__(self, groups: Sequence[Sequence[Tensor]]) -> None:
        self.signature = signature(groups)
        self.params = [p for group in groups for p in group]
        parts = [local(p) for p in self.params]
        self.device = parts[0].device if parts else torch.get_default_device()
        self.dtype = (
            torch.float64 if any(p.dtype == torch.float64 for p in parts) else torch.float32
        )
        self.rounding = max((torch.finfo(p.dtype).eps for p in parts), default=0.0)
        self.largest = min((torch.finfo(p.dtype).max for p in parts), default=0.0) / 1000  # step
        self.pieces: list[tuple[torch.Size, tuple[int, ...], int]] = []
        self.spans: list[slice] = []  # of each group, in the flat vector
        self.members: list[range] = []  # of each group, in `params`
        self.size = 0
        for group in groups:
            start, members = self.size, range(len(self.pieces), len(self.pieces) + len(group))
            for part in (parts[i] for i in members):
                strides = torch.empty_like(part, device="meta").stride()
                self.pieces.append((part.shape, strides, self.size))
                self.size += part.numel()
            self.spans.append(slice(start, self.size))
            self.members.append(members)
        self.count = sum(p.numel() * (1 + p.is_complex()) for p in self.params)  # over all shards
        sharded: list[Any] = [p for p in self.params if is_sharded(p)]
        self.mesh = sharded[0].device_mesh if sharded else None
        self.shard_dims = _shard_dims(sharded[0]) if sharded else []
        self.problem = self._problem()

    def _problem(self) -> str | None:
        """Why no step can be taken. It waits until then, as the model may yet be moved."""
        devices = sorted({str(p.device) for p in self.params})
        if len(devices) > 1:
            return f"params lie on {devices}. Keep them on one device, or use DDP or fully_shard."
        for p in self.params if self.mesh is not None else ():
            mesh = getattr(p, "device_mesh", None)
            if mesh != self.mesh or _shard_dims(p) != self.shard_dims:
                return (
                    f"params of shape {tuple(p.shape)} are not sharded like the rest. Apply "
                    "fully_shard to the root module too, or give them to another optimizer."
                )
        return None

    def zeros(self, *rows: int) -> Tensor:
        return torch.zeros(*rows, self.size, dtype=self.dtype, device=self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        start = flat.storage_offset()
        return [flat.as_strided(shape, step, start + at) for shape, step, at in self.pieces]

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

    def add(self, flat: Tensor, indices: Sequence[Sequence[int]], rates: Sequence[float]) -> None:
        """Add `flat`, times a rate for each list of indices, to those parameters."""
        views: dict[torch.dtype, list[Tensor]] = {}
        for members, rate in zip(indices, rates, strict=True):
            parts, by_dtype = {i: local(self.params[i]) for i in members}, defaultdict(list)
            for i, part in parts.items():
                by_dtype[part.dtype].append(i)
            for dtype, same in by_dtype.items():
                if dtype not in views:
                    views[dtype] = self.views(flat.to(dtype))
                steps = [views[dtype][i] for i in same]
                torch._foreach_add_([parts[i] for i in same], steps, alpha=rate)

    def total(self, partial: Tensor) -> Tensor:
        """Sum over the shards, in one all-reduce for each sharded dimension of the mesh."""
        for dim in self.shard_dims:
            dist.all_reduce(partial, group=self.mesh.get_group(dim))  # type: ignore[union-attr]
        return partial

    def sums(self, flat: Tensor) -> Tensor:
        """The sum of each parameter's local entries. foreach has norms, but no sums."""
        parts = self.views(flat.clamp_min(0)) + self.views(flat.clamp_max(0))
        above, below = torch.stack(torch._foreach_norm(parts, 1)).view(2, -1)
        return above - below

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.size(dim) for dim in self.shard_dims)  # type: ignore[union-attr]


def like_parameter(piece: Tensor, param: Any) -> Tensor:
    """A local piece as a tensor that is sharded like `param`, if that is sharded."""
    if not is_sharded(param):
        return piece
    whole = torch.empty(param.shape, device="meta")
    dtensor = sys.modules["torch.distributed.tensor"].DTensor
    mesh, placements = param.device_mesh, param.placements
    return dtensor.from_local(piece, mesh, placements, shape=whole.shape, stride=whole.stride())


def _shard_dims(param: Any) -> list[int]:
    return [dim for dim, place in enumerate(param.placements) if not place.is_replicate()]
