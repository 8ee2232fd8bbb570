"""The user's function as a system F(x) = 0 on flat vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.checks import require
from nltgcr_torch.closure.exact import PlainMeanSquare, graph
from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

Function = Callable[[Tree], Tree]
Product = str | Callable[[Tree, Tree], Tree]


class Point(NamedTuple):
    x: Tensor
    value: Tensor  # F(x)
    r: Tensor  # −F(x), less what pushes against a bound
    residual: Each  # ‖r‖
    merit: Each  # what a search lowers: ‖r‖, or f when minimising; infinite for a NaN

    def unless(self, mask: Each, other: "Point") -> "Point":
        if not each.anyone(mask) or each.everyone(mask):
            return other if each.anyone(mask) else self
        return Point(*(each.where(mask, new, old) for old, new in zip(self, other, strict=True)))


class Roots:
    """F(x) = 0.

    Attributes:
        rows: the problems of a batch that are still worked on, or None for all. `evaluate`, `at`
            and the products take and give those alone; the function sees the whole batch.
        tracked: whether the function uses tensors that require gradients.
    """

    name = "F"
    minimizing = linear = False
    bounds: tuple[Tensor, Tensor] | None = None

    def __init__(self, function: Function, unknowns: Unknowns, x0: Tree, jvp: Product) -> None:
        require(callable(function), self.name, function, "a function of a tensor")
        known = callable(jvp) or jvp in ("finite-difference", "forward")
        require(known, "jvp", jvp, "'finite-difference', 'forward' or a function of (x, v)")
        self.function, self.jvp, self.unknowns = function, jvp, unknowns
        self.start = self.whole = unknowns.flat(x0, "x0").detach().clone()
        transforms.plain(self.start, "x0")
        self.eps = torch.finfo(self.start.dtype).eps
        self.rows: Tensor | None = None
        self.evaluations, self.tracked = 0, False

    def own(self, values: Each) -> Each:
        """The working problems' part of something that every problem has."""
        return values if self.rows is None else values[self.rows]

    def padded(self, x: Tensor, filler: Tensor | None = None) -> Tensor:
        """A new tensor for the whole batch. The finished problems stand still."""
        if self.rows is None:
            return x.clone()
        filler = x.new_zeros(len(self.whole), *x.shape[1:]) if filler is None else filler
        return filler.index_copy(0, self.rows, x)

    def call(self, x: Tensor) -> Tensor:
        """The user's function, on the flat vectors of the whole batch. It may overwrite x."""
        return self.unknowns.flat(self.function(self.unknowns.shaped(x)), f"{self.name}(x)")

    def called(self, x: Tensor) -> Tensor:
        """The same for the working problems, counted, without a graph, and in memory of its own."""
        self.evaluations += 1
        value = self.call(self.padded(x, self.whole))
        if self.evaluations == 1:
            self.tracked = transforms.plain(value, f"{self.name}(x)").requires_grad
        self.tracked = self.tracked or value.requires_grad
        return value.detach().clone() if self.rows is None else value.detach()[self.rows]

    def system(self, x: Tensor, called: Tensor) -> Tensor:
        """F(x) from `call(x)`. As it is linear, it serves for their derivatives too."""
        return called

    def equations(self, x: Tensor, solution: Point) -> Tensor:
        """What is zero at and around this solution, recorded by autograd."""
        return self.system(x, self.call(x.clone()))

    def evaluate(self, x: Tensor) -> tuple[Tensor, Each]:
        """F(x), and f(x) if there is one."""
        return self.system(x, self.called(x)), None

    def inside(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(*map(self.own, self.bounds))

    def at(self, x: Tensor) -> Point:
        x = self.inside(x)
        return self.point(x, *self.evaluate(x))

    def point(self, x: Tensor, value: Tensor, objective: Each) -> Point:
        r = -value
        r = r if self.bounds is None else r.masked_fill_(self.blocked(x, r), 0)
        residual = each.norm(r)
        merit = residual if objective is None else objective
        return Point(
            x, value, r, residual, each.where(each.finite(merit + residual), merit, math.inf)
        )

    def blocked(self, x: Tensor, d: Tensor) -> Tensor:
        """Where a step along d would leave the bounds at once."""
        assert self.bounds is not None
        lower, upper = map(self.own, self.bounds)
        return torch.where(d < 0, x <= lower, (x >= upper) & (d > 0))

    def change(self, point: Point, shift: Tensor) -> Tensor:
        """F(x + shift) − F(x)"""
        return self.evaluate(self.inside(point.x + shift))[0] - point.value

    def exact_product(self, x: Tensor, v: Tensor) -> Tensor | None:
        """The derivative along v; None if forward mode drops the function's tangents."""
        self.evaluations += 1
        x, v = self.padded(x, self.whole), self.padded(v)
        if callable(self.jvp):
            shaped = self.unknowns.shaped
            return self.own(self.flat(self.jvp(shaped(x), shaped(v)), "jvp(x, v)").detach().clone())
        try:
            image = torch.func.jvp(self.differentiated, (x,), (v,))[1]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise RuntimeError(
                f"jvp='forward' cannot differentiate {self.name}; jvp='finite-difference' works "
                f"with any function. The cause: {error}"
            ) from error
        return self.own(image.detach()) if image.any() else None

    def differentiated(self, x: Tensor) -> Tensor:
        """What `jvp` is the product of."""
        return self.call(x.clone())

    def flat(self, values: Tree, name: str) -> Tensor:
        return self.unknowns.flat(values, name)

    def fun(self, point: Point) -> Tree:
        """What the user's function returned there."""
        return self.unknowns.shaped(self.system(point.x, point.value))


class FixedPoints(Roots):
    """x − H(x) = 0."""

    name = "H"

    def system(self, x: Tensor, called: Tensor) -> Tensor:
        return x - called


class Minima(Roots):
    """∇f(x) = 0, reached by descending on f, within bounds if there are any."""

    name = "f"
    minimizing = True

    def __init__(
        self, f: Function, unknowns: Unknowns, x0: Tree, jvp: Product, bounds: Any
    ) -> None:
        super().__init__(f, unknowns, x0, jvp)
        if bounds is not None:
            self.limits = lower, upper = unknowns.limits(bounds)
            self.bounds = lower.detach(), upper.detach()
            self.start = self.whole = self.inside(self.start)
            self.tracked = lower.requires_grad or upper.requires_grad

    def objective(self, x: Tensor) -> Tensor:
        value = self.function(self.unknowns.shaped(x.clone()))
        count = self.unknowns.count
        if not isinstance(value, Tensor) or value.numel() != count or not value.requires_grad:
            raise ValueError(
                f"f(x) returned {value!r}. Return one real number"
                f"{' for each problem' if self.unknowns.batched else ''}, as a tensor that "
                "autograd can differentiate with respect to x."
            )
        return value if value.shape == x.shape[:-1] else value.reshape(x.shape[:-1])

    def call(self, x: Tensor) -> Tensor:
        """The gradient, in a form that can be differentiated."""
        with PlainMeanSquare():
            value, transposed = transforms.pullback(self.objective, x)
            assert transposed is not None
            return transposed(torch.ones_like(value))

    def equations(self, x: Tensor, solution: Point) -> Tensor:
        """An unknown that presses against a bound follows that bound."""
        if self.bounds is None:
            return self.call(x)
        bound = torch.where(solution.value > 0, *self.limits)
        return torch.where(self.pressed(solution), x - bound, self.call(x))

    def pressed(self, point: Point) -> Tensor:
        assert self.bounds is not None
        return self.blocked(point.x, -point.value) | self.own(self.bounds[0] == self.bounds[1])

    def evaluate(self, x: Tensor) -> tuple[Tensor, Each]:
        self.evaluations += 1
        x = x if self.rows is None else self.padded(x, self.whole)
        if transforms.transformed():
            value, transposed = transforms.pullback(self.objective, x)
            assert transposed is not None
            self.tracked = self.tracked or transforms.plain(value, "f(x)").requires_grad
            gradient = transposed(torch.ones_like(value))
        else:
            with torch.enable_grad():
                value = self.objective(leaf := x.detach().requires_grad_())
            if self.evaluations == 1:
                self.tracked = self.tracked or uses_others(value, leaf)
            ones = torch.ones_like(value) if value.ndim else None
            # The function's own tensors may hang on a graph that the caller still needs.
            (gradient,) = torch.autograd.grad(value, leaf, ones, retain_graph=self.tracked)
        value = value.detach().to(x.dtype, copy=True) if value.ndim else value
        return self.own(gradient.detach()), self.own(each.number(value))

    def fun(self, point: Point) -> Tree:
        return torch.as_tensor(point.merit, dtype=point.x.dtype, device=point.x.device)


def uses_others(value: Tensor, leaf: Tensor) -> bool:
    return any(getattr(node, "variable", leaf) is not leaf for node in graph(value))
