"""Large least-squares problems: damped Gauss-Newton steps, without ever forming the Jacobian.

The normal equations (JᵀWJ + λ)d = r are symmetric, so TGCR solves them with a window of one pair.
"""

from dataclasses import replace

from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import no, ratio, where
from nltgcr_torch.solvers.fits import Fits
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.methods.hook import GOOD
from nltgcr_torch.solvers.methods.lbfgs import ARMIJO, FLAT
from nltgcr_torch.solvers.methods.tgcr import solve_linear
from nltgcr_torch.solvers.problem import Point

FORCING = 0.01  # the share of the gradient that an inner solve may leave


class GaussNewton(Method):
    name, patience = "gauss-newton", (30, 0.99)
    problem: Fits

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        # λ = ‖r‖ / radius, so that no step is longer than that, and λ vanishes at the solution.
        self.radius = 10 * (1 + each.norm(point.x))

    def step(self) -> Outcome:
        problem, point = self.problem, self.point
        normal, damping = problem.normal(point), each.column(ratio(point.residual, self.radius))

        def damped(v: Tensor) -> Tensor:
            return normal(v) + problem.padded(problem.own(v) * damping)

        size = point.x.shape[-1]
        inner = replace(
            self.solve.settings, rtol=FORCING, atol=0.0, max_iter=2 * size, callback=None
        )
        solved = solve_linear(damped, problem.unknowns, problem.padded(point.r), inner, None)
        trial = problem.at(point.x + problem.own(solved.best.x))
        s, fall = trial.x - point.x, point.merit - trial.merit
        predicted = each.dot(s, point.r) - each.dot(s, problem.own(normal(problem.padded(s)))) / 2
        level = abs(fall) <= FLAT * problem.eps * point.merit
        gain, length = ratio(fall, predicted), each.norm(s)
        accepted = (predicted > 0) & (gain > ARMIJO) | level & (trial.residual < point.residual)
        longer = where(level | (gain > GOOD), 4 * self.radius, self.radius)
        self.radius = where(accepted, longer, each.least(length, self.radius) / 2)
        self.point = point.unless(accepted, trial)
        return Outcome(ratio(each.norm(trial.value - point.value), length), no(length > 0))
