"""What every solver returns."""

from dataclasses import dataclass
from enum import Enum
from typing import Any


class Status(Enum):
    """Why a solver stopped. `message` says so in words, with what to try."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STAGNATION = "stagnation"
    BREAKDOWN = "breakdown"
    NON_FINITE = "non_finite"

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.message


_MESSAGES = {
    Status.CONVERGED: "The true residual meets the tolerance.",
    Status.MAX_ITER: "The iteration limit was reached. Raise max_iter or max_m, or precondition.",
    Status.STAGNATION: (
        "The residual stopped falling. Raise max_m if the problem is not symmetric, use float64 or "
        "a looser tolerance if rounding is the limit, bring the equations to one scale, or try "
        "another x0; there may be no solution."
    ),
    Status.BREAKDOWN: (
        "No new direction changes the residual: the matrix or Jacobian is singular here. "
        "Check that a solution exists, regularise the problem, or try another x0."
    ),
    Status.NON_FINITE: "A NaN or an infinity appeared. Check the inputs, their scale and x0.",
}


@dataclass(frozen=True)
class Result:
    """The outcome of a solve.

    Attributes:
        x: the solution or, on failure, the best finite iterate. It is built like x0.
        status: why the solver stopped; for a batch, the first failure if there is one.
        iterations: steps that were tried, or directions that were added to the window.
        evaluations: calls of A, F, H or f, and Jacobian products.
        residuals: the residual's norm at the start and after each iteration. The first and the
            last are true norms, the last that of `x`; others may come from the recurrence. For a
            batch, each is the largest of any problem.
        fun: A(x), F(x), H(x), f(x) or the residuals, without a graph.
        statuses: that of each problem of a batch.
        method: the one that gave the answer; for a batch, the last that any problem needed.
        covariance: of the flattened unknowns, from `least_squares` with a whole Jacobian.
    """

    x: Any
    status: Status
    iterations: int
    evaluations: int
    residuals: list[float]
    fun: Any = None
    statuses: tuple[Status, ...] = ()
    method: str = ""
    covariance: Any = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
