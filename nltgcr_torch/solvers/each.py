"""Arithmetic on a number for each problem: a float for one problem, a tensor for a batch.

A method is written once with these. One problem's unknowns are a vector, and its numbers stay on
the host, where they cost a tenth of a tensor's. A batch's unknowns are a matrix of one row each.
"""

import math
from typing import Any

import torch
from torch import Tensor

Each = Any  # a float, an int or a bool; or a tensor of one for each problem

SAFE = 1e-12, 1e18  # norms whose squares neither underflow nor overflow, even in single precision


def number(value: Tensor) -> Each:
    """From a reduction over the last dimension."""
    return value if value.ndim else value.item()


def dot(a: Tensor, b: Tensor) -> Each:
    """The first is conjugated."""
    return torch.vdot(a, b).item() if a.ndim == 1 else torch.linalg.vecdot(a, b)


def norm(a: Tensor) -> Each:
    """The 2-norm, also where the squares underflow or overflow: a false zero would be a success."""
    value = math.sqrt(dot(a, a).real) if a.ndim == 1 else torch.linalg.vector_norm(a, dim=-1)
    if everyone((SAFE[0] < value) & (value < SAFE[1])) or not a.shape[-1]:
        return value
    top = a.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(a.dtype).tiny)
    return number(torch.linalg.vector_norm(a / top, dim=-1) * top.squeeze(-1))


def full(like: Tensor, value: Each) -> Each:
    """This value for each problem of which `like` holds the vectors."""
    if like.ndim == 1:
        return value
    dtype = torch.bool if isinstance(value, bool) else like.dtype.to_real()
    return torch.full(like.shape[:1], value, dtype=dtype, device=like.device)


def column(value: Each) -> Each:
    """Shaped to multiply each problem's vector."""
    return value.unsqueeze(-1) if isinstance(value, Tensor) else value


def shifted(x: Tensor, length: Each, d: Tensor) -> Tensor:
    """x + length · d"""
    if isinstance(length, Tensor):
        return torch.addcmul(x, length.unsqueeze(-1), d)
    return torch.add(x, d, alpha=length) if abs(length) < SAFE[1] else x + d * length


def where(mask: Each, first: Each, second: Each) -> Each:
    """For each problem its number, vector or matrix of one or the other."""
    if not isinstance(mask, Tensor):
        return first if mask else second
    dims = max(getattr(first, "ndim", 1), getattr(second, "ndim", 1))
    if dims > 1 and isinstance(first, Tensor) and isinstance(second, Tensor) and everyone(mask):
        return first
    return torch.where(mask.view(-1, *[1] * (dims - 1)), first, second)


def no(mask: Each) -> Each:
    return ~mask if isinstance(mask, Tensor) else not mask


def anyone(mask: Each) -> bool:
    return bool(mask.any()) if isinstance(mask, Tensor) else bool(mask)


def everyone(mask: Each) -> bool:
    return bool(mask.all()) if isinstance(mask, Tensor) else bool(mask)


def finite(value: Each) -> Each:
    return abs(value) < math.inf


def ratio(a: Each, b: Each) -> Each:
    """a / b as a tensor would have it, with no exception for a zero."""
    return a / b if isinstance(b, Tensor) or b else a * math.inf


def root(value: Each) -> Each:
    if isinstance(value, Tensor):
        return value.sqrt()
    return math.sqrt(value) if value >= 0 else math.nan


def least(a: Each, b: Each) -> Each:
    """A NaN in the first gives the second."""
    return where(a < b, a, b)


def most(a: Each, b: Each) -> Each:
    """A NaN in the first gives the second."""
    return where(a > b, a, b)


def worst(value: Each) -> float:
    return value.max().item() if isinstance(value, Tensor) else value


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return matrix.mv(vector) if vector.ndim == 1 else (matrix @ vector.unsqueeze(-1)).squeeze(-1)
