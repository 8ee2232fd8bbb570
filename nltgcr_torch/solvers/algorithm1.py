"""The loop of Algorithm 1, with the confirmation of its residual."""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers.krylov import Krylov, Operator, Stop
from nltgcr_torch.solvers.progress import Progress, Settings, norm
from nltgcr_torch.solvers.result import Result, Status

PATIENCE = 200  # iterations over which a truncated window must lower the residual ...
LEAST_FALL = 1e-5  # ... by this fraction, or it has stagnated
RESTART_FALL = 0.9  # a restart from the true residual must bring it under this fraction


def solve_linear(
    A: Operator, b: Tensor, x: Tensor, settings: Settings, preconditioner: Operator | None
) -> Result:
    """The recurrence's residual drifts, so each stop is checked, and restarted if it was early."""
    shape, b = b.shape, b.reshape(-1)
    r = b - A(x)
    residual, evaluations = norm(r), 1
    tolerance = settings.tolerance(norm(b), b.dtype)
    progress = Progress(settings, lambda flat: flat.view(shape), x, residual)
    progress.offer(x, residual, residual)
    if not b.any() and x.any():  # no relative tolerance is within reach, but the answer is known
        return solve_linear(A, b.view(shape), torch.zeros_like(x), settings, preconditioner)
    krylov = Krylov(b, settings.m, preconditioner)
    status = Status.MAX_ITER if math.isfinite(residual) else Status.NON_FINITE
    while tolerance < residual < math.inf and not progress.exhausted:
        start, first, status = residual, progress.iterations, Status.STAGNATION
        krylov.restart()
        try:
            while residual > tolerance and not progress.exhausted:
                p = krylov.direction(r)
                evaluations += 1
                krylov.add(p, A(p))
                x, r = krylov.step(x, r, residual)
                residual = norm(r)
                progress.iterated(x, residual)
                patient = krylov.full or progress.iterations - first <= PATIENCE
                if not patient and residual > (1 - LEAST_FALL) * progress.residuals[-PATIENCE]:
                    break
        except Stop as stop:
            status = stop.status
        r = b - A(x)
        residual, evaluations = norm(r), evaluations + 1
        progress.offer(x, residual, residual)
        if not math.isfinite(residual):
            status = Status.NON_FINITE
        elif progress.exhausted:
            status = Status.MAX_ITER
        if status is Status.NON_FINITE or residual > RESTART_FALL * start:
            break
    return progress.result(tolerance, status, evaluations)
