"""Roots of small systems: a window as wide as the problem, which is the Jacobian itself.

Differences fill it. Each step then corrects it by its own secant pair (Broyden, 1965), at one
evaluation, and it is filled anew when steps fail. Steps keep to a trust region. In outline that
is Powell's hybrid method (1970); here a step need only beat the worst of the last few residuals.
"""

import torch
from torch import Tensor

from nltgcr_torch.solvers.differences import columns
from nltgcr_torch.solvers.goal import Goal
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.progress import choose, norms
from nltgcr_torch.solvers.result import Status

FIRST_RADIUS = 100  # times ‖x‖: the first step is Newton's, unless that is absurd
POOR, GOOD = 0.1, 0.5  # shares of the predicted fall, under and over which the radius changes
MISSES = 2  # poor steps in a row, after which the Jacobian is to blame
RECENT = 3  # residuals that a step is compared with; one would make it crawl along a valley
WILD = 1e3  # a step that raises the residual by more says nothing of the Jacobian here
PATIENCE = 40  # iterations in which the best residual must fall by a hundredth


def solve(goal: Goal, point: Point, recent: int = RECENT) -> None:
    problem, progress = goal.problem, goal.progress
    size = norms(point.x)
    radius = FIRST_RADIUS * torch.where(size > 0, size, point.residual.clamp_min(1))
    J = point.x.new_zeros(*point.x.shape, point.x.shape[1])
    misses, idle = torch.full_like(size, MISSES), torch.zeros_like(size)
    history, mark = point.residual.repeat(recent, 1), point.residual
    exact, measured = J, torch.zeros_like(size, dtype=torch.bool)  # J as filled; whether here
    while progress.running():
        active = progress.active
        stale = active & (misses >= MISSES)
        if (stale & ~measured).any():
            exact = choose(stale & ~measured, columns(problem, point, stale & ~measured), exact)
        J, measured, misses = choose(stale, exact, J), measured | stale, misses * ~stale

        d = torch.zeros_like(point.x)
        d[active] = hook_step(J[active], point.r[active], radius[active])
        trial, length = problem.at(point.x + d), norms(d)
        left = point.r - (J @ d.unsqueeze(2)).squeeze(2)
        predicted = 1 - (norms(left) / point.residual) ** 2
        ratio = (1 - (trial.merit / point.residual) ** 2) / predicted
        accepted = active & (trial.merit < history.amax(0)) & (length > 0)
        poor = ~(ratio >= POOR)
        radius = torch.where(ratio >= GOOD, torch.maximum(radius, 2 * length), radius)
        radius = torch.where(poor & ~accepted, torch.minimum(radius, 2 * length) / 2, radius)
        radius = torch.where(
            poor & ~accepted & (stale | ~trial.merit.isfinite()), length / 2, radius
        )
        misses = (misses + 1) * poor

        correction = ((left - trial.r) / length[:, None]).unsqueeze(2) * (
            d / length[:, None]
        ).unsqueeze(1)
        usable = (
            active & correction.isfinite().flatten(1).all(1) & (trial.merit < WILD * point.residual)
        )
        J = choose(usable, J + correction, J)
        goal.judge(trial, point)
        stuck = stale & (trial.x == point.x).all(1)
        point, measured = point.unless(accepted, trial), measured & ~accepted
        history = torch.where(accepted, torch.cat([history[1:], point.residual[None]]), history)
        progress.iterated(point.x, point.residual.max().item())

        fell = point.residual < 0.99 * mark
        mark, idle = torch.where(fell, point.residual, mark), (idle + 1) * ~fell
        progress.fail(Status.BREAKDOWN, stuck & (length == 0))
        progress.fail(Status.STAGNATION, stuck | (idle >= PATIENCE))


def hook_step(J: Tensor, r: Tensor, radius: Tensor) -> Tensor:
    """The d of at most about that length which minimises ‖r − Jd‖ (Levenberg and Marquardt)."""
    newton = torch.linalg.solve_ex(J, r.unsqueeze(2)).result.squeeze(2)
    long = ~(norms(newton) <= radius)
    if not long.any():
        return newton
    U, sigma, Vh = torch.linalg.svd(J[long])
    top = sigma[:, :1].clamp_min(torch.finfo(J.dtype).tiny)
    sigma = sigma / top
    pull = sigma * (U.mT @ r[long].unsqueeze(2)).squeeze(2) / (top * radius[long, None])
    damping = (pull.abs() - sigma**2).amax(1, keepdim=True).clamp_min(torch.finfo(J.dtype).eps ** 2)
    for _ in range(5):  # Newton's method on 1/‖d‖, which is nearly linear in the damping
        d = pull / (sigma**2 + damping)
        length = d.norm(dim=1, keepdim=True)
        slope = (d**2 / (sigma**2 + damping)).sum(1, keepdim=True)
        damping = damping + ((length - 1) * length**2 / slope).nan_to_num(0.0).clamp_min(0)
    newton[long] = (Vh.mT @ (d * radius[long, None]).unsqueeze(2)).squeeze(2)
    return newton.nan_to_num(0.0, 0.0, 0.0)
