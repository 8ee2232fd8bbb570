"""Small least-squares problems: a trust region on the whole Jacobian (Levenberg and Marquardt).

Each unknown is measured by the largest norm that its column has had, as in MINPACK. The Jacobian
is reduced to the Cholesky factor of JᵀJ, in float64, which a batch does far quicker than a QR.
"""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, no, ratio, where
from nltgcr_torch.solvers.fits import Fits, wide
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.methods.hook import GOOD, POOR, hook_step
from nltgcr_torch.solvers.methods.lbfgs import ARMIJO, FLAT
from nltgcr_torch.solvers.problem import Point

RIDGE = 1e-14  # on the unit diagonal of JᵀJ: keeps the factor defined where unknowns are redundant


class Marquardt(Method):
    """It has the Gauss-Newton step, so it judges arrival by that, and takes no probes."""

    name, patience, judges = "levenberg-marquardt", (30, 0.9), True
    problem: Fits

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        problem, rtol = self.problem, solve.goal.rtol
        self.loose = solve.goal.each_rtol
        self.tolerance = (
            (problem.eps**0.8 if problem.precise else rtol) if problem.exact else self.loose
        )
        self.gram = problem.own(problem.gram)
        self.widest = self.lengths = self.gram.diagonal(0, -2, -1).sqrt()
        self.reduce()
        size = each.norm(self.units() * wide(point.x))
        self.radius = where(size > 0, size, each.norm(self.z))

    def units(self) -> Tensor:
        return torch.where(self.widest > 0, self.widest, 1)

    def reduce(self) -> None:
        """Find R and z, so that the model's fall along d is (‖z‖² − ‖z − Rd‖²) / 2."""
        point, self.lengths = self.point, self.gram.diagonal(0, -2, -1).sqrt()
        self.widest, free = torch.fmax(self.widest, self.lengths), self.lengths > 0
        if self.problem.bounds is not None:
            free = free & ~self.problem.pressed(point)
        shrink = torch.where(free, 1 / self.lengths, 0)
        unit = self.gram * shrink.unsqueeze(-1) * shrink.unsqueeze(-2)
        unit.diagonal(0, -2, -1).fill_(1 + RIDGE * point.x.shape[-1])
        L = torch.linalg.cholesky_ex(unit).L
        self.pivots, self.free = L.diagonal(0, -2, -1).square(), free
        pull = (wide(point.r) * shrink).unsqueeze(-1)
        self.z = torch.linalg.solve_triangular(L, pull, upper=False).squeeze(-1)
        self.R = L.mT * torch.where(free, self.lengths / self.units(), 1).unsqueeze(-2)

    def step(self) -> Outcome:
        problem, point, units = self.problem, self.point, self.units()
        d, length = hook_step(self.R, self.z, self.radius)
        x = problem.inside(point.x + (d / units).to(point.x))
        residuals = problem.called(x)
        cost, taken = problem.cost(residuals), each.times(self.R, wide(x - point.x) * units)
        predicted = each.dot(taken, self.z) - each.dot(taken, taken) / 2
        fall, noise = point.merit - cost, FLAT * problem.eps * point.merit
        # Where the cost cannot show the fall, the model is trusted.
        unseen = (predicted <= noise) & (fall >= -noise)
        gain = where(unseen, 1.0, ratio(fall, predicted))
        accepted = (gain > ARMIJO) & (predicted > 0) & (cost < math.inf)
        longer = where(gain > (1 + GOOD) / 2, each.most(2 * length, self.radius), self.radius)
        self.radius = where(accepted & (gain > POOR), longer, length / where(accepted, 2, 4))

        offset, unmoved = each.norm(self.z), each.number((x == point.x).all(-1))
        if each.anyone(accepted):
            trial, gram = problem.linearised(x, residuals, cost, accepted)
            accepted = accepted & (trial.merit < math.inf)
            self.point, self.gram = point.unless(accepted, trial), where(accepted, gram, self.gram)
            problem.gram = problem.padded(self.gram, problem.gram)
            self.reduce()
        left = each.norm(self.z)
        stuck = unmoved | unseen & no(left < offset)
        close = self.within(left, self.tolerance) | stuck & self.within(left, math.sqrt(self.loose))
        blind = each.anyone(close) and close & (self.faded() | self.hidden(close))
        return Outcome(None, stuck, blind, close & no(blind), left)

    def hidden(self, close: Each) -> Each:
        """Whether residuals that are far smaller than the rest still move an unknown.

        JᵀJ loses them. A QR of the rows in order of size does not, if J has full rank at all.
        """
        problem, x = self.problem, self.point.x
        if not each.anyone(doubt := close & each.number(self.pivots.amin(-1) < RIDGE**0.5)):
            return doubt
        residuals = problem.called(x)
        if problem.loss is not None or residuals.shape[-1] < x.shape[-1]:
            return doubt & False
        sizes = torch.where(x == 0, 1 / self.units(), x.abs()) * self.free
        J = wide(problem.jacobian(x, residuals, doubt)) * sizes.unsqueeze(-2)
        rows = J.norm(dim=-1, keepdim=True)
        rank = torch.linalg.matrix_rank((J / rows).nan_to_num(0.0), rtol=math.sqrt(self.loose))
        both = torch.cat([J, wide(residuals).unsqueeze(-1)], -1)
        R = torch.linalg.qr(both.take_along_dim(rows.argsort(-2, descending=True), -2), "r").R
        n = x.shape[-1]
        d = torch.linalg.solve_triangular(R[..., :n, :n], R[..., :n, n:], upper=True).squeeze(-1)
        return doubt & each.number((rank == n) & ~(d.abs().amax(-1) <= math.sqrt(self.loose)))

    def faded(self) -> Each:
        """Whether an unknown has run off to where it has no effect, and the fit is not perfect.

        A column may also shrink with the residuals, as it does after a wild start.
        """
        problem = self.problem
        fall = each.root(ratio(self.point.merit, problem.own(self.solve.start.merit)))
        least = self.widest * each.column(self.loose * fall * (fall > problem.eps**0.5))
        free = True if problem.bounds is None else ~problem.pressed(self.point)
        return each.number(((self.lengths < least) & free).any(-1))

    def within(self, left: Each, tolerance: float) -> Each:
        """Whether the next step would remove at most this share of the residuals, or rounding."""
        point, problem = self.point, self.problem
        share = left <= tolerance * each.root(2 * point.merit)
        floor = left <= FLAT**0.5 * problem.eps * each.norm(self.lengths * wide(point.x))
        if not each.anyone(floor & no(share)):
            return share
        # The rounding of large residuals must not excuse an unknown that only small ones fix.
        d = torch.linalg.solve_triangular(self.R, self.z.unsqueeze(-1), upper=True).squeeze(-1)
        sizes = point.x.abs().maximum(problem.own(self.solve.goal.seen).clamp_max(1))
        return share | floor & each.number((d.abs() / self.units() <= self.loose * sizes).all(-1))
