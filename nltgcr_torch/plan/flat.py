"""All parameters as one flat real vector, which is how the updates that use a window see them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import assign, is_plain, local, state_dtype


@dataclass(frozen=True)
class Piece:
    """Where one parameter lies in the flat vector. Its strides are kept, for `channels_last`."""

    shape: torch.Size
    strides: tuple[int, ...]
    start: int


def signature(params: Iterable[Tensor]) -> list[Any]:
    """Return a value that stays equal as long as a layout of these parameters still fits."""
    return [(id(param), param.shape, param.stride(), param.dtype, param.device) for param in params]


class FlatLayout:
    """A flat vector of at least float32, on the first parameter's device.

    If the parameters are sharded, each rank's vector holds its own shards.

    Attributes:
        size: The entries on this rank.
        whole_size: The entries on all ranks.
        is_uniform: Whether all parameters are plain tensors of one dtype and device.
        rounding: The machine epsilon of the least precise parameter.
        longest_step: A length beyond which some parameter's dtype might overflow.
    """

    @torch.no_grad()
    def __init__(self, params: Sequence[Tensor]) -> None:
        flat_shards = any(distributed.is_flat_shard(param) for param in params)
        if not distributed.are_sharded_alike(params) and not flat_shards:
            raise ValueError(
                "NLTGCR.paper got params of which only some are sharded, or on different meshes. "
                "Apply fully_shard to the root module too, or use NLTGCR(params)."
            )
        self.params = list(params)
        self.places = {id(param): place for place, param in enumerate(params)}
        self.signature = signature(params)
        parts = [local(param) for param in params]
        self.device = parts[0].device
        has_float64 = any(part.dtype == torch.float64 for part in parts)
        self.dtype = torch.float64 if has_float64 else torch.float32
        self.rounding = max(torch.finfo(part.dtype).eps for part in parts)
        self.longest_step = min(torch.finfo(part.dtype).max for part in parts) / 1000

        self.groups = distributed.shard_groups(params[0])
        self.shards = math.prod(group.size() for group in self.groups)
        self.whole_size = sum(math.prod(distributed.whole_shape(param)) for param in params)
        self.is_uniform = all(is_plain(param) for param in params) and (
            len({(param.dtype, param.device) for param in params}) == 1
        )
        self.pieces = []
        self.size = 0
        for part in parts:
            strides = torch.empty_like(part, device="meta").stride()
            self.pieces.append(Piece(part.shape, strides, self.size))
            self.size += part.numel()

    def empty(self, *rows: int) -> Tensor:
        """Return an uninitialised flat vector, or this many rows of them."""
        return torch.empty(*rows, self.size, dtype=self.dtype, device=self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        """Return each parameter's part of a flat vector."""
        base = flat.storage_offset()
        return [flat.as_strided(p.shape, p.strides, base + p.start) for p in self.pieces]

    def parts(self, flat: Tensor, lists: Iterable[Sequence[Tensor]]) -> list[list[Tensor]]:
        """Return the parts of a flat vector that belong to each of these lists of parameters."""
        views = self.views(flat)
        return [[views[self.places[id(param)]] for param in params] for params in lists]

    def gather(self, tensors: Sequence[Tensor | None], out: Tensor | None = None) -> Tensor:
        """Return a flat vector of one tensor for each parameter. None stands for zeros."""
        flat = self.empty() if out is None else out
        if self.is_uniform and all(x is not None and x.layout == torch.strided for x in tensors):
            torch._foreach_copy_(self.views(flat), tensors)  # type: ignore[arg-type]
            return flat
        if any(tensor is None for tensor in tensors):
            flat.zero_()
        targets = []
        sources = []
        for view, tensor, param in zip(self.views(flat), tensors, self.params, strict=True):
            if tensor is not None:
                targets.append(view)
                sources.append(local(tensor, like=param))
        assign(targets, sources)
        return flat

    def scatter(self, flat: Tensor, tensors: Sequence[Tensor | None]) -> None:
        """Copy a flat vector into one tensor for each parameter, except where that is None."""
        if self.is_uniform and all(tensor is not None for tensor in tensors):
            torch._foreach_copy_(tensors, self.views(flat))  # type: ignore[arg-type]
            return
        targets = []
        sources = []
        for view, tensor in zip(self.views(flat), tensors, strict=True):
            if tensor is not None:
                targets.append(local(tensor))
                sources.append(view)
        assign(targets, sources)

    def subtract(self, flat: Tensor, tensors: Sequence[Tensor | None]) -> Tensor:
        """Subtract one tensor for each parameter from a flat vector, in place. None is zeros."""
        if any(tensor is None or tensor.dtype != self.dtype for tensor in tensors):
            return flat.sub_(self.gather(tensors))  # CUDA would need a kernel for each tensor
        pairs = zip(tensors, self.params, strict=True)
        parts = [local(tensor, like=param).to(flat.device) for tensor, param in pairs]
        torch._foreach_sub_(self.views(flat), parts)
        return flat

    def take(
        self, entries: Sequence[dict[str, Any]], keys: Sequence[str], spare_rows: int = 0
    ) -> Tensor:
        """Move tensors out of the parameters' entries, into one flat row for each key."""
        rows = self.empty(len(keys) + spare_rows)
        for key, row in zip(keys, rows, strict=False):
            self.gather([entry.pop(key, None) for entry in entries], out=row)
        return rows

    def give(self, entries: Sequence[dict[str, Any]], keys: Sequence[str], rows: Any) -> None:
        """Put rows into the entries, as the reverse of `take`. Each tensor gets its own memory."""
        for key, row in zip(keys, rows, strict=False):
            tensors = [
                torch.empty_like(view, dtype=state_dtype(param), device=param.device)
                for view, param in zip(self.views(row), self.params, strict=True)
            ]
            self.scatter(row, tensors)
            for entry, param, tensor in zip(entries, self.params, tensors, strict=True):
                entry[key] = distributed.shard_like(tensor, param)

    def add_to_weights(self, flat: Tensor, places_by_rate: dict[Any, list[int]]) -> None:
        """Add `flat`, times each rate, to the parameters at that rate's places."""
        if self.is_uniform and len(places_by_rate) == 1:
            ((rate, places),) = places_by_rate.items()
            views = self.views(flat.to(self.params[0].dtype))
            weights = [self.params[place] for place in places]
            torch._foreach_add_(weights, [views[place] for place in places], alpha=rate)
            return

        views_by_kind: dict[Any, list[Tensor]] = {}
        for rate, places in places_by_rate.items():
            # One kernel serves the parameters of one dtype, device and memory format.
            alike = defaultdict(list)
            for place in places:
                weight = local(self.params[place])
                alike[weight.device, weight.dtype, weight.is_contiguous()].append(place)
            for (device, dtype, _), same in alike.items():
                if (device, dtype) not in views_by_kind:
                    views_by_kind[device, dtype] = self.views(flat.to(device, dtype))
                weights = [local(self.params[place]) for place in same]
                steps = [views_by_kind[device, dtype][place] for place in same]
                torch._foreach_add_(weights, steps, alpha=rate)

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        """Add the other ranks' terms to sums over this rank's entries."""
        return distributed.all_reduce(partial, self.groups)
