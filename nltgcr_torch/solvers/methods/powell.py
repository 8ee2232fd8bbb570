"""Roots of small systems by Powell's hybrid method (1970), in outline.

Differences give the whole Jacobian. Each step then corrects it by its own secant pair (Broyden,
1965), at one evaluation, and it is measured anew when steps fail. Steps keep to a trust region.
Unlike Powell's, a step need only beat the worst of the last few residuals.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, divide, not_, where
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.methods.differences import typical_sizes, whole_jacobian
from nltgcr_torch.solvers.methods.trust_region import GOOD_GAIN, POOR_GAIN, limit_step
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.stopping import Patience

FIRST_RADIUS = 100  # times ‖x‖: the first step is Newton's, unless that is absurd
MAX_POOR_STEPS = 2  # in a row, after which the Jacobian is to blame
RECENT = 3  # residuals that a step is compared with; one would make it crawl along a valley
MAX_RISE = 1e3  # a step that raises the residual by more says nothing of the Jacobian here


class Powell(Method):
    """It begins at x0, unless a convergence check at a later point has just failed.

    Args:
        recent: How many of the last residuals a step is compared with.
        scaled: Begin at `point`, and measure each equation and unknown in its own scale.
    """

    name = "powell"
    patience = Patience(steps=40, factor=0.99)

    def __init__(
        self, solve: Solve, point: Point, recent: int = RECENT, scaled: bool = False
    ) -> None:
        problem = solve.problem
        if not scaled:
            check_has_failed = problem.working(solve.test.threshold) < math.inf
            point = problem.working_point(solve.start).replaced(check_has_failed, point)
        super().__init__(solve, point)

        self.row_weights: Tensor | None = None
        self.units: Tensor | None = None
        measured = self._measure_jacobian(each.full(point.x, True))
        size = each.norm(point.x)
        if scaled:
            self.units = typical_sizes(problem, point.x)
            terms = each.matvec(measured.abs(), self.units) + point.r.abs()
            self.row_weights = torch.where(terms > 0, 1 / terms, 0)
            measured = self._scaled(measured)
            size = each.full(point.x, 1.0)
        self.measured = measured
        self.is_measured_here = each.full(point.x, True)
        self.J = measured  # with Broyden's updates
        self.poor_steps = each.full(point.x, MAX_POOR_STEPS)

        self.r, self.merit = self._weighted(point)
        self.recent_merits = [self.merit] * recent
        self.radius = FIRST_RADIUS * where(size > 0, size, each.maximum(point.residual, 1.0))

    def _measure_jacobian(self, wanted: Each) -> Tensor:
        point = self.point
        J = whole_jacobian(self.problem, point.x, point.value, self.problem.system, wanted)
        return self._scaled(J)

    def _scaled(self, J: Tensor) -> Tensor:
        if self.row_weights is None or self.units is None:
            return J
        return J * self.row_weights.unsqueeze(-1) * self.units.unsqueeze(-2)

    def _weighted(self, point: Point) -> tuple[Tensor, Each]:
        """Return the residual in this method's scale, and its norm."""
        if self.row_weights is None:
            return point.r, point.merit
        r = point.r * self.row_weights
        return r, each.minimum(each.norm(r), math.inf)

    def step(self) -> Outcome:
        point = self.point
        r = self.r
        merit = self.merit
        renewed = self._renew_jacobian()

        newton = torch.linalg.solve_ex(self.J, r.unsqueeze(-1)).result.squeeze(-1)
        d = limit_step(newton, self.J, r, self.radius)
        length = each.norm(d)
        trial = self.problem.at(point.x + (d if self.units is None else d * self.units))
        new_r, new_merit = self._weighted(trial)
        predicted_r = r - each.matvec(self.J, d)

        predicted = divide(each.norm(predicted_r), merit)
        achieved = divide(new_merit, merit)
        gain = divide(1 - achieved * achieved, 1 - predicted * predicted)
        accepted = (new_merit < reduce(each.maximum, self.recent_merits)) & (length > 0)
        poor = not_(gain >= POOR_GAIN)
        self.poor_steps = where(poor, self.poor_steps + 1, 0)

        radius = where(gain >= GOOD_GAIN, each.maximum(2 * length, self.radius), self.radius)
        length_is_to_blame = renewed | (new_merit == math.inf)
        shorter = where(length_is_to_blame, length, each.minimum(2 * length, radius)) / 2
        self.radius = where(poor & not_(accepted), shorter, radius)

        self._broyden_update(d, length, predicted_r - new_r, usable=new_merit < MAX_RISE * merit)
        self._advance(accepted, trial, new_r, new_merit)

        stuck = each.maybe_any(renewed) and renewed & each.number((trial.x == point.x).all(-1))
        singular = stuck & (length == 0)
        if self.row_weights is None:
            return Outcome(divide(each.norm(new_r - r), length), stuck, singular)
        converged = accepted & (self.merit <= self.solve.test.rtol) & (self.merit < merit / 2)
        return Outcome(stuck=stuck, singular=singular, converged=converged, progress=self.merit)

    def _renew_jacobian(self) -> Each:
        """Go back to a measured Jacobian where steps have been poor, and return where that is."""
        renew = self.poor_steps >= MAX_POOR_STEPS
        if each.maybe_any(renew):
            wanted = renew & not_(self.is_measured_here)
            if each.any_(wanted):
                self.measured = where(wanted, self._measure_jacobian(wanted), self.measured)
            self.J = where(renew, self.measured, self.J)
            self.is_measured_here = self.is_measured_here | renew
            self.poor_steps = where(renew, 0, self.poor_steps)
        return renew

    def _broyden_update(self, d: Tensor, length: Each, error: Tensor, usable: Each) -> None:
        """J ← J + error dᵀ / dᵀd, where `error` is what J's prediction of the step has missed."""
        inverse_square = divide(1, length * length)
        usable = usable & each.is_finite(inverse_square)
        if each.maybe_any(usable):
            row = d * each.column(inverse_square)
            updated = torch.addcmul(self.J, error.unsqueeze(-1), row.unsqueeze(-2))
            self.J = where(usable, updated, self.J)

    def _advance(self, accepted: Each, trial: Point, new_r: Tensor, new_merit: Each) -> None:
        self.point = self.point.replaced(accepted, trial)
        self.is_measured_here = self.is_measured_here & not_(accepted)
        self.r = where(accepted, new_r, self.r)
        self.merit = where(accepted, new_merit, self.merit)
        shifted = [*self.recent_merits[1:], self.merit]
        pairs = zip(shifted, self.recent_merits, strict=True)
        self.recent_merits = [where(accepted, new, old) for new, old in pairs]
