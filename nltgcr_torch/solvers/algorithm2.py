"""The loop of Algorithm 2, with its nonlinear and linearised updates and their safeguards."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.checks import require, require_fraction
from nltgcr_torch.solvers.descent import ARMIJO, BACKTRACKS, FLAT
from nltgcr_torch.solvers.differences import Jacobian
from nltgcr_torch.solvers.goal import Goal
from nltgcr_torch.solvers.krylov import Krylov, Stop
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.progress import norm
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings

AGREEMENT = 0.99  # cosine of the linear and true residuals above which the linear model is trusted
CRAWL = 0.5  # a cycle that keeps more of the residual than this calls for a whole Newton step
CHECK_EVERY = 10  # linearised updates between looks at the true residual
NEWTON_ETA = 1e-3  # the residual check that ends a cycle of update="linear", unless eta is given
FIRST_ETA = 0.02  # that of the first adaptive cycle, whose Jacobian is the farthest from the last
HOME_STRAIGHT = 100  # tolerances; closer than this, a restart costs more than it gains
STALL = 0.99  # linearised updates that keep this much of the residual between looks have stalled
SKEW = 0.01  # the asymmetry of two pairs that is more than the error of their differences
RECENT = 3  # residuals that an adaptive step is compared with, or it would crawl along a valley
PATIENCE = 50  # cycles in which the residual must fall by a hundredth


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


class Iterate:
    """A single problem's point, with its norms on the host."""

    def __init__(self, whole: Point) -> None:
        self.whole, self.x, self.r = whole, whole.x[0], whole.r[0]
        self.residual, self.merit = whole.residual.item(), whole.merit.item()


@dataclass
class Proposal:
    """A step from the current point."""

    d: Tensor
    r: Tensor  # the residual that the linear model predicts after it
    landing: Iterate | None = None  # the true values there, if they are known already


class Solve:
    """One problem. Each cycle proposes a step with the Jacobian of one point, and takes it."""

    def __init__(
        self, goal: Goal, start: Point, settings: Settings, strategy: Strategy, relative: bool
    ) -> None:
        self.goal, self.problem, self.progress = goal, goal.problem, goal.progress
        self.strategy, self.relative = strategy, relative
        self.point, self.tolerance = Iterate(start), goal.tolerance.item()
        self.krylov = Krylov(self.point.x, settings)
        self.krylov.skew, self.eps = SKEW, goal.eps
        self.length = 1.0  # the last step that the line search accepted
        self.bend = math.inf  # ‖true − linear residual‖ / ‖d‖², as last seen
        self.cycles = 0  # of linearised updates
        relaxed = strategy.update == "adaptive" and not self.problem.minimizing
        self.merits = deque([self.point.merit], RECENT if relaxed else 1)

    def at(self, x: Tensor) -> Iterate:
        return Iterate(self.problem.at(x[None]))

    def jacobian(self) -> Jacobian:
        return Jacobian(self.problem, self.point.whole, self.relative)

    def run(self) -> None:
        try:
            self.iterate()
        except Stop as stop:
            self.progress.fail(stop.status)

    def iterate(self) -> None:
        update, linear = self.strategy.update, self.strategy.update == "linear"
        mark, idle = self.point.merit, 0
        while self.progress.running():
            point = self.point
            fresh = not len(self.krylov.window) or linear and self.cycles > 0
            proposal = self.linearised_updates() if linear else self.nonlinear_update()
            landing = self.search(proposal)
            self.point = landing or point
            self.progress.iterated(self.point.x, self.point.residual)
            if self.point.merit == math.inf:
                raise Stop(Status.NON_FINITE)
            if landing is not None:
                self.goal.judge(landing.whole, point.whole)
                self.merits.append(landing.merit)
            elif fresh and (linear or update == "nonlinear"):
                raise Stop(Status.STAGNATION)
            else:
                self.krylov.restart()
            if update == "adaptive":
                crawling = self.point.residual > CRAWL * point.residual
                linear = self.agrees(proposal, self.point) or crawling
                fell = self.problem.minimizing or self.point.merit < STALL * mark
                mark, idle = (self.point.merit, 0) if fell else (mark, idle + 1)
                if idle > PATIENCE:
                    raise Stop(Status.STAGNATION)

    def agrees(self, step: Proposal, true: Iterate) -> bool:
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
        point, krylov, progress = self.point, self.krylov, self.progress
        adaptive, eta = self.strategy.update == "adaptive", self.strategy.eta
        if eta is None:  # later adaptive cycles go on for as long as the products are accurate
            eta = NEWTON_ETA if not adaptive else math.sqrt(self.eps) if self.cycles else FIRST_ETA
        target = max(eta * point.residual, self.tolerance if point.residual > self.tolerance else 0)
        jacobian = self.jacobian()
        step, residual, looked = (
            Proposal(torch.zeros_like(point.x), point.r),
            point.residual,
            math.inf,
        )
        if self.cycles or progress.iterations > 1:  # a lone first pair is worth continuing from
            krylov.restart()
        self.cycles += 1
        for count in range(1, progress.max_iter - progress.iterations + 1):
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
                progress.iterated(point.x + step.d, residual)
            step = Proposal(*krylov.step(step.d, step.r, residual))
            residual = norm(step.r)
            if residual <= target:
                break
            if count % CHECK_EVERY == 0:
                window = krylov.window
                if residual > STALL * looked and krylov.growing and len(window) >= krylov.widest:
                    break
                looked = residual
                if adaptive and self.in_doubt(step, residual):
                    step.landing = self.at(point.x + step.d)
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

    def search(self, proposal: Proposal) -> Iterate | None:
        """Backtrack from twice the last accepted length, at most 1, until the merit falls."""
        point, d, known = self.point, proposal.d, proposal.landing
        if not self.strategy.line_search:
            return known or self.at(point.x + d)
        if self.problem.minimizing:
            slope = -point.r.dot(d).item()
        else:
            slope = (point.r / point.residual).dot(proposal.r).item() - point.residual
        if slope > 0:
            d, slope, known = -d, -slope, None
        length = 1.0 if known else min(1.0, 2 * self.length)
        for _ in range(BACKTRACKS):
            trial, known = known or self.at(torch.add(point.x, d, alpha=length)), None
            if self.accepts(trial, d, length * slope, slope):
                self.length = length
                return trial
            if torch.equal(trial.x, point.x):
                break
            length /= 2
        self.length = 1.0
        return None

    def accepts(self, trial: Iterate, d: Tensor, predicted: float, slope: float) -> bool:
        change = trial.merit - self.point.merit
        gain = max(self.merits) - trial.merit
        if gain > 0 and gain >= -ARMIJO * predicted and trial.merit != self.point.merit:
            return True
        level = self.problem.minimizing and change <= FLAT * self.eps * abs(self.point.merit)
        return level and trial.residual < self.point.residual and -trial.r.dot(d).item() < -slope
