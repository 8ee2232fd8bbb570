"""The keywords that all solvers share."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch

from nltgcr_torch.checks import require, require_count, require_number

DEFAULT_RTOL = {torch.float32: 1e-5, torch.float64: 1e-8}
WIDEST = (32, 128)  # pairs to which a window may grow: the more, the smaller the problem
WINDOW_NUMBERS = 2**20  # in each of its two buffers, past which it keeps to the smaller count


@dataclass(frozen=True)
class Settings:
    m: int | None
    max_m: int | None
    rtol: float | None
    atol: float
    max_iter: int | None
    callback: Callable[[Any], object] | None
    batched: bool

    def __post_init__(self) -> None:
        valid = self.m is None or isinstance(self.m, Integral) and self.m >= 1
        require(valid and self.m is not True, "m", self.m, "a whole number from 1, or None for all")
        if self.max_m is not None:
            require(self.m is not None, "max_m", self.max_m, "it with a whole number for m")
            require_count("max_m", self.max_m, least=self.m or 1)
        require_number("atol", self.atol)
        if self.rtol is not None:
            require_number("rtol", self.rtol)
        if self.max_iter is not None:
            require_count("max_iter", self.max_iter, least=0)
        valid = self.callback is None or callable(self.callback)
        require(valid, "callback", self.callback, "a function of the iterate")
        require(isinstance(self.batched, bool), "batched", self.batched, "True or False")

    def relative(self, dtype: torch.dtype) -> float:
        return DEFAULT_RTOL[dtype.to_real()] if self.rtol is None else self.rtol

    def iterations(self, unknowns: int) -> int:
        return max(2000, 10 * unknowns) if self.max_iter is None else self.max_iter

    def widest(self, like: torch.Tensor) -> int:
        """The most pairs that a window of such vectors may hold."""
        if self.m is None:
            return max(1, self.iterations(like.shape[-1]))
        roomy = min(max(WINDOW_NUMBERS // max(1, like.numel()), WIDEST[0]), WIDEST[1])
        return self.max_m or max(self.m, roomy)
