"""Arithmetic on a number for each problem: a float for one problem, a tensor for a batch.

A method is written once with these. One problem's unknowns are a vector, and its numbers stay on
the host, where they cost a tenth of a tensor's. A batch's unknowns are a matrix of one row each.
"""

import math
from typing import Any

import torch
from torch import Tensor

Each = Any  # a float, an int or a bool; or a tensor of one for each problem

# Norms in this range have squares that neither underflow nor overflow, even in single precision.
MIN_SAFE_NORM = 1e-12
MAX_SAFE_NORM = 1e18


def can_peek(tensor: Tensor) -> bool:
    """Return whether reading a value is free, and so worth it to save arithmetic."""
    return tensor.is_cpu


def number(value: Tensor) -> Each:
    """Return the result of a reduction over the last dimension as an `Each`."""
    return value if value.ndim else value.item()


def dot(first: Tensor, second: Tensor) -> Each:
    """Return each problem's inner product. The first vector is conjugated."""
    if first.ndim == 1:
        return torch.vdot(first, second).item()
    return torch.linalg.vecdot(first, second)


def norm(vectors: Tensor) -> Each:
    """Return the 2-norm, even where the squares underflow: a false zero would be a success."""
    if vectors.ndim == 1:
        value = math.sqrt(dot(vectors, vectors).real)
        if MIN_SAFE_NORM < value < MAX_SAFE_NORM or not len(vectors):
            return value
    elif can_peek(vectors) or not vectors.shape[-1]:
        values = torch.linalg.vector_norm(vectors, dim=-1)
        if not vectors.shape[-1] or ((values > MIN_SAFE_NORM) & (values < MAX_SAFE_NORM)).all():
            return values
    largest = vectors.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(vectors.dtype).tiny)
    return number(torch.linalg.vector_norm(vectors / largest, dim=-1) * largest.squeeze(-1))


def full(like: Tensor, value: Each) -> Each:
    """Return this value for each problem of which `like` holds the vectors."""
    if like.ndim == 1:
        return value
    dtype = torch.bool if isinstance(value, bool) else like.dtype.to_real()
    return torch.full(like.shape[:1], value, dtype=dtype, device=like.device)


def column(value: Each) -> Each:
    """Return the numbers in a shape that multiplies each problem's vector."""
    return value.unsqueeze(-1) if isinstance(value, Tensor) else value


def add_scaled(x: Tensor, length: Each, direction: Tensor) -> Tensor:
    """Return x + length · direction."""
    if isinstance(length, Tensor):
        return torch.addcmul(x, length.unsqueeze(-1), direction)
    if abs(length) < MAX_SAFE_NORM:  # `alpha` must fit the tensors' dtype
        return torch.add(x, direction, alpha=length)
    return x + direction * length


def where(mask: Each, if_true: Each, if_false: Each) -> Each:
    """Choose, for each problem, between two numbers, vectors or matrices."""
    if not isinstance(mask, Tensor):
        return if_true if mask else if_false
    dims = max(getattr(if_true, "ndim", 1), getattr(if_false, "ndim", 1))
    both_large = dims > 1 and isinstance(if_true, Tensor) and isinstance(if_false, Tensor)
    if both_large and can_peek(mask) and mask.all():
        return if_true
    return torch.where(mask.view(-1, *[1] * (dims - 1)), if_true, if_false)


def not_(mask: Each) -> Each:
    return ~mask if isinstance(mask, Tensor) else not mask


def any_(mask: Each) -> bool:
    return bool(mask.any()) if isinstance(mask, Tensor) else bool(mask)


def all_(mask: Each) -> bool:
    return bool(mask.all()) if isinstance(mask, Tensor) else bool(mask)


def maybe_any(mask: Each) -> bool:
    """`any_`, for skipping work that is harmless to do. On a GPU it says True without waiting."""
    if isinstance(mask, Tensor) and not can_peek(mask):
        return True
    return any_(mask)


def is_finite(value: Each) -> Each:
    return abs(value) < math.inf


def divide(numerator: Each, denominator: Each) -> Each:
    """Divide as tensors do, with an infinity or a NaN in place of an exception."""
    if isinstance(denominator, Tensor) or denominator:
        return numerator / denominator
    return numerator * math.inf


def sqrt(value: Each) -> Each:
    if isinstance(value, Tensor):
        return value.sqrt()
    return math.sqrt(value) if value >= 0 else math.nan


def minimum(first: Each, second: Each) -> Each:
    """Return the smaller. A NaN in the first gives the second."""
    return where(first < second, first, second)


def maximum(first: Each, second: Each) -> Each:
    """Return the larger. A NaN in the first gives the second."""
    return where(first > second, first, second)


def largest(value: Each) -> Each:
    """Return the largest number of any problem. A tensor's stays on its device."""
    return value.max() if isinstance(value, Tensor) else value


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return matrix.mv(vector) if vector.ndim == 1 else (matrix @ vector.unsqueeze(-1)).squeeze(-1)
