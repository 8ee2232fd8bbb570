"""Small helpers that treat plain, complex, sparse and sharded tensors alike."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.utils.distributed import is_dtensor, is_flat_shard

CPU_BLOCK = 2**21  # a longer float32 sum loses digits on a CPU
# A CPU's allocator hands larger temporaries back to the system, and then pays for every page again.
CPU_TEMPORARY = 2**17
DEVICE_BLOCK = 2**30  # CUDA's dot refuses 2³¹ entries

PLAIN_TYPES = (Tensor, torch.nn.Parameter)
INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}  # by their bytes


def is_plain(tensor: Tensor) -> bool:
    """Return whether the tensor is real, and is neither a shard nor of another subclass."""
    return type(tensor) in PLAIN_TYPES and not tensor.is_complex() and not is_flat_shard(tensor)


def has_values(tensor: Tensor) -> bool:
    """Return False for meta and fake tensors, from which nothing can be read."""
    return not tensor.is_meta and not hasattr(tensor, "fake_mode")


def state_dtype(param: Tensor) -> torch.dtype:
    """Return the dtype of a parameter's state: its own, or float32 if that is wider."""
    return torch.float64 if param.dtype in (torch.float64, torch.complex128) else torch.float32


def local(tensor: Any, like: Any = None) -> Tensor:
    """Return this rank's part of a tensor, as dense real numbers. Call it without autograd.

    A gradient that tensor parallelism left as a partial sum is first laid out `like` its weight.
    """
    if type(tensor) not in PLAIN_TYPES and is_dtensor(tensor):
        if like is not None and tensor.placements != like.placements:
            tensor = tensor.redistribute(placements=like.placements)
        tensor = tensor.to_local()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """Return `tensor.to(like)`, more quickly where there is nothing to do."""
    if tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    return tensor.to(like)


def nonzero_mask(values: Tensor, flag: Tensor | None = None) -> Tensor:
    """Return 1 where the values are not zero and a flag on the device is set, and 0 elsewhere."""
    mask = values.bool().view(torch.uint8)  # a CPU multiplies bools slowly
    return mask if flag is None else mask.mul_(cast(flag, mask))


def multiply_by_mask(values: Tensor, mask: Tensor) -> None:
    """Multiply a flat vector by its `nonzero_mask`, in place. That zeroes NaNs too."""
    values = as_integers(values)
    if not values.is_cpu or values.numel() <= CPU_TEMPORARY:
        values.mul_(mask)
        return
    # A CPU casts the mask to a copy.
    for block, part in zip(values.split(CPU_TEMPORARY), mask.split(CPU_TEMPORARY), strict=True):
        block.mul_(part)


def zero_unless(flag: Tensor, values: Tensor) -> Tensor:
    """Zero the values in place, NaNs too, unless a flag on the device is set."""
    # NaN · 0 is NaN, so this multiplies the bits. A CPU's `masked_fill_` is far slower.
    bits = as_integers(values)
    bits.mul_(cast(flag, bits))
    return values


def as_integers(values: Tensor) -> Tensor:
    """Return a view of the bits of real values, which any kernel can copy and compare."""
    return values.view(INTEGERS[values.element_size()])


def assign(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target, with one kernel for all pairs of the same kind."""
    for same_targets, same_sources in pairs_by_kind(targets, sources):
        torch._foreach_copy_(same_targets, same_sources)


def pairs_by_kind(
    firsts: Sequence[Tensor], seconds: Sequence[Tensor]
) -> list[tuple[list[Tensor], list[Tensor]]]:
    """Sort pairs of tensors into pairs of lists, each of which one kernel can take."""
    by_kind: dict[Any, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for first, second in zip(firsts, seconds, strict=True):
        lists = by_kind[first.dtype, second.dtype, first.device, first.stride() == second.stride()]
        lists[0].append(first)
        lists[1].append(second)
    return list(by_kind.values())


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return clones, made with few kernels."""
    made = [torch.empty_like(tensor) for tensor in tensors]
    assign(made, tensors)
    return made


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner product of two flat vectors, summed in blocks."""
    block = CPU_BLOCK if first.is_cpu else DEVICE_BLOCK
    if len(first) <= block:
        return first.dot(second)
    pairs = zip(first.split(block), second.split(block), strict=True)
    return torch.stack([left.dot(right) for left, right in pairs]).sum()


def is_capturing() -> bool:
    """Return whether the present stream is being captured in a CUDA graph."""
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()
