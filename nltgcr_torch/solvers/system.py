"""A linear system on flat vectors, as the problem Ax − b = 0."""

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.problem import Point, Roots
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.solvers.unknowns import Tree, Unknowns


class System(Roots):
    """`A` and the preconditioner take the flat vectors of the whole batch, and return new ones."""

    name = "A"
    linear = True

    def __init__(
        self,
        A: Operator,
        unknowns: Unknowns,
        b: Tensor,
        x0: Tensor,
        preconditioner: Operator | None,
    ) -> None:
        self.A = A
        self.b = b
        self.preconditioner = preconditioner
        self.unknowns = unknowns
        # With b = 0, no relative tolerance would be within reach of another start.
        self.start = each.where(each.number(b.any(-1)), x0, torch.zeros_like(x0))
        self.eps = torch.finfo(b.dtype).eps
        self.rows = None
        self.evaluations = 0

    def _apply(self, operator: Operator, v: Tensor) -> Tensor:
        return operator(v) if self.rows is None else operator(self.to_whole_batch(v))[self.rows]

    def output(self, x: Tensor) -> Tensor:
        self.evaluations += 1
        return self._apply(self.A, x)

    def precondition(self, r: Tensor) -> Tensor:
        return r if self.preconditioner is None else self._apply(self.preconditioner, r)

    def system(self, x: Tensor, output: Tensor) -> Tensor:
        return output - self.working(self.b)

    def change(self, point: Point, shift: Tensor) -> Tensor:
        return self.output(shift)

    def fun(self, point: Point) -> Tree:
        return self.unknowns.shaped(point.value + self.b)
