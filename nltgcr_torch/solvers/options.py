"""The keywords that all solvers share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch

from nltgcr_torch.utils.checks import require, require_count, require_number
from nltgcr_torch.utils.precision import without_autocast, without_tf32

DEFAULT_RTOL = {torch.float32: 1e-5, torch.float64: 1e-8}

# A window may grow until each of its two buffers holds this many numbers, within these limits.
WINDOW_NUMBERS = 2**20
MIN_DEFAULT_MAX_M = 32
MAX_DEFAULT_MAX_M = 128


@dataclass(frozen=True)
class Options:
    """They are described in the docstring of each solver."""

    m: int | None
    max_m: int | None
    rtol: float | None
    atol: float
    max_iter: int | None
    callback: Callable[[Any], object] | None
    batched: bool

    def __post_init__(self) -> None:
        if self.m is not None:
            is_count = isinstance(self.m, Integral) and self.m is not True and self.m >= 1
            require(is_count, "m", self.m, "a whole number from 1, or None for all")
        if self.max_m is not None:
            require(self.m is not None, "max_m", self.max_m, "it with a whole number for m")
            require_count("max_m", self.max_m, least=self.m or 1)
        require_number("atol", self.atol)
        if self.rtol is not None:
            require_number("rtol", self.rtol)
        if self.max_iter is not None:
            require_count("max_iter", self.max_iter, least=0)
        if self.callback is not None:
            require(callable(self.callback), "callback", self.callback, "a function of the iterate")
        require(isinstance(self.batched, bool), "batched", self.batched, "True or False")

    def rtol_for(self, dtype: torch.dtype) -> float:
        return DEFAULT_RTOL[dtype.to_real()] if self.rtol is None else self.rtol

    def max_iter_for(self, unknowns: int) -> int:
        return max(2000, 10 * unknowns) if self.max_iter is None else self.max_iter

    def max_pairs(self, like: torch.Tensor) -> int:
        """Return the most pairs that a window of such vectors may hold."""
        if self.m is None:
            return max(1, self.max_iter_for(like.shape[-1]))
        affordable = WINDOW_NUMBERS // max(1, like.numel())
        return self.max_m or max(self.m, min(max(affordable, MIN_DEFAULT_MAX_M), MAX_DEFAULT_MAX_M))


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, for the user's function too. Their rounding stalls a solver."""
    with without_autocast(device), without_tf32(layers=device):
        yield
