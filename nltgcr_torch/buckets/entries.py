"""How a parameter is viewed, as a matrix or as a vector, and the state that goes with that."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from nltgcr_torch.buckets.state import HOST_VALUES, SCALAR_KEYS, SIDES, Entry
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.core.stacks import Form
from nltgcr_torch.utils.distributed import is_dtensor, is_flat_shard, shard_like, whole_shape
from nltgcr_torch.utils.tensors import local, state_dtype

MAX_FULL_RANK = 1024  # the longest side that "kronecker" gives a whole basis, which costs side³


def form_of(param: Tensor, preconditioner: str, settings: Settings) -> Form:
    """Return the parameter's form."""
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
    """Make the entry fit its parameter. It may be new, or either may have been resized."""
    missing = [key for key in SCALAR_KEYS if key not in entry]
    scalars = {key: _zeros((), param) for key in missing}
    shapes = form.state_shapes
    if all(key in entry and entry[key].shape == shape for key, shape in shapes.items()):
        entry |= scalars | HOST_VALUES | entry
    else:
        restart_preconditioner(entry, param, form, scalars | HOST_VALUES | entry)


def restart_preconditioner(entry: Entry, param: Tensor, form: Form, kept: Entry) -> None:
    """Fill the entry with what is to be `kept`, and with EMAs that begin afresh.

    The offset from the average stays, if its shape still fits. The entry changes all at once, so
    that Ctrl-C leaves it whole.
    """
    new = {key: kept[key] for key in kept if not key.startswith((*SIDES, "second_moment"))}
    new |= {"ema_step": _zeros((), param), "peak_scale": _zeros((), param), "host_step": 0}
    for key, shape in form.state_shapes.items():
        if key == "average_offset" and key in kept and kept[key].shape == shape:
            continue
        if key.endswith("_basis"):
            new[key] = random_basis(*shape).to(state_dtype(param)).to(local(param).device)
        elif key in form.like_weights:
            new[key] = shard_like(_zeros(local(param).shape, param), param)
        else:
            new[key] = _zeros(shape, param)
    entry.clear()
    entry |= new


def restart(entry: Entry, param: Tensor, form: Form) -> None:
    """Begin the whole minibatch update afresh, from the weights as they are."""
    kept = entry | {key: _zeros((), param) for key in ("average_step", "turns", "surges")}
    kept["log_step_scale"] = entry["log_step_scale"].clamp_max(0)
    del kept["average_offset"]
    restart_preconditioner(entry, param, form, kept)


def _zeros(shape: Sequence[int], param: Tensor) -> Tensor:
    return torch.zeros(shape, dtype=state_dtype(param), device=local(param).device)


def random_basis(rank: int, length: int) -> Tensor:
    """Return orthonormal rows that are the same on every rank, without the user's generators."""
    generator = torch.Generator().manual_seed(length)
    draws = torch.randn(length, rank, generator=generator, dtype=torch.double, device="cpu")
    return torch.linalg.qr(draws).Q.T.contiguous()
