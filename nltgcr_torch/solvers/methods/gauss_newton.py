"""Large least-squares problems: inexact Levenberg-Marquardt steps (Wright and Holt, 1985).

The Jacobian is never formed. The equations (JᵀWJ + λD²)d = r are symmetric, so TGCR solves them
with a window of one pair. D holds estimates of the columns' norms, and the equations are solved for
Dd, so the steps do not depend on the unknowns' units.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import divide, not_, where
from nltgcr_torch.solvers.fit_problem import Fits
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.methods.lbfgs import ARMIJO, FLAT
from nltgcr_torch.solvers.methods.tgcr import solve_linear
from nltgcr_torch.solvers.methods.trust_region import GOOD_GAIN
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.stopping import Patience
from nltgcr_torch.solvers.transforms import Operator

FORCING = 0.01  # the fraction of the scaled gradient that an inner solve may leave
FIRST_RADIUS = 10  # times the norms of the scaled unknowns and of the scaled gradient


class GaussNewton(Method):
    name = "gauss-newton"
    patience = Patience(steps=30, factor=0.99)
    problem: Fits

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        self.largest_columns = torch.zeros_like(point.x)
        self.radius = each.full(point.x, 0.0)  # the first step sets it

    def step(self) -> Outcome:
        problem = self.problem
        point = self.point
        normal, columns = problem.normal_equations(point)
        self.largest_columns = torch.fmax(self.largest_columns, columns)
        units = torch.where(self.largest_columns > 0, self.largest_columns, 1)
        gradient_norm = each.norm(point.r / units)
        first_radius = FIRST_RADIUS * (each.norm(units * point.x) + gradient_norm)
        self.radius = where(self.radius > 0, self.radius, first_radius)

        # With this damping no step is longer than the radius, and it vanishes at the solution.
        damping = divide(gradient_norm, self.radius)
        trial = problem.at(point.x + self._solve(normal, units, each.column(damping)))
        s = trial.x - point.x
        curvature = each.dot(s, problem.working(normal(problem.to_whole_batch(s))))
        predicted = each.dot(s, point.r) - curvature / 2
        fall = point.merit - trial.merit
        gain = divide(fall, predicted)
        is_flat = abs(fall) <= FLAT * problem.eps * point.merit
        gradient_fell = each.norm(trial.r / units) < gradient_norm
        accepted = ((predicted > 0) & (gain > ARMIJO)) | (is_flat & gradient_fell)

        length = each.norm(units * s)
        grown = where(is_flat | (gain > GOOD_GAIN), 4 * self.radius, self.radius)
        self.radius = where(accepted, grown, each.minimum(length, self.radius) / 2)
        self.point = point.replaced(accepted, trial)
        slope = divide(each.norm(trial.value - point.value), each.norm(s))
        return Outcome(slope=slope, stuck=not_(length > 0))

    def _solve(self, normal: Operator, units: Tensor, damping: each.Each) -> Tensor:
        """Return the damped step for the problems under work."""
        problem = self.problem

        def scaled_and_damped(v: Tensor) -> Tensor:
            own = problem.working(v)
            product = problem.working(normal(problem.to_whole_batch(own / units)))
            return problem.to_whole_batch(product / units + damping * own)

        options = replace(
            self.solve.options, rtol=FORCING, atol=0.0, max_iter=2 * units.shape[-1], callback=None
        )
        right_side = problem.to_whole_batch(self.point.r / units)
        solved = solve_linear(scaled_and_damped, problem.unknowns, right_side, options)
        return problem.working(solved.best.x) / units
