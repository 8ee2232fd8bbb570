"""The keywords that all solvers share, and the record of a solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from nltgcr_torch.checks import require, require_count, require_number
from nltgcr_torch.solvers.result import Result, Status

DEFAULT_RTOL = {torch.float32: 1e-5, torch.float64: 1e-8}


def norm(vector: Tensor) -> float:
    """The 2-norm, also where the squares underflow or overflow: a false zero would be a success."""
    value = math.sqrt(torch.vdot(vector, vector).item().real)
    if not 1e-12 < value < math.inf and len(vector):
        largest = vector.abs().max().item()
        if 0 < largest < math.inf:
            return largest * torch.linalg.vector_norm(vector / largest).item()
    return value


def check_vector(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}. Pass a tensor: torch.as_tensor({name})."
        )
    if value.dtype.to_real() not in DEFAULT_RTOL or value.layout != torch.strided:
        raise TypeError(
            f"{name} has dtype {value.dtype} and layout {value.layout}. Convert it to a dense "
            "tensor of float32, float64, complex64 or complex128."
        )


def check_like(name: str, value: object, other_name: str, other: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}. Make it a tensor like {other_name}.")
    if value.shape != other.shape or value.dtype != other.dtype or value.device != other.device:
        found, wanted = (f"{tuple(t.shape)}, {t.dtype} on {t.device}" for t in (value, other))
        raise ValueError(f"{name} is {found}, but {other_name} is {wanted}. Make them the same.")


@dataclass(frozen=True)
class Settings:
    m: int | None
    rtol: float | None
    atol: float
    max_iter: int | None
    callback: Callable[[Tensor], object] | None

    def __post_init__(self) -> None:
        valid = self.m is None or isinstance(self.m, Integral) and self.m >= 1
        require(valid and self.m is not True, "m", self.m, "a whole number from 1, or None for all")
        require_number("atol", self.atol)
        if self.rtol is not None:
            require_number("rtol", self.rtol)
        if self.max_iter is not None:
            require_count("max_iter", self.max_iter, least=0)
        valid = self.callback is None or callable(self.callback)
        require(valid, "callback", self.callback, "a function of the iterate")

    def tolerance(self, reference: float, dtype: torch.dtype) -> float:
        rtol = DEFAULT_RTOL[dtype.to_real()] if self.rtol is None else self.rtol
        return max(rtol * reference, self.atol)


class Progress:
    """Counts iterations, and keeps the best iterate whose true residual is known."""

    def __init__(
        self, settings: Settings, shaped: Callable[[Tensor], Tensor], x: Tensor, residual: float
    ) -> None:
        self.callback, self.shaped = settings.callback, shaped
        self.max_iter = max(2000, 10 * len(x)) if settings.max_iter is None else settings.max_iter
        self.residuals = [residual]
        self.best, self.best_residual, self.best_merit = x, residual, math.inf

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.max_iter

    def iterated(self, x: Tensor, residual: float) -> None:
        self.residuals.append(residual)
        if self.callback is not None:
            self.callback(self.shaped(x).clone())

    def offer(self, x: Tensor, residual: float, merit: float) -> None:
        if merit <= self.best_merit and math.isfinite(residual) and x.isfinite().all():
            self.best, self.best_residual, self.best_merit = x, residual, merit

    def result(self, tolerance: float, failure: Status, evaluations: int) -> Result:
        """The one place that declares success, and only on a true residual."""
        met = self.best_residual <= tolerance < math.inf and self.best_merit < math.inf
        residuals = [*self.residuals[:-1], self.best_residual]
        status = Status.CONVERGED if met else failure
        return Result(
            self.shaped(self.best).clone(), status, self.iterations, evaluations, residuals
        )
