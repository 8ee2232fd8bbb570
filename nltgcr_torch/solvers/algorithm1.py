"""The loop of Algorithm 1, with the confirmation of its residual."""

import math

from torch import Tensor

from nltgcr_torch.solvers.krylov import Krylov, Operator, Stop
from nltgcr_torch.solvers.progress import Progress, norm, norms
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings

PATIENCE = 200  # iterations over which a truncated window must lower the residual ...
LEAST_FALL = 1e-5  # ... by this fraction, or it has stagnated
RESTART_FALL = 0.9  # a restart from the true residual must bring it under this fraction


def solve_one(
    A: Operator,
    b: Tensor,
    progress: Progress,
    tolerance: Tensor,
    settings: Settings,
    preconditioner: Operator | None,
) -> None:
    """The recurrence's residual drifts, so each stop is checked, and restarted if it was early."""
    x, r, target = progress.x[0], (b - progress.value)[0], tolerance.item()
    krylov = Krylov(r, settings, preconditioner)
    while progress.running():
        residual = start = norm(r)
        first, status = progress.iterations, Status.STAGNATION
        krylov.restart()
        try:
            while residual > target and not progress.exhausted:
                p = krylov.direction(r)
                krylov.add(p, A(p))
                x, r = krylov.step(x, r, residual)
                residual = norm(r)
                progress.iterated(x, residual)
                patient = settings.m is None or progress.iterations - first <= PATIENCE
                if not patient and residual > (1 - LEAST_FALL) * progress.residuals[-PATIENCE]:
                    break
        except Stop as stop:
            status = stop.status
        value = A(x)[None]
        r, true = (b - value)[0], norms(b - value)
        progress.offer(x[None], value, true, true, true <= tolerance)
        if status is Status.NON_FINITE or not math.isfinite(true):
            progress.fail(Status.NON_FINITE)
        elif true > RESTART_FALL * start and not progress.exhausted:
            progress.fail(status)
