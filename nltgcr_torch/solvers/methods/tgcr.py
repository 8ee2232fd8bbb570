"""Algorithm 1 of the paper: the truncated generalized conjugate residual method.

A step here is a whole cycle of iterations. The recurrence's residual drifts from the true one, so
each cycle ends with a true evaluation, from which the next one starts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.core.window import Window
from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, norm, not_, where
from nltgcr_torch.solvers.loop import Method, MethodFactory, Outcome, Solve, Stop, keep_rows
from nltgcr_torch.solvers.methods.krylov import DEPENDENT, Krylov, is_asymmetric
from nltgcr_torch.solvers.options import Options
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.stopping import Patience, Stall
from nltgcr_torch.solvers.system import System
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.solvers.unknowns import Unknowns

WITHIN_A_CYCLE = Patience(steps=200, factor=1 - 1e-5)


class LinearMethod(Method):
    """A method whose steps are cycles on a linear system."""

    patience = Patience(steps=1, factor=0.9)
    steps_are_cycles = True
    problem: System

    def end_cycle(self, x: Tensor, broke_down: Each) -> Outcome:
        """Evaluate the true residual. A breakdown that gained nothing means a singular matrix."""
        enough = self.patience.factor * self.point.residual
        self.point = self.problem.at(x)
        return Outcome(singular=broke_down & not_(self.point.residual <= enough))


class TGCR(LinearMethod):
    """One system."""

    name = "tgcr"

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        preconditioner = self.problem.precondition if self.problem.preconditioner else None
        self.krylov = Krylov(point.r, solve.options, preconditioner)

    def step(self) -> Outcome:
        solve = self.solve
        krylov = self.krylov
        x = self.point.x
        r = self.point.r
        residual = self.point.residual
        target = solve.test.target()
        stall = Stall(x, WITHIN_A_CYCLE)
        is_truncated = solve.options.m is not None
        broke_down = False

        krylov.restart()
        try:
            while residual > target and solve.iterations_left > 0:
                p = krylov.direction(r)  # line 8
                krylov.add(p, self.problem.output(p))  # lines 10 to 15
                x, r = krylov.step(x, r, residual)  # lines 5 to 7
                residual = norm(r)
                solve.count_iteration(x, residual)
                if stall.update(residual) and is_truncated:
                    break
        except Stop as stop:
            if stop.status is Status.NON_FINITE:
                raise
            broke_down = True

        outcome = self.end_cycle(x, broke_down)
        if self.point.merit == math.inf:
            raise Stop(Status.NON_FINITE)
        return outcome


class Iterates(NamedTuple):
    """The systems of a batch whose cycle is still running."""

    places: Tensor  # among the systems under work
    x: Tensor
    r: Tensor
    residual: Tensor
    target: Tensor
    stalled: Tensor  # whether the last step had no length


class BatchedTGCR(LinearMethod):
    """A batch. Each system has its own window, and drops out when its cycle ends."""

    name = "tgcr"

    def step(self) -> Outcome:
        problem = self.problem
        solve = self.solve
        start = self.point
        rows = problem.rows
        self.max_pairs = min(solve.options.max_pairs(solve.start.x), start.x.shape[1])
        self.may_grow = problem.preconditioner is not None or solve.options.m is None
        window = Window.like(start.x, min(solve.options.m or 8, self.max_pairs))
        stall = Stall(start.x, WITHIN_A_CYCLE)
        running = Iterates(
            places=torch.arange(len(start.x), device=start.x.device),
            x=start.x,
            r=start.r,
            residual=start.residual,
            target=solve.test.target(),
            stalled=each.full(start.x, False),
        )

        ends = start.x.clone()
        broke_down = each.full(start.x, False)
        while len(running.places) and solve.iterations_left > 0:
            running, independent = self._iterate(running, window)
            solve.count_iteration(running.x, running.residual)
            goes_on = independent & (running.residual > running.target)
            goes_on &= not_(stall.update(running.residual)) & (solve.iterations_left > 0)
            if not each.all_(goes_on):
                ends[running.places] = running.x
                broke_down[running.places] = ~independent
                kept = goes_on.nonzero().squeeze(1)
                running, window, stall = keep_rows([running, window, stall], kept)
                problem.rows = running.places if rows is None else rows[running.places]
        problem.rows = rows
        return self.end_cycle(ends, broke_down)

    def _iterate(self, running: Iterates, window: Window) -> tuple[Iterates, Tensor]:
        """Take one iteration. Return the iterates, and whether each new pair was independent."""
        eps = self.problem.eps
        p = running.r
        if len(window):
            p = where(running.stalled, window.v[window.slot - 1], p)
        p = self.problem.precondition(p)
        v = self.problem.output(p)
        if len(window) and not self.may_grow:
            self.may_grow = each.any_(running.stalled | is_asymmetric(window, p, v))
        if self.may_grow:
            window.make_room(self.max_pairs)

        v_norm = norm(v)
        p, v = window.orthogonalize(p, v)
        if len(window) > 2:  # classical Gram-Schmidt needs a second pass to hold a long basis
            p, v = window.orthogonalize(p, v)
        new_norm = norm(v)
        independent = new_norm > DEPENDENT * eps * v_norm
        if each.maybe_any(~independent):
            p = where(independent, p, 0.0)
            v = where(independent, v, 0.0)
            new_norm = where(independent, new_norm, 1.0)
        window.push(p, v, each.column(new_norm))

        y = window.project(running.r)
        r = window.product(y, running.r, -1)
        stalled = y[window.slot - 1].abs() < eps ** (1 / 3) * running.residual
        x = window.direction(y, running.x)
        return running._replace(x=x, r=r, residual=norm(r), stalled=stalled), independent


def solve_linear(
    A: Operator,
    unknowns: Unknowns,
    b: Tensor,
    options: Options,
    preconditioner: Operator | None = None,
    x0: Tensor | None = None,
    methods: Sequence[MethodFactory] = (),
) -> Solve:
    """Solve Ax = b on flat vectors, with these methods in turn, or by default with TGCR."""
    system = System(A, unknowns, b, torch.zeros_like(b) if x0 is None else x0, preconditioner)
    start = system.point(system.start, -b, None) if x0 is None else system.at(system.start)
    solve = Solve(system, options, start, norm(b))
    solve.run(methods or [BatchedTGCR if options.batched else TGCR])
    return solve
