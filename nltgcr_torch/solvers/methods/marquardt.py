"""Least squares on the whole Jacobian, by Moré's form of the Levenberg-Marquardt method (1978).

The Jacobian is factored as QR, and JᵀJ is never formed. The trust region measures each unknown by
the largest norm that its column has had, so the steps do not depend on the unknowns' units. Bounds
are kept by an active set, as in the bounded-variable least squares of Stark and Parker (1995).
"""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, divide, not_, where
from nltgcr_torch.solvers.factorization import Model, column_norms, factor, restrict, wide
from nltgcr_torch.solvers.fit_problem import Fits, Linearization
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.methods.lbfgs import ARMIJO, FLAT
from nltgcr_torch.solvers.methods.trust_region import POOR_GAIN, limit_step
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.stopping import Patience

GROWING_GAIN = 0.75  # a step with a higher gain doubles the radius
EXACT_GAIN = 1e-3  # one that is this near to 1 shows a linear model, and raises it tenfold
TINY_START = 1e-3  # an x0 that is this small beside the residuals says nothing of the scale
ROUNDING = 4  # units in the last place of a residual


class Marquardt(Method):
    """It has the Gauss-Newton step, so it judges convergence by that.

    Attributes:
        model: The linear model at the point, among all unknowns.
        free_model: The same among those outside the active set.
        largest_columns: The largest norm that each column has had, which is Moré's D.
    """

    name = "levenberg-marquardt"
    patience = Patience(steps=30, factor=0.9)
    has_own_test = True
    problem: Fits

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        problem = self.problem
        self.loose_tolerance = solve.test.equation_rtol
        self.tolerance = problem.eps**0.8 if problem.will_be_differentiated else solve.test.rtol
        if not problem.has_exact_jacobian:
            self.tolerance = self.loose_tolerance

        self.linear = Linearization(*map(problem.working, problem.latest))
        self.largest_columns = torch.zeros_like(wide(point.x))
        self._factor()
        size = each.norm(self._units() * wide(point.x))
        reducible = each.norm(self.free_model.z)
        self.radius = where(size > TINY_START * reducible, size, reducible)

    def _units(self) -> Tensor:
        return torch.where(self.largest_columns > 0, self.largest_columns, 1)

    def _factor(self) -> None:
        problem = self.problem
        J, residuals = problem.loss.weighted(wide(self.linear.J), wide(self.linear.residuals))
        self.model, self.residual_scale = factor(J, residuals)
        self.columns = column_norms(self.model.R)
        self.largest_columns = torch.fmax(self.largest_columns, self.columns)
        self.free = ~problem.active_set(self.point)
        self.free_model, self.gauss_newton = restrict(self.model, self.free, problem.rank_tolerance)

    def step(self) -> Outcome:
        problem = self.problem
        point = self.point
        x = self._trial_point()
        residuals = problem.output(x)
        d = wide(x - point.x)
        length = each.norm(self._units() * d)

        change = each.matvec(self.model.R, d)
        predicted = each.dot(change, self.model.z) - each.dot(change, change) / 2
        fall, noise = self._fall(residuals, x - point.x)
        # Where the cost cannot show the fall, the model is trusted.
        invisible = (predicted <= noise) & (fall >= -noise)
        gain = where(invisible, 1.0, divide(fall, predicted))
        accepted = (gain > ARMIJO) & (predicted > 0) & each.is_finite(fall)
        self._update_radius(length, gain, accepted)

        reducible_before = each.norm(self.free_model.z)
        if each.any_(accepted):
            self._move(x, residuals, accepted)
        reducible = each.norm(self.free_model.z)

        unmoved = each.number((x == point.x).all(-1))
        stuck = unmoved | (invisible & not_(reducible < reducible_before))
        converged = self._is_within(reducible, self.tolerance) | (self.point.merit == 0)
        if each.maybe_any(stuck):
            nearly = self._is_within(reducible, math.sqrt(self.loose_tolerance))
            converged = converged | (stuck & nearly)
        rank_deficient: Each = False
        if each.any_(converged):
            rank_deficient = converged & (self._column_vanished() | self._ignores_small_rows())
        return Outcome(
            stuck=stuck,
            singular=rank_deficient,
            converged=converged & not_(rank_deficient),
            progress=reducible,
        )

    def _step_within_radius(self, model: Model, gauss_newton: Tensor) -> Tensor:
        units = self._units()
        scaled_R = model.R / units.unsqueeze(-2)
        return limit_step(gauss_newton * units, scaled_R, model.z, self.radius) / units

    def _trial_point(self) -> Tensor:
        """Return the minimum of the model within the trust region and the bounds, roughly.

        The step goes towards the minimum among the free unknowns, until one meets its bound. That
        one joins the active set, and the others go on.
        """
        start = self.point.x
        goal = self._step_within_radius(self.free_model, self.gauss_newton)
        if self.problem.bounds is None:
            return start + goal.to(start.dtype)

        lower, upper = self.problem.working_bounds()
        free = self.free
        d = torch.zeros_like(goal)
        on_bound = start
        for _ in range(start.shape[-1] + 1):
            direction = torch.where(free, goal - d, 0)
            bound = torch.where(direction < 0, lower, upper)
            room = torch.where(
                direction != 0, (wide(bound) - wide(start) - d) / direction, math.inf
            )
            fraction = room.amin(-1, keepdim=True).clamp(0, 1)
            d = d + fraction * direction
            blocked = (room <= fraction) & (fraction < 1)
            if not blocked.any():
                break
            on_bound = torch.where(blocked, bound, on_bound)
            free = free & ~blocked
            z = self.model.z - each.matvec(self.model.R, torch.where(free, 0, d))
            restricted = restrict(Model(self.model.R, z), free, self.problem.rank_tolerance)
            goal = self._step_within_radius(*restricted)
        return self.problem.clamp(torch.where(free, start + d.to(start.dtype), on_bound))

    def _fall(self, new_residuals: Tensor, step: Tensor) -> tuple[Each, Each]:
        """Return the fall of the cost over a step, and how much of that could be rounding.

        It is summed term by term, or one huge residual would drown the rest. A residual so large
        that its rounding hides its change is taken to have changed as the Jacobian says.
        """
        loss = self.problem.loss
        eps = self.problem.eps
        J = self.linear.J
        old = wide(self.linear.residuals)
        new = wide(new_residuals)
        linear_change = wide(each.matvec(J, step))
        derivative = loss.derivative(old)

        rounding = (ROUNDING * eps) * old.abs()
        hidden = torch.maximum((new - old).abs(), linear_change.abs()) <= rounding
        falls = torch.where(hidden, -derivative * linear_change, loss.terms(old) - loss.terms(new))
        terms = wide(each.matvec(J.abs(), self.point.x.abs()))
        errors = torch.add(FLAT / 2 * old.abs(), terms, alpha=ROUNDING).masked_fill_(hidden, 0)
        return each.number(falls.sum(-1)), eps * each.dot(errors, derivative.abs())

    def _update_radius(self, length: Each, gain: Each, accepted: Each) -> None:
        growth = where(abs(gain - 1) < EXACT_GAIN, 10.0, 2.0)
        grown = where(gain > GROWING_GAIN, each.maximum(growth * length, self.radius), self.radius)
        shrunk = where(accepted, length / 2, length / 4)
        self.radius = where(accepted & (gain > POOR_GAIN), grown, shrunk)

    def _move(self, x: Tensor, residuals: Tensor, accepted: Each) -> None:
        problem = self.problem
        trial, linear = problem.linearize(x, residuals, accepted)
        accepted = accepted & (trial.merit < math.inf)
        self.point = self.point.replaced(accepted, trial)
        pairs = zip(linear, self.linear, strict=True)
        self.linear = Linearization(*(where(accepted, new, old) for new, old in pairs))
        problem.remember(self.linear)
        self._factor()

    def _is_within(self, reducible: Each, tolerance: float) -> Each:
        """Return whether the next step would remove at most this fraction of the residuals.

        Where they are all rounding, it must leave each unknown nearly as it is instead.
        """
        problem = self.problem
        x = self.point.x
        is_small = reducible <= tolerance * self.residual_scale
        rounding = math.sqrt(FLAT) * problem.eps * each.norm(self.columns * wide(x))
        is_rounding = reducible <= rounding
        if not each.maybe_any(is_rounding & not_(is_small)):
            return is_small
        sizes = x.abs().maximum(problem.working(self.solve.test.largest_x).clamp_max(1))
        settled = each.number((self.gauss_newton.abs() <= self.loose_tolerance * sizes).all(-1))
        return is_small | (is_rounding & settled)

    def _column_vanished(self) -> Each:
        """Return whether an unknown has run off to where it has no effect, in an imperfect fit.

        A column may also shrink along with the residuals, as it does after a wild start.
        """
        problem = self.problem
        kept = each.sqrt(divide(self.point.merit, problem.working(self.solve.start.merit)))
        kept = where(kept > math.sqrt(problem.eps), kept, 0.0)
        smallest = self.largest_columns * each.column(self.loose_tolerance * kept)
        return each.number(((self.columns < smallest) & self.free).any(-1))

    def _ignores_small_rows(self) -> Each:
        """Return whether residuals that are far smaller than the rest would still move an unknown.

        Their directions look like rounding beside the large rows. With every row scaled to unit
        norm, such a Jacobian has full rank, and its step is not small.
        """
        x = self.point.x
        J = wide(self.linear.J)
        dropped = each.number((self.free_model.R == 0).all(-1).any(-1) & self.free.all(-1))
        if not each.any_(dropped) or J.shape[-2] < J.shape[-1]:
            return False
        sizes = torch.where(x == 0, 1 / self._units(), x.abs())
        J = J * sizes.unsqueeze(-2)
        row_norms = torch.linalg.vector_norm(J, dim=-1, keepdim=True)
        limit = math.sqrt(self.loose_tolerance)
        rank = torch.linalg.matrix_rank((J / row_norms).nan_to_num(0.0), rtol=limit)

        # Householder's QR keeps small rows if the rows are in order of size (Cox and Higham, 1998).
        n = x.shape[-1]
        augmented = torch.cat([J, wide(self.linear.residuals).unsqueeze(-1)], -1)
        order = row_norms.argsort(-2, descending=True)
        R = torch.linalg.qr(augmented.take_along_dim(order, -2), "r").R
        step = torch.linalg.solve_triangular(R[..., :n, :n], R[..., :n, n:], upper=True)
        return dropped & each.number((rank == n) & ~(step.abs().amax((-2, -1)) <= limit))
