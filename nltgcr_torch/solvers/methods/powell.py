"""Roots of small systems: a window as wide as the problem, which is the Jacobian itself.

Differences fill it. Each step then corrects it by its own secant pair (Broyden, 1965), at one
evaluation, and it is filled anew when steps fail. Steps keep to a trust region. In outline that
is Powell's hybrid method (1970); here a step need only beat the worst of the last few residuals.
"""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, no, ratio, where
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.methods.differences import jacobian, scales
from nltgcr_torch.solvers.methods.hook import FIRST_RADIUS, GOOD, POOR, hook_step
from nltgcr_torch.solvers.problem import Point

MISSES = 2  # poor steps in a row, after which the Jacobian is to blame
RECENT = 3  # residuals that a step is compared with; one would make it crawl along a valley
WILD = 1e3  # a step that raises the residual by more says nothing of the Jacobian here


class Powell(Method):
    """It begins at x0, unless a look at a later point has just failed.

    Args:
        balanced: begin at `point`, and measure each equation and unknown in its own scale.
    """

    name, patience = "powell", (40, 0.99)

    def __init__(
        self, solve: Solve, point: Point, recent: int = RECENT, balanced: bool = False
    ) -> None:
        problem = solve.problem
        if not balanced:
            looked = problem.own(solve.goal.bar) < math.inf
            point = Point(*map(problem.own, solve.start)).unless(looked, point)
        super().__init__(solve, point)
        self.weights = self.units = None
        self.J = self.exact = self.measure(each.full(point.x, True))
        size = each.norm(point.x)
        if balanced:
            self.units = scales(problem, point.x)
            terms = each.times(self.J.abs(), self.units) + point.r.abs()
            self.weights = torch.where(terms > 0, 1 / terms, 0)
            self.J = self.exact = self.J * self.weights.unsqueeze(-1) * self.units.unsqueeze(-2)
            size = each.full(point.x, 1.0)
        self.r, self.merit = self.weighed(point)
        self.radius = FIRST_RADIUS * where(size > 0, size, each.most(point.residual, 1.0))
        self.misses, self.measured = each.full(point.x, MISSES), each.full(point.x, True)
        self.history = [self.merit] * recent

    def measure(self, wanted: Each) -> Tensor:
        problem, point = self.problem, self.point
        J = jacobian(problem, point.x, point.value, problem.system, wanted)
        if self.weights is None or self.units is None:
            return J
        return J * self.weights.unsqueeze(-1) * self.units.unsqueeze(-2)

    def weighed(self, point: Point) -> tuple[Tensor, Each]:
        if self.weights is None:
            return point.r, point.merit
        r = point.r * self.weights
        return r, each.least(each.norm(r), math.inf)

    def step(self) -> Outcome:
        point, r, merit, stale = self.point, self.r, self.merit, self.misses >= MISSES
        if each.anyone(stale):
            if each.anyone(wanted := stale & no(self.measured)):
                self.exact = where(wanted, self.measure(wanted), self.exact)
            self.J, self.measured = where(stale, self.exact, self.J), self.measured | stale
            self.misses = self.misses * no(stale)

        d, length = hook_step(self.J, r, self.radius)
        trial = self.problem.at(point.x + (d if self.units is None else d * self.units))
        new_r, new_merit = self.weighed(trial)
        left = r - each.times(self.J, d)
        expected, found = ratio(each.norm(left), merit), ratio(new_merit, merit)
        gain = ratio(1 - found * found, 1 - expected * expected)
        ceiling = self.history[0]
        for earlier in self.history[1:]:
            ceiling = each.most(earlier, ceiling)
        accepted, poor = (new_merit < ceiling) & (length > 0), no(gain >= POOR)
        radius = where(gain >= GOOD, each.most(2 * length, self.radius), self.radius)
        shorter = where(stale | (new_merit == math.inf), length, each.least(2 * length, radius)) / 2
        self.radius, self.misses = (
            where(poor & no(accepted), shorter, radius),
            (self.misses + 1) * poor,
        )

        usable = (new_merit < WILD * merit) & each.finite(ratio(1, length * length))
        if each.anyone(usable):
            along = d * each.column(ratio(1, length * length))
            updated = torch.addcmul(self.J, (left - new_r).unsqueeze(-1), along.unsqueeze(-2))
            self.J = where(usable, updated, self.J)
        stuck = each.anyone(stale) and stale & each.number((trial.x == point.x).all(-1))
        self.point, self.measured = point.unless(accepted, trial), self.measured & no(accepted)
        self.r, self.merit = where(accepted, new_r, r), where(accepted, new_merit, merit)
        newer = [*self.history[1:], self.merit]
        self.history = [where(accepted, *pair) for pair in zip(newer, self.history, strict=True)]
        if self.weights is None:
            return Outcome(ratio(each.norm(new_r - r), length), stuck, stuck & (length == 0))
        arrived = accepted & (self.merit <= self.solve.goal.rtol) & (self.merit < merit / 2)
        return Outcome(None, stuck, stuck & (length == 0), arrived, self.merit)
