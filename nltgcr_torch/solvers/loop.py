"""The one loop that drives every method, and the one place that declares success."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.problem import Point, Roots
from nltgcr_torch.solvers.result import Result, Status
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.stopping import Goal, Stall
from nltgcr_torch.window import Window

STATUSES = list(Status)
RUNNING, LOOK = -1, -2  # beside the indices of STATUSES


class Stop(Exception):
    """A single problem's iteration cannot go on from here."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Outcome(NamedTuple):
    """Of a step. `Method.point` is where it led."""

    slope: Each = None  # ‖ΔF‖ / ‖Δx‖ over the step that was tried
    stuck: Each = False  # no step can help any more
    singular: Each = False  # the same, as the Jacobian is singular
    arrived: Each = False  # by the method's own measure, which is finer than the residual's norm
    level: Each = None  # that measure, if stagnation is to be judged by it


class Method:
    """Holds a `point`, and a row of each of its tensors, windows and points for each problem."""

    name: ClassVar[str]
    patience: tuple[float, float]  # for `Stall`
    judges = False  # whether `arrived` is the default test itself, and no call for a look
    counts = False  # whether it reports its iterations itself

    def __init__(self, solve: "Solve", point: Point) -> None:
        self.solve, self.problem, self.point = solve, solve.problem, point

    def step(self) -> Outcome:
        raise NotImplementedError


Attempt = Callable[["Solve", Point], Method]


def narrowed(value: Any, keep: Tensor) -> Any:
    """Without the rows of finished problems."""
    if isinstance(value, Tensor):
        return value[keep]
    if isinstance(value, Window):
        return value.of_problems(keep)
    if isinstance(value, Method | Stall):
        vars(value).update({name: narrowed(part, keep) for name, part in vars(value).items()})
    elif isinstance(value, Point | list):
        parts = [narrowed(part, keep) for part in value]
        return Point(*parts) if isinstance(value, Point) else parts
    return value


class Solve:
    """For each problem: the best point whose true residual is known, and why it stopped."""

    def __init__(self, problem: Roots, settings: Settings, start: Point, reference: Each) -> None:
        self.problem, self.settings, self.start, self.best = problem, settings, start, start
        self.goal, self.batched = Goal(problem, settings, start, reference), settings.batched
        self.max_iter = settings.iterations(start.x.shape[-1])
        self.residuals, self.method = [each.worst(start.residual)], ""
        self.codes = self.code(
            Status.NON_FINITE, start.merit == math.inf, each.full(start.x, RUNNING)
        )
        exact = start.residual <= (settings.atol if self.goal.default else self.goal.tolerance)
        self.codes = self.code(Status.CONVERGED, exact & (start.merit < math.inf), self.codes)

    @staticmethod
    def code(status: Status, mask: Each, otherwise: Each) -> Each:
        return each.where(mask, STATUSES.index(status), otherwise)

    @property
    def left(self) -> int:
        """Iterations."""
        return self.max_iter + 1 - len(self.residuals)

    def iterated(self, x: Tensor, residual: Each) -> None:
        self.residuals.append(each.worst(residual))
        if self.settings.callback is not None:
            self.settings.callback(
                self.problem.unknowns.shaped(self.problem.padded(x, self.best.x))
            )

    def run(self, attempts: Sequence[Attempt]) -> None:
        """Each attempt gets the problems that those before it left unsolved."""
        self.method = getattr(attempts[0], "func", attempts[0]).name  # type: ignore[union-attr]
        for attempt in attempts:
            unsolved = (self.codes != STATUSES.index(Status.CONVERGED)) & (
                self.best.merit < math.inf
            )
            self.goal.bar, method = each.full(self.start.x, math.inf), None
            if self.left <= 0 or not each.anyone(unsolved):
                break
            before, self.codes = self.best, each.where(unsolved, RUNNING, self.codes)
            while each.anyone(self.codes == RUNNING):
                best = self.focus(self.codes == RUNNING)
                # One problem keeps its method's memory when a look fails. A batch starts afresh.
                method = attempt(self, best) if self.batched or method is None else method
                self.iterate(method, best)
                self.look(unsolved, method)
                unsolved = self.codes == RUNNING
            assert method is not None
            solved = self.codes == STATUSES.index(Status.CONVERGED)
            if each.anyone(self.best.merit < before.merit) or each.everyone(solved):
                self.method = method.name
        self.codes = self.code(Status.MAX_ITER, self.codes == RUNNING, self.codes)

    def focus(self, mask: Each) -> Point:
        """Work on these problems alone."""
        self.problem.rows = None if each.everyone(mask) else mask.nonzero().squeeze(1)
        return Point(*map(self.problem.own, self.best))

    def iterate(self, method: Method, best: Point) -> None:
        """Until every working problem has failed, or is worth a look."""
        problem, goal, count = self.problem, self.goal, 0
        stall = Stall(best.x, *method.patience)
        if method.counts:  # its steps are whole cycles, of which even the first must gain
            stall.after(method.point.residual)
        while self.left > 0:
            last, ended = method.point.residual, Status.STAGNATION
            try:
                outcome = method.step()
            except Stop as stop:
                outcome, ended = Outcome(stuck=True), stop.status
            point, count = method.point, count + 1
            if not method.counts:
                self.iterated(point.x, point.residual)
            if count & (count - 1) == 0:
                goal.note(point)
            sound, look = point.merit < math.inf, outcome.arrived
            if not (method.judges and goal.default):
                look = look & goal.default | goal.worth_a_look(point, outcome.slope, last)
            elif goal.atol:
                look = look | (point.residual <= goal.atol)
            look = look & sound
            best = best.unless(sound & (look | (point.merit <= best.merit)), point)
            level = point.residual if outcome.level is None else outcome.level
            stuck = stall.after(level, point.merit if problem.minimizing else None) | outcome.stuck
            done = look | stuck | outcome.singular
            if each.anyone(done):
                codes = self.code(ended, stuck & (self.left > 0), each.full(best.x, RUNNING))
                codes = each.where(look, LOOK, self.code(Status.BREAKDOWN, outcome.singular, codes))
                self.record(best, self.code(Status.NON_FINITE, done & each.no(sound), codes))
                if each.everyone(done):
                    return
                keep = (~done).nonzero().squeeze(1)
                method, stall, best = narrowed([method, stall, best], keep)
                problem.rows = keep if problem.rows is None else problem.rows[keep]
        self.record(best, each.full(best.x, RUNNING))

    def record(self, best: Point, codes: Each) -> None:
        if self.problem.rows is None:
            self.best, self.codes = best, codes
        else:
            self.best = Point(*map(self.problem.padded, best, self.best))
            self.codes = self.problem.padded(codes, self.codes)

    def look(self, worked: Each, method: Method) -> None:
        """Judge these problems. Rounding may be what stopped one that failed."""
        failed = self.codes == STATUSES.index(Status.NON_FINITE)
        point, codes = self.focus(worked), self.problem.own(self.codes)
        if method.judges and self.goal.default:
            solved = codes == LOOK
        elif each.everyone(self.problem.own(failed)):
            solved = each.full(point.x, False)
        else:
            solved = self.goal.examine(point, stalled=codes >= 0)
        codes = each.where(codes == LOOK, RUNNING, codes)
        codes = self.code(Status.MAX_ITER, (codes == RUNNING) & (self.left <= 0), codes)
        self.record(point, self.code(Status.CONVERGED, solved, codes))
        self.problem.rows = None

    def result(self) -> Result:
        problem, best = self.problem, self.best
        with transforms.outside():  # a transform's tensors have no list
            codes = transforms.plain(self.codes).tolist() if self.batched else [self.codes]
        statuses = tuple(STATUSES[int(code)] for code in codes)
        status = next((s for s in statuses if s is not Status.CONVERGED), Status.CONVERGED)
        residuals = [*self.residuals[:-1], each.worst(best.residual)]
        x, fun = problem.unknowns.shaped(best.x.clone()), problem.fun(best)
        counts = len(residuals) - 1, problem.evaluations
        return Result(x, status, *counts, residuals, fun, statuses, self.method)
