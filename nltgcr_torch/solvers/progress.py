"""The record of a solve, and the one place that declares success."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers.result import Result, Status
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.unknowns import Tree

STATUSES = list(Status)


def norm(vector: Tensor) -> float:
    """The 2-norm, also where the squares underflow or overflow: a false zero would be a success."""
    value = math.sqrt(torch.vdot(vector, vector).item().real)
    return value if 1e-12 < value < math.inf or not len(vector) else norms(vector).item()


def norms(rows: Tensor) -> Tensor:
    """The same for each row, without a read from the device."""
    if not rows.shape[-1]:
        return rows.abs().sum(-1)
    largest = rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return torch.linalg.vector_norm(rows / largest, dim=-1) * largest.squeeze(-1)


def choose(mask: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """For each problem of a batch, its row of one or the other."""
    return torch.where(mask.view(-1, *[1] * (first.ndim - 1)), first, second)


class Progress:
    """For each problem: the best iterate whose true residual is known, and why it stopped.

    Several iterations may take turns on one of these.
    """

    def __init__(
        self, settings: Settings, shaped: Callable[[Tensor], Tree], x: Tensor, residual: Tensor
    ) -> None:
        self.callback, self.shaped = settings.callback, shaped
        self.max_iter = settings.iterations(x.shape[1])
        self.residuals: list[float] = [residual.max().item()]
        self.x, self.value, self.residual = x, torch.full_like(x, math.nan), residual
        self.merit = torch.full_like(residual, math.inf)
        self.solved = torch.zeros_like(residual, dtype=torch.bool)
        self.failures = torch.full_like(residual, -1, dtype=torch.long)  # indices of STATUSES

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.max_iter

    @property
    def active(self) -> Tensor:
        return ~self.solved & (self.failures < 0)

    def running(self) -> bool:
        return not self.exhausted and bool(self.active.any())

    def iterated(self, x: Tensor, residual: float) -> None:
        self.residuals.append(residual)
        if self.callback is not None:
            self.callback(self.shaped(x.clone()))

    def offer(
        self, x: Tensor, value: Tensor, residual: Tensor, merit: Tensor, meets: Tensor
    ) -> None:
        """True values at x. One that `meets` the goal wins even if its merit is a little higher."""
        sound = (residual + merit + (0 * x).sum(1)).isfinite() & self.active
        better = sound & (meets | (merit <= self.merit))
        self.x, self.value = choose(better, x, self.x), choose(better, value, self.value)
        self.residual = torch.where(better, residual, self.residual)
        self.merit = torch.where(better, merit, self.merit)
        self.solved = self.solved | sound & meets

    def fail(self, status: Status, problems: Tensor | None = None) -> None:
        stopping = self.active if problems is None else self.active & problems
        self.failures = self.failures.masked_fill(stopping, STATUSES.index(status))

    def reopen(self) -> None:
        """Give another iteration a try at the problems that failed from a finite start."""
        self.failures = self.failures.masked_fill(self.merit.isfinite(), -1)

    def result(self, evaluations: int, fun: Tree) -> Result:
        self.fail(Status.MAX_ITER)
        codes = self.failures.masked_fill(self.solved, STATUSES.index(Status.CONVERGED))
        statuses = tuple(STATUSES[code] for code in codes.tolist())
        status = next((s for s in statuses if s is not Status.CONVERGED), Status.CONVERGED)
        residuals = [*self.residuals[:-1], self.residual.max().item()]
        x = self.shaped(self.x.clone())
        return Result(x, status, self.iterations, evaluations, residuals, fun, statuses)
