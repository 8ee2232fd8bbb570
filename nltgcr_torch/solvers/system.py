"""A linear system on flat vectors, or a batch of them: its start, and the loop that suits it."""

from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers.algorithm1 import solve_one
from nltgcr_torch.solvers.batched import solve_batch
from nltgcr_torch.solvers.krylov import Operator
from nltgcr_torch.solvers.progress import Progress, choose, norms
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.unknowns import Tree


def solve_linear(
    A: Operator,
    b: Tensor,
    x: Tensor,
    settings: Settings,
    preconditioner: Operator | None,
    shaped: Callable[[Tensor], Tree] = lambda x: x,
) -> Progress:
    """b and x have a row for each problem. A takes that matrix or, if it is single, its row."""
    x = choose(b.any(1), x, torch.zeros_like(x))  # no relative tolerance would be within reach
    value = A(x) if settings.batched else A(x[0])[None]
    residual = norms(b - value)
    tolerance = (settings.relative(b.dtype) * norms(b)).clamp_min(settings.atol)
    progress = Progress(settings, shaped, x, residual)
    progress.offer(x, value, residual, residual, residual <= tolerance)
    progress.fail(Status.NON_FINITE, ~residual.isfinite())
    solve = solve_batch if settings.batched else solve_one
    solve(A, b, progress, tolerance, settings, preconditioner)
    return progress
