"""Algorithm 1. A step here is a cycle: the recurrence's residual drifts, so its end is checked."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import no, norm, where
from nltgcr_torch.solvers.loop import Attempt, Method, Outcome, Solve, Stop, narrowed
from nltgcr_torch.solvers.methods.krylov import DEPENDENT, Krylov, asymmetric
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.stopping import Stall
from nltgcr_torch.solvers.system import System
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.solvers.unknowns import Unknowns
from nltgcr_torch.window import Window

WITHIN_A_CYCLE = 200, 1 - 1e-5  # the patience of a truncated window


class Cycles(Method):
    patience, counts = (1, 0.9), True
    problem: System


class TGCR(Cycles):
    """One system."""

    name = "tgcr"

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        preconditioner = self.problem.preconditioner and self.problem.precondition
        self.krylov = Krylov(point.r, solve.settings, preconditioner)

    def step(self) -> Outcome:
        solve, krylov, broken = self.solve, self.krylov, False
        x, _, r, residual, _ = start = self.point
        stall, target = Stall(x, *WITHIN_A_CYCLE), solve.goal.target()
        krylov.restart()
        try:
            while residual > target and solve.left > 0:
                p = krylov.direction(r)
                krylov.add(p, self.problem.called(p))
                x, r = krylov.step(x, r, residual)
                solve.iterated(x, residual := norm(r))
                if stall.after(residual) and solve.settings.m is not None:
                    break
        except Stop as stop:
            if stop.status is Status.NON_FINITE:
                raise
            broken = True
        self.point = self.problem.at(x)
        if self.point.merit == math.inf:
            raise Stop(Status.NON_FINITE)
        return Outcome(singular=broken and self.point.residual > self.patience[1] * start.residual)


class BatchedTGCR(Cycles):
    """A batch. Each system has its own window, and drops out when its cycle ends."""

    name = "tgcr"

    def step(self) -> Outcome:
        problem, solve, start = self.problem, self.solve, self.point
        settings, rows, eps = solve.settings, problem.rows, problem.eps
        x, r, residual, target = start.x, start.r, start.residual, solve.goal.target()
        widest = min(settings.widest(solve.start.x), x.shape[1])
        window, stall = Window.like(x, min(settings.m or 8, widest)), Stall(x, *WITHIN_A_CYCLE)
        wide = problem.preconditioner is not None or not settings.m
        ends, broken, stalled = x.clone(), each.full(x, False), each.full(x, False)
        going = torch.arange(len(x), device=x.device)
        while len(going) and solve.left > 0:
            p = problem.precondition(
                where(stalled, window.v[window.slot - 1], r) if len(window) else r
            )
            v = problem.called(p)
            if len(window) and not wide:
                wide = each.anyone(stalled | asymmetric(window, p, v))
            window.make_room(widest if wide else 0)
            image = norm(v)
            for _ in range(1 + (len(window) > 2)):  # a long basis needs a second pass
                p, v = window.orthogonalize(p, v)
            sound = (new := norm(v)) > DEPENDENT * eps * image
            if not each.everyone(sound):
                p, v, new = where(sound, p, 0.0), where(sound, v, 0.0), where(sound, new, 1.0)
            window.push(p, v, each.column(new))
            y = window.project(r)
            stalled = y[window.slot - 1].abs() < eps ** (1 / 3) * residual
            x, r = window.direction(y, x), window.image(y, r, -1)
            solve.iterated(x, residual := norm(r))
            on = sound & (residual > target) & no(stall.after(residual)) & (solve.left > 0)
            if not each.everyone(on):
                ends[going], broken[going] = x, ~sound
                kept = on.nonzero().squeeze(1)
                parts = [x, r, residual, target, stalled, going, window, stall]
                x, r, residual, target, stalled, going, window, stall = narrowed(parts, kept)
                problem.rows = going if rows is None else rows[going]
        problem.rows = rows
        self.point = problem.at(ends)
        return Outcome(
            singular=broken & no(self.point.residual <= self.patience[1] * start.residual)
        )


def solve_linear(
    A: Operator,
    unknowns: Unknowns,
    b: Tensor,
    settings: Settings,
    preconditioner: Operator | None,
    x0: Tensor | None = None,
    attempts: Sequence[Attempt] = (),
) -> Solve:
    """Ax = b on flat vectors; by TGCR, unless other `attempts` are given."""
    system = System(A, unknowns, b, torch.zeros_like(b) if x0 is None else x0, preconditioner)
    start = system.point(system.start, -b, None) if x0 is None else system.at(system.start)
    solve = Solve(system, settings, start, norm(b))
    attempts = attempts or [BatchedTGCR if settings.batched else TGCR]
    solve.run(attempts)
    return solve
