"""Algorithm 2 of the paper, with its nonlinear and linearised updates and their safeguards."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.solvers.each import add_scaled, divide, norm
from nltgcr_torch.solvers.loop import Method, Outcome, Solve, Stop
from nltgcr_torch.solvers.methods.differences import JacobianProduct
from nltgcr_torch.solvers.methods.krylov import Krylov
from nltgcr_torch.solvers.methods.lbfgs import ARMIJO, BACKTRACKS, FLAT
from nltgcr_torch.solvers.methods.powell import RECENT
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.stopping import Patience, Stall
from nltgcr_torch.utils.checks import require, require_fraction

AGREEMENT = 0.99  # cosine of the linear and true residuals above which the linear model is trusted
SLOW_CYCLE = 0.5  # one that keeps more of the residual than this calls for a whole Newton step
CHECK_INTERVAL = 10  # linearised updates between evaluations of the true residual
NEWTON_ETA = 1e-3  # the residual check that ends a cycle of update="linear", unless eta is given
FIRST_ETA = 0.015  # that of the first adaptive cycle, whose Jacobian is the farthest from the last
NEARLY_DONE = 100  # tolerances; closer than this, a restart costs more than it gains
MAX_ASYMMETRY = 0.01  # of two pairs, which the error of their finite differences can explain


@dataclass(frozen=True)
class Strategy:
    """The keywords that only this method has."""

    update: str = "auto"
    eta: float | None = None
    line_search: bool = True

    def __post_init__(self) -> None:
        updates = ("auto", "adaptive", "nonlinear", "linear")
        require(self.update in updates, "update", self.update, f"one of {updates}")
        is_bool = isinstance(self.line_search, bool)
        require(is_bool, "line_search", self.line_search, "True or False")
        if self.eta is not None:
            require_fraction("eta", self.eta)


@dataclass
class Proposal:
    """A step from the current point."""

    d: Tensor
    r: Tensor  # the residual that the linear model predicts after it
    end: Point | None = None  # the true values there, if they are known already


class PaperMethod(Method):
    """One problem. Each cycle proposes a step with the Jacobian of one point, and takes it.

    Args:
        relative: Begin at x0 again, with differences that are relative to each unknown.
    """

    name = "nltgcr"
    steps_are_cycles = True

    def __init__(
        self, solve: Solve, point: Point, strategy: Strategy, relative: bool = False
    ) -> None:
        super().__init__(solve, solve.start if relative else point)
        self.strategy = strategy
        self.relative = relative
        self.is_adaptive = strategy.update in ("auto", "adaptive")
        self.patience = Patience(steps=50 if self.is_adaptive else math.inf, factor=0.99)
        self.krylov = Krylov(point.x, solve.options, max_asymmetry=MAX_ASYMMETRY)
        self.linearise_next = strategy.update == "linear"
        self.linear_cycles = 0
        self.last_length = 1.0  # that the line search accepted
        self.nonlinearity = math.inf  # ‖true − linear residual‖ / ‖d‖², as last seen
        is_monotone = self.problem.minimizing or not self.is_adaptive
        self.recent_merits = deque([self.point.merit], maxlen=1 if is_monotone else RECENT)

    def step(self) -> Outcome:
        point = self.point
        linearised = self.linearise_next
        self.target = self.solve.test.target()
        window_is_fresh = not len(self.krylov.window) or (linearised and self.linear_cycles > 0)
        proposal = self._linearised_updates() if linearised else self._nonlinear_update()

        end = self._line_search(proposal)
        self.point = end or point
        self.solve.count_iteration(self.point.x, self.point.residual)
        if self.point.merit == math.inf:
            raise Stop(Status.NON_FINITE)
        if end is not None:
            self.recent_merits.append(end.merit)
        elif window_is_fresh and (linearised or self.strategy.update == "nonlinear"):
            raise Stop(Status.STAGNATION)
        else:
            self.krylov.restart()

        if self.is_adaptive:
            is_slow = self.point.residual > SLOW_CYCLE * point.residual
            self.linearise_next = self._model_agrees(proposal, self.point) or is_slow
        if end is None:
            return Outcome(slope=divide(norm(proposal.r - point.r), norm(proposal.d)))
        return Outcome(slope=divide(norm(end.r - point.r), norm(end.x - point.x)))

    def _nonlinear_update(self) -> Proposal:
        """Algorithm 2 as printed: one new pair, from the Jacobian at the current point."""
        point = self.point
        krylov = self.krylov
        p = krylov.direction(point.r)  # lines 8 and 9
        v = self._jacobian()(p)  # line 11
        if self._curves_downwards(p, v):
            return self._gradient_step(p, v)
        krylov.add(p, v, stale=True)  # lines 12 to 17
        d, r = krylov.step(torch.zeros_like(p), point.r, point.residual)  # lines 6 and 7

        if krylov.stalled and self.strategy.update == "nonlinear":
            p = krylov.direction(r)  # the step was void, so the Jacobian is still this point's
            krylov.add(p, self._jacobian()(p), stale=True)
            d, r = krylov.step(d, r, point.residual)
        eta = self.strategy.eta
        if eta is not None and norm(r) > eta * point.residual:
            krylov.restart()
        return Proposal(d, r)

    def _linearised_updates(self) -> Proposal:
        """TGCR on J d = r with J held fixed: an inexact Newton step."""
        point = self.point
        krylov = self.krylov
        solve = self.solve
        target = self._eta() * point.residual
        if point.residual > self.target:
            target = max(target, self.target)
        continues_first_pair = self.linear_cycles == 0 and len(solve.residuals) <= 2
        if not continues_first_pair:
            krylov.restart()
        self.linear_cycles += 1

        jacobian = self._jacobian()
        proposal = Proposal(torch.zeros_like(point.x), point.r)
        residual = point.residual
        stall = Stall(point.x, Patience(steps=1, factor=0.99))  # from one check to the next
        for count in range(1, solve.iterations_left + 1):
            is_first = count == 1
            p = krylov.direction(proposal.r)
            v = jacobian(p)
            if self._curves_downwards(p, v):
                downhill = self._gradient_step(p, v)
                return downhill if is_first else proposal
            try:
                krylov.add(p, v, stale=is_first)
            except Stop:
                if is_first:
                    raise
                return proposal
            if not is_first:  # the caller counts the last iteration, after the line search
                solve.count_iteration(point.x + proposal.d, residual)
            proposal = Proposal(*krylov.step(proposal.d, proposal.r, residual))
            residual = norm(proposal.r)
            if residual <= target:
                break
            if count % CHECK_INTERVAL == 0 and self._should_end_cycle(proposal, residual, stall):
                break
        return proposal

    def _eta(self) -> float:
        """Return the fraction of the residual that a linearised cycle may leave."""
        if self.strategy.eta is not None:
            return self.strategy.eta
        if not self.is_adaptive:
            return NEWTON_ETA
        # Later adaptive cycles go on for as long as the products are accurate.
        return math.sqrt(self.problem.eps) if self.linear_cycles else FIRST_ETA

    def _should_end_cycle(self, proposal: Proposal, residual: float, stall: Stall) -> bool:
        """Return whether a full window has stalled, or the linear model has ceased to hold."""
        krylov = self.krylov
        window_is_full = krylov.may_grow and len(krylov.window) >= krylov.max_pairs
        if stall.update(residual) and window_is_full:
            return True
        length = norm(proposal.d)
        expected_error = self.nonlinearity * length * length
        surely_agrees = expected_error < math.sqrt(1 - AGREEMENT**2) * residual
        if not self.is_adaptive or surely_agrees or residual <= NEARLY_DONE * self.target:
            return False
        proposal.end = self.problem.at(self.point.x + proposal.d)
        return not self._model_agrees(proposal, proposal.end)

    def _model_agrees(self, proposal: Proposal, true: Point) -> bool:
        """Return whether the linear and the true residual point the same way."""
        length = norm(proposal.d)
        self.nonlinearity = norm(true.r - proposal.r) / length / length if length else math.inf
        unit = true.r / (true.residual or 1)
        return unit.dot(proposal.r).item() >= AGREEMENT * norm(proposal.r)

    def _jacobian(self) -> JacobianProduct:
        return JacobianProduct(self.problem, self.point, self.relative)

    def _curves_downwards(self, p: Tensor, v: Tensor) -> bool:
        """Return whether a function that is being minimised has no minimum along p."""
        return self.problem.minimizing and p.dot(v).item() <= 0

    def _gradient_step(self, p: Tensor, v: Tensor) -> Proposal:
        """Restart the window, and return a step downhill that suits the curvature's magnitude."""
        self.krylov.restart()
        r = self.point.r
        step_size = (1 + norm(self.point.x)) / self.point.residual
        curvature = norm(v) / norm(p)
        if curvature > 0:
            step_size = min(1 / curvature, step_size)
        return Proposal(r * step_size, -r)

    def _line_search(self, proposal: Proposal) -> Point | None:
        """Backtrack from twice the last accepted length, at most 1, until the merit falls."""
        point = self.point
        d = proposal.d
        trial = proposal.end
        if not self.strategy.line_search:
            return trial or self.problem.at(point.x + d)

        if self.problem.minimizing:
            slope = -point.r.dot(d).item()
        else:
            slope = (point.r / point.residual).dot(proposal.r).item() - point.residual
        if slope > 0:
            d = -d
            slope = -slope
            trial = None
        length = 1.0 if trial else min(1.0, 2 * self.last_length)
        for _ in range(BACKTRACKS):
            trial = trial or self.problem.at(add_scaled(point.x, length, d))
            if self._is_acceptable(trial, d, length, slope):
                self.last_length = length
                return trial
            if torch.equal(trial.x, point.x):
                break
            trial = None
            length /= 2
        self.last_length = 1.0
        return None

    def _is_acceptable(self, trial: Point, d: Tensor, length: float, slope: float) -> bool:
        """Armijo's test. Where rounding hides the fall of f, a smaller gradient will do."""
        point = self.point
        fall = max(self.recent_merits) - trial.merit
        if fall > 0 and fall >= -ARMIJO * (length * slope) and trial.merit != point.merit:
            return True
        is_flat = trial.merit - point.merit <= FLAT * self.problem.eps * abs(point.merit)
        if not (self.problem.minimizing and is_flat and trial.residual < point.residual):
            return False
        return -trial.r.dot(d).item() < -slope
