"""The one loop that drives every method, and the one place that declares success.

A solver tries one or more methods in turn. A method iterates until it fails, or until its iterate
is a *candidate*: one that is worth the convergence check of `stopping.py`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nltgcr_torch.core.window import Window
from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.options import Options
from nltgcr_torch.solvers.problem import Point, Roots
from nltgcr_torch.solvers.result import Result, Status
from nltgcr_torch.solvers.stopping import Patience, Stall, StoppingTest

# A batch keeps each problem's status as a number: its place in `Status`, or one of these three.
STATUSES = list(Status)
RUNNING = -1
CANDIDATE = -2
BLOCKED = -3  # stuck before a NaN; it becomes NON_FINITE unless the check finds a solution


def code_of(status: Status) -> int:
    return STATUSES.index(status)


class Stop(Exception):
    """A single problem's iteration cannot go on from here."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass
class Outcome:
    """What a method reports of one step. `Method.point` is where the step led."""

    slope: Each = None  # ‖ΔF‖ / ‖Δx‖ over the step that was tried
    stuck: Each = False  # no step can help any more
    singular: Each = False  # the same, because the Jacobian is singular
    blocked: Each = False  # if it gets stuck now, NaNs or infinities in its way are the cause
    converged: Each = False  # by the method's own measure, which is finer than the residual's norm
    progress: Each = None  # that measure, if stagnation is to be judged by it


class Method:
    """An iteration. Each tensor, window or point that it holds has a row for each problem."""

    name: ClassVar[str]
    patience: Patience
    has_own_test = False  # if so, `Outcome.converged` replaces the default convergence check
    steps_are_cycles = False  # if so, it reports the iterations inside each step itself

    def __init__(self, solve: "Solve", point: Point) -> None:
        self.solve = solve
        self.problem = solve.problem
        self.point = point

    def step(self) -> Outcome:
        raise NotImplementedError


MethodFactory = Callable[["Solve", Point], Method]


def keep_rows(value: Any, rows: Tensor) -> Any:
    """Return the value without the finished problems of a batch. An object is changed in place."""
    if isinstance(value, Tensor):
        return value[rows]
    if isinstance(value, Window):
        return value.of_problems(rows)
    if isinstance(value, list):
        return [keep_rows(part, rows) for part in value]
    if isinstance(value, tuple) and hasattr(value, "_fields"):  # such as a `Point`
        return type(value)(*(keep_rows(part, rows) for part in value))
    if isinstance(value, Method | Stall):
        for name, attribute in list(vars(value).items()):
            setattr(value, name, keep_rows(attribute, rows))
    return value


class Solve:
    """For each problem: the best point whose true residual is known, and why it stopped."""

    def __init__(self, problem: Roots, options: Options, start: Point, reference: Each) -> None:
        """`reference` is the norm that `rtol` multiplies."""
        self.problem = problem
        self.options = options
        self.start = start
        self.best = start
        self.test = StoppingTest(problem, options, start, reference)
        self.max_iter = options.max_iter_for(start.x.shape[-1])
        self.residuals = [each.largest(start.residual)]
        self.method_name = ""

        tolerance = options.atol if self.test.is_default else self.test.tolerance
        solved = start.residual <= tolerance
        codes = each.where(solved, code_of(Status.CONVERGED), each.full(start.x, RUNNING))
        self.codes = each.where(start.merit < math.inf, codes, code_of(Status.NON_FINITE))

    @property
    def iterations_left(self) -> int:
        return self.max_iter + 1 - len(self.residuals)

    @property
    def converged(self) -> Each:
        return self.codes == code_of(Status.CONVERGED)

    def count_iteration(self, x: Tensor, residual: Each) -> None:
        """Record an iterate of the problems under work, and show it to the user's callback."""
        self.residuals.append(each.largest(residual))
        if self.options.callback is not None:
            whole = self.problem.to_whole_batch(x, self.best.x)
            self.options.callback(self.problem.unknowns.shaped(whole))

    def run(self, methods: Sequence[MethodFactory]) -> None:
        """Give each method in turn the problems that those before it left unsolved."""
        first: Any = getattr(methods[0], "func", methods[0])
        self.method_name = first.name
        for make_method in methods:
            unsolved = each.not_(self.converged) & (self.best.merit < math.inf)
            self.test.forget_failed_checks()
            if self.iterations_left <= 0 or not each.any_(unsolved):
                break
            self.codes = each.where(unsolved, RUNNING, self.codes)
            self._run_method(make_method)
        self.codes = each.where(self.codes == RUNNING, code_of(Status.MAX_ITER), self.codes)

    def _run_method(self, make_method: MethodFactory) -> None:
        merit_before = self.best.merit
        method = None
        while each.any_(self.codes == RUNNING):
            running = self.codes == RUNNING
            best = self._focus(running)
            # One problem keeps its method's memory when a check fails. A batch starts afresh.
            if method is None or self.options.batched:
                method = make_method(self, best)
            self._iterate(method, best)
            self._check(running, method)
        helped = each.any_(self.best.merit < merit_before) or each.all_(self.converged)
        if method is not None and helped:
            self.method_name = method.name

    def _focus(self, mask: Each) -> Point:
        """Work on these problems alone, and return their best points."""
        self.problem.rows = None if each.all_(mask) else mask.nonzero().squeeze(1)
        return self.problem.working_point(self.best)

    def _iterate(self, method: Method, best: Point) -> None:
        """Step until every problem under work has failed or is a candidate."""
        problem = self.problem
        stall = Stall(best.x, method.patience)
        if method.steps_are_cycles:  # even the first must then make progress
            stall.update(method.point.residual)
        steps = 0
        while self.iterations_left > 0:
            last_residual = method.point.residual
            failure = Status.STAGNATION
            try:
                outcome = method.step()
            except Stop as stop:
                outcome = Outcome(stuck=True)
                failure = stop.status
            point = method.point
            steps += 1
            if not method.steps_are_cycles:
                self.count_iteration(point.x, point.residual)
            if steps.bit_count() == 1:  # at powers of two, so that it costs little
                self.test.observe(point)

            finite = point.merit < math.inf
            candidate = finite & self._is_candidate(method, outcome, last_residual)
            best = best.replaced(finite & (candidate | (point.merit <= best.merit)), point)
            progress = point.residual if outcome.progress is None else outcome.progress
            stalled = stall.update(progress, point.merit if problem.minimizing else None)
            stuck = stalled | outcome.stuck
            done = candidate | stuck | outcome.singular
            if not each.any_(done):
                continue

            codes = each.full(best.x, RUNNING)
            has_failed = stuck & (self.iterations_left > 0)
            codes = each.where(has_failed, code_of(failure), codes)
            codes = each.where(has_failed & outcome.blocked, BLOCKED, codes)
            codes = each.where(outcome.singular, code_of(Status.BREAKDOWN), codes)
            codes = each.where(candidate, CANDIDATE, codes)
            codes = each.where(done & each.not_(finite), code_of(Status.NON_FINITE), codes)
            self._record(best, codes)
            if each.all_(done):
                return
            kept = (~done).nonzero().squeeze(1)
            method, stall, best = keep_rows([method, stall, best], kept)
            problem.rows = kept if problem.rows is None else problem.rows[kept]
        self._record(best, each.full(best.x, RUNNING))

    def _is_candidate(self, method: Method, outcome: Outcome, last_residual: Each) -> Each:
        test = self.test
        if method.has_own_test and test.is_default:
            under_atol = (method.point.residual <= test.atol) & (test.atol > 0)
            return outcome.converged | under_atol
        by_norm = test.is_candidate(method.point, outcome.slope, last_residual)
        return by_norm | outcome.converged if test.is_default else by_norm

    def _record(self, best: Point, codes: Each) -> None:
        """Store the best points and the codes of the problems under work."""
        if self.problem.rows is None:
            self.best = best
            self.codes = codes
        else:
            self.best = Point(*map(self.problem.to_whole_batch, best, self.best))
            self.codes = self.problem.to_whole_batch(codes, self.codes)

    def _check(self, worked_on: Each, method: Method) -> None:
        """Judge these problems. Even one that failed may have been stopped only by rounding."""
        point = self._focus(worked_on)
        codes = self.problem.working(self.codes)
        if method.has_own_test and self.test.is_default:
            solved = codes == CANDIDATE
        elif each.all_(codes == code_of(Status.NON_FINITE)):
            solved = each.full(point.x, False)
        else:
            has_failed = (codes >= 0) | (codes == BLOCKED)
            solved = self.test.is_solved(point, stalled=has_failed)
        codes = each.where(codes == CANDIDATE, RUNNING, codes)
        codes = each.where(codes == BLOCKED, code_of(Status.NON_FINITE), codes)
        out_of_iterations = (codes == RUNNING) & (self.iterations_left <= 0)
        codes = each.where(out_of_iterations, code_of(Status.MAX_ITER), codes)
        self._record(point, each.where(solved, code_of(Status.CONVERGED), codes))
        self.problem.rows = None

    def result(self) -> Result:
        """Return what the user gets, without a derivative."""
        residuals = [*self.residuals[:-1], each.largest(self.best.residual)]
        codes = [self.codes]
        if self.options.batched:
            with transforms.outside():  # a transform's tensors have no list
                codes = transforms.plain(self.codes).tolist()
                residuals = torch.stack([transforms.plain(norm) for norm in residuals]).tolist()
        statuses = tuple(STATUSES[int(code)] for code in codes)
        failures = (status for status in statuses if status is not Status.CONVERGED)
        fun = self.problem.fun(self.best)
        return Result(
            x=self.problem.unknowns.shaped(self.best.x.clone()),
            status=next(failures, Status.CONVERGED),
            iterations=len(residuals) - 1,
            evaluations=self.problem.evaluations,
            residuals=residuals,
            fun=fun,
            statuses=statuses,
            method=self.method_name,
        )
