"""Algorithm 1 on a batch of linear systems. Each has its own window, step and status."""

import torch
from torch import Tensor

from nltgcr_torch.solvers.algorithm1 import LEAST_FALL, PATIENCE, RESTART_FALL
from nltgcr_torch.solvers.krylov import DEPENDENT, Operator, asymmetric
from nltgcr_torch.solvers.progress import Progress, choose, norms
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.window import Window


def solve_batch(
    A: Operator,
    b: Tensor,
    progress: Progress,
    tolerance: Tensor,
    settings: Settings,
    preconditioner: Operator | None,
) -> None:
    """The recurrence's residual drifts, so each stop is checked, and restarted if it was early."""
    x, r, eps = progress.x, b - progress.value, torch.finfo(b.dtype).eps
    widest = min(settings.widest(b), b.shape[1])
    window, wide = (
        Window.like(b, min(settings.m or 8, widest)),
        bool(preconditioner) or not settings.m,
    )
    while progress.running():
        start = residual = mark = norms(r)
        going, broken = progress.active, torch.zeros_like(progress.solved)
        stalled, first = broken, progress.iterations
        window.restart()
        while not progress.exhausted and going.any():
            p = choose(stalled, window.v[window.slot - 1], r) if len(window) else r
            p = p if preconditioner is None else preconditioner(p)
            v = A(p)
            if len(window) and not wide:
                wide = bool((going & (stalled | asymmetric(window, p, v))).any())
            window.make_room(widest if wide else 0)
            image = norms(v)
            for _ in range(1 + (len(window) > 2)):  # a long basis needs a second pass
                p, v = window.orthogonalize(p, v)
            new = norms(v)
            broken = broken | going & ~(new > DEPENDENT * eps * image)
            going, zero = going & ~broken, torch.zeros_like(v)
            window.push(
                choose(going, p, zero), choose(going, v, zero), torch.where(going, new, 1)[:, None]
            )
            y = window.project(r) * going
            stalled = y[window.slot - 1].abs() < eps ** (1 / 3) * residual
            x, r = window.direction(y, x), window.image(y, r, -1)
            residual = norms(r)
            progress.iterated(x, residual.max().item())
            going = going & (residual > tolerance)
            if (progress.iterations - first) % PATIENCE == 0:
                going, mark = going & (residual <= (1 - LEAST_FALL) * mark), residual
        value = A(x)
        r = b - value
        residual = norms(r)
        progress.offer(x, value, residual, residual, residual <= tolerance)
        progress.fail(Status.NON_FINITE, ~residual.isfinite())
        if not progress.exhausted:
            progress.fail(Status.BREAKDOWN, broken & (residual > RESTART_FALL * start))
            progress.fail(Status.STAGNATION, residual > RESTART_FALL * start)
