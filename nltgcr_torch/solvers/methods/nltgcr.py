"""Algorithm 2, with its nonlinear and linearised updates and their safeguards."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.checks import require, require_fraction
from nltgcr_torch.solvers.each import norm, ratio, shifted
from nltgcr_torch.solvers.loop import Method, Outcome, Solve, Stop
from nltgcr_torch.solvers.methods.differences import Jacobian
from nltgcr_torch.solvers.methods.krylov import Krylov
from nltgcr_torch.solvers.methods.lbfgs import ARMIJO, BACKTRACKS, FLAT
from nltgcr_torch.solvers.methods.powell import RECENT
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.stopping import Stall

AGREEMENT = 0.99  # cosine of the linear and true residuals above which the linear model is trusted
CRAWL = 0.5  # a cycle that keeps more of the residual than this calls for a whole Newton step
CHECK_EVERY = 10  # linearised updates between looks at the true residual
NEWTON_ETA = 1e-3  # the residual check that ends a cycle of update="linear", unless eta is given
FIRST_ETA = 0.015  # that of the first adaptive cycle, whose Jacobian is the farthest from the last
HOME_STRAIGHT = 100  # tolerances; closer than this, a restart costs more than it gains
SKEW = 0.01  # the asymmetry of two pairs that is more than the error of their differences


@dataclass(frozen=True)
class Strategy:
    update: str
    eta: float | None
    line_search: bool

    def __post_init__(self) -> None:
        updates = ("auto", "adaptive", "nonlinear", "linear")
        require(self.update in updates, "update", self.update, f"one of {updates}")
        require(
            isinstance(self.line_search, bool), "line_search", self.line_search, "True or False"
        )
        if self.eta is not None:
            require_fraction("eta", self.eta)


@dataclass
class Proposal:
    """A step from the current point."""

    d: Tensor
    r: Tensor  # the residual that the linear model predicts after it
    landing: Point | None = None  # the true values there, if they are known already


class NLTGCR(Method):
    """One problem. Each cycle proposes a step with the Jacobian of one point, and takes it.

    Args:
        relative: begin at x0 again, with differences that are relative to each unknown.
    """

    name, counts = "nltgcr", True

    def __init__(
        self, solve: Solve, point: Point, strategy: Strategy, relative: bool = False
    ) -> None:
        super().__init__(solve, solve.start if relative else point)
        self.strategy, self.relative, self.eps = strategy, relative, self.problem.eps
        self.krylov = Krylov(point.x, solve.settings)
        self.krylov.skew, self.linear = SKEW, strategy.update == "linear"
        self.length = 1.0  # the last step that the line search accepted
        self.bend = math.inf  # ‖true − linear residual‖ / ‖d‖², as last seen
        self.cycles = 0  # of linearised updates
        adaptive = strategy.update == "adaptive"
        self.patience = 50 if adaptive else math.inf, 0.99
        self.merits = deque(
            [self.point.merit], RECENT if adaptive and not self.problem.minimizing else 1
        )

    def jacobian(self) -> Jacobian:
        return Jacobian(self.problem, self.point, self.relative)

    def step(self) -> Outcome:
        point, linear, update = self.point, self.linear, self.strategy.update
        self.tolerance = self.solve.goal.target()
        fresh = not len(self.krylov.window) or linear and self.cycles > 0
        proposal = self.linearised_updates() if linear else self.nonlinear_update()
        landing = self.search(proposal)
        self.point = landing or point
        self.solve.iterated(self.point.x, self.point.residual)
        if self.point.merit == math.inf:
            raise Stop(Status.NON_FINITE)
        if landing is not None:
            self.merits.append(landing.merit)
        elif fresh and (linear or update == "nonlinear"):
            raise Stop(Status.STAGNATION)
        else:
            self.krylov.restart()
        if update == "adaptive":
            crawling = self.point.residual > CRAWL * point.residual
            self.linear = self.agrees(proposal, self.point) or crawling
        if landing is None:
            return Outcome(ratio(norm(proposal.r - point.r), norm(proposal.d)))
        return Outcome(ratio(norm(landing.r - point.r), norm(landing.x - point.x)))

    def agrees(self, step: Proposal, true: Point) -> bool:
        """Whether the linear and the true residual point the same way."""
        length = norm(step.d)
        self.bend = norm(true.r - step.r) / length / length if length else math.inf
        return (true.r / (true.residual or 1)).dot(step.r).item() >= AGREEMENT * norm(step.r)

    def in_doubt(self, step: Proposal, residual: float) -> bool:
        """Whether the nonlinearity seen so far could have parted the two residuals by now."""
        length = norm(step.d)
        safe = self.bend * length * length < math.sqrt(1 - AGREEMENT**2) * residual
        return not safe and residual > HOME_STRAIGHT * self.tolerance

    def nonlinear_update(self) -> Proposal:
        """Algorithm 2 as printed: one new pair, from the Jacobian at the current point."""
        point, krylov, eta = self.point, self.krylov, self.strategy.eta
        p = krylov.direction(point.r)
        v = self.jacobian()(p)
        if (downhill := self.without_curvature(p, v)) is not None:
            return downhill
        krylov.add(p, v, stale=True)
        d, r = krylov.step(torch.zeros_like(p), point.r, point.residual)
        if krylov.stalled and self.strategy.update == "nonlinear":
            p = krylov.direction(r)  # the step was void, so the Jacobian is still this point's
            krylov.add(p, self.jacobian()(p), stale=True)
            d, r = krylov.step(d, r, point.residual)
        if eta is not None and norm(r) > eta * point.residual:
            krylov.restart()
        return Proposal(d, r)

    def linearised_updates(self) -> Proposal:
        """TGCR on J d = r with J held fixed: an inexact Newton step."""
        point, krylov, solve = self.point, self.krylov, self.solve
        adaptive, eta = self.strategy.update == "adaptive", self.strategy.eta
        if eta is None:  # later adaptive cycles go on for as long as the products are accurate
            eta = NEWTON_ETA if not adaptive else math.sqrt(self.eps) if self.cycles else FIRST_ETA
        target = max(eta * point.residual, self.tolerance if point.residual > self.tolerance else 0)
        jacobian = self.jacobian()
        step, residual = Proposal(torch.zeros_like(point.x), point.r), point.residual
        stall = Stall(point.x, 1, 0.99)  # between looks
        if self.cycles or len(solve.residuals) > 2:  # a lone first pair is worth continuing from
            krylov.restart()
        self.cycles += 1
        for count in range(1, solve.left + 1):
            p = krylov.direction(step.r)
            v = jacobian(p)
            if (downhill := self.without_curvature(p, v)) is not None:
                return downhill if count == 1 else step
            try:
                krylov.add(p, v, stale=count == 1)
            except Stop:
                if count == 1:
                    raise
                return step
            if count > 1:  # the caller records the last iteration, after the line search
                solve.iterated(point.x + step.d, residual)
            step = Proposal(*krylov.step(step.d, step.r, residual))
            residual = norm(step.r)
            if residual <= target:
                break
            if count % CHECK_EVERY == 0:
                window = krylov.window
                if stall.after(residual) and krylov.growing and len(window) >= krylov.widest:
                    break
                if adaptive and self.in_doubt(step, residual):
                    step.landing = self.problem.at(point.x + step.d)
                    if not self.agrees(step, step.landing):
                        break
        return step

    def without_curvature(self, p: Tensor, v: Tensor) -> Proposal | None:
        """When minimising, a step downhill along p if f does not curve upwards along it."""
        if not self.problem.minimizing or not p.dot(v).item() <= 0:
            return None
        self.krylov.restart()
        r, bend = self.point.r, norm(v) / norm(p)
        reach = (1 + norm(self.point.x)) / self.point.residual
        return Proposal(r * (min(1 / bend, reach) if bend else reach), -r)

    def search(self, proposal: Proposal) -> Point | None:
        """Backtrack from twice the last accepted length, at most 1, until the merit falls."""
        point, d, known = self.point, proposal.d, proposal.landing
        if not self.strategy.line_search:
            return known or self.problem.at(point.x + d)
        if self.problem.minimizing:
            slope = -point.r.dot(d).item()
        else:
            slope = (point.r / point.residual).dot(proposal.r).item() - point.residual
        if slope > 0:
            d, slope, known = -d, -slope, None
        length = 1.0 if known else min(1.0, 2 * self.length)
        for _ in range(BACKTRACKS):
            trial, known = known or self.problem.at(shifted(point.x, length, d)), None
            if self.accepts(trial, d, length * slope, slope):
                self.length = length
                return trial
            if torch.equal(trial.x, point.x):
                break
            length /= 2
        self.length = 1.0
        return None

    def accepts(self, trial: Point, d: Tensor, predicted: float, slope: float) -> bool:
        change = trial.merit - self.point.merit
        gain = max(self.merits) - trial.merit
        if gain > 0 and gain >= -ARMIJO * predicted and trial.merit != self.point.merit:
            return True
        level = self.problem.minimizing and change <= FLAT * self.eps * abs(self.point.merit)
        return level and trial.residual < self.point.residual and -trial.r.dot(d).item() < -slope
