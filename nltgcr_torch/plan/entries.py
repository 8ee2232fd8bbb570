"""How a parameter is viewed, as a matrix or as a vector, and the state that goes with that."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.layout import Form
from nltgcr_torch.core.minibatch import SCALAR_KEYS
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.plan.state import HOST_VALUES, SIDES, Entry
from nltgcr_torch.utils.distributed import is_dtensor, is_flat_shard, shard_like, whole_shape
from nltgcr_torch.utils.tensors import local, state_dtype

MAX_FULL_RANK = 1024  # the longest side that "kronecker" gives a whole basis, which costs side³


def _needs_diagonal(entry: Entry) -> bool:
    """Return whether whitening would mislead this parameter.

    Only with a diagonal preconditioner does a clamped weight rest at its constrained minimum, and a
    gradient that is clipped by value lead downhill.
    """
    return bool(entry.get("modified_externally") or entry.get("saturated"))


def form_of(param: Tensor, entry: Entry, preconditioner: str, settings: Settings) -> Form:
    """Return the parameter's form."""
    if _needs_diagonal(entry):
        preconditioner = "diagonal"
    sharded = is_dtensor(param) or is_flat_shard(param)
    return _form(whole_shape(param), sharded, preconditioner, settings.rank, settings.sample_size)


@lru_cache(maxsize=4096)
def _form(
    shape: tuple[int, ...], sharded: bool, preconditioner: str, max_rank: int, sample_size: int
) -> Form:
    size = math.prod(shape)
    rows, columns = as_matrix(shape)
    is_vector = min(rows, columns) <= 1 or preconditioner == "diagonal"

    # An even stride would meet only a few of the columns. No rank holds a sharded vector whole, so
    # none could sample it.
    stride = size // sample_size
    if stride % 2 == 0:
        stride += 1
    if is_vector and sharded:
        stride = 1
    state_shapes = {"average_offset": shape, "update_ema": (math.ceil(size / stride),)}

    if is_vector:
        like_weights = ["average_offset", "second_moment"]
        if sharded:
            like_weights.append("update_ema")
        state_shapes |= dict.fromkeys(like_weights, shape)
        return Form(shape, size, 1, {}, stride, state_shapes, tuple(like_weights))

    ranks = {}
    for side, length, other_length in (("input", columns, rows), ("output", rows, columns)):
        if preconditioner == "kronecker" and length <= MAX_FULL_RANK:
            ranks[side] = length
        else:
            # One gradient spans only `other_length` directions. Half of them are left as the rest.
            ranks[side] = min(max_rank, length, max(1, other_length // 2))
        state_shapes[f"{side}_basis"] = (ranks[side], length)
        state_shapes[f"{side}_sketch"] = (ranks[side], length)
        state_shapes[f"{side}_leading"] = (ranks[side],)
        state_shapes[f"{side}_residual"] = (1,)
        state_shapes[f"{side}_rows"] = (length,)
    return Form(shape, rows, columns, ranks, stride, state_shapes, ("average_offset",))


def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the rows and columns of the squarest matrix that the leading dimensions can form.

    So a convolution is outputs × (inputs · kernel), and a stack of experts is one tall matrix.
    """
    if len(shape) < 2:
        return math.prod(shape), 1
    cuts = [(math.prod(shape[:dim]), math.prod(shape[dim:])) for dim in range(1, len(shape))]
    return min(cuts, key=sum)


def prepare(entry: Entry, param: Tensor, form: Form) -> None:
    """Make the entry fit its parameter. It may be new, or either may have been moved or resized."""
    shapes_fit = all(
        key in entry and entry[key].shape == shape for key, shape in form.state_shapes.items()
    )
    is_whole = all(key in entry for key in (*SCALAR_KEYS, *HOST_VALUES))
    if (
        shapes_fit
        and is_whole
        and _is_beside(entry["step"], param)
        and _is_beside(entry["average_offset"], param)
    ):
        return

    for key, value in entry.items():
        entry[key] = move_beside(value, param)
    for key in SCALAR_KEYS:
        if key not in entry:
            entry[key] = torch.zeros((), device=param.device, dtype=state_dtype(param))
    for key, value in HOST_VALUES.items():
        entry.setdefault(key, value)
    if not shapes_fit:
        restart_preconditioner(entry, param, form)


def _is_beside(tensor: Tensor, param: Tensor) -> bool:
    return tensor.device == param.device and tensor.dtype == state_dtype(param)


def move_beside(value: Any, param: Tensor) -> Any:
    """Return a value of the state on its parameter's device, in the precision that goes with it."""
    if isinstance(value, Tensor):
        moved = value if is_dtensor(value) else value.to(param.device)
        return moved.to(state_dtype(param))
    if isinstance(value, tuple):
        return tuple(move_beside(part, param) for part in value)
    if isinstance(value, dict):
        return {key: move_beside(part, param) for key, part in value.items()}
    return value


def restart_preconditioner(entry: Entry, param: Tensor, form: Form) -> None:
    """Begin the EMAs afresh. The offset from the average stays, if its shape still fits."""
    for key in list(entry):
        if key.startswith(SIDES) or key == "second_moment":
            del entry[key]
    zero = entry["ema_step"].zero_()
    entry["peak_scale"].zero_()
    entry["host_step"] = 0

    for key, shape in form.state_shapes.items():
        if key == "average_offset" and key in entry and entry[key].shape == shape:
            continue
        if key.endswith("_basis"):
            entry[key] = random_basis(*shape).to(zero.dtype).to(zero.device)
        elif key in form.like_weights:
            entry[key] = shard_like(zero.new_zeros(local(param).shape), param)
        else:
            entry[key] = zero.new_zeros(shape)


def restart(entry: Entry, param: Tensor, form: Form) -> None:
    """Begin the whole minibatch update afresh, from the weights as they are."""
    entry["average_step"].zero_()
    entry["oscillations"].zero_()
    entry["log_step_scale"].clamp_max_(0)
    del entry["average_offset"]
    restart_preconditioner(entry, param, form)


def random_basis(rank: int, length: int) -> Tensor:
    """Return orthonormal rows that are the same on every rank, without the user's generators."""
    generator = torch.Generator().manual_seed(length)
    draws = torch.randn(length, rank, generator=generator, dtype=torch.double, device="cpu")
    return torch.linalg.qr(draws).Q.T.contiguous()
