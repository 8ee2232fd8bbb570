"""A user's F, H or f as a batch of systems F(x) = 0 over flat real vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.checks import require
from nltgcr_torch.probes.exact import PlainMeanSquare
from nltgcr_torch.solvers.progress import Progress, choose, norms
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

Function = Callable[[Tree], Tree]
Product = str | Callable[[Tree, Tree], Tree]


class Point(NamedTuple):
    """Each field has a row, or a number, for each problem."""

    x: Tensor
    value: Tensor  # F(x)
    r: Tensor  # −F(x), less what pushes against a bound
    residual: Tensor  # ‖r‖
    merit: Tensor  # what a search lowers: ‖r‖, or f when minimising; infinite for a NaN

    def unless(self, mask: Tensor, other: "Point") -> "Point":
        return Point(*(choose(mask, new, old) for old, new in zip(self, other, strict=True)))


class Roots:
    """F(x) = 0."""

    name = "F"
    minimizing = False

    def __init__(self, function: Function, x0: Tree, jvp: Product, batched: bool) -> None:
        require(callable(function), self.name, function, "a function of a tensor")
        known = callable(jvp) or jvp in ("finite-difference", "forward")
        require(known, "jvp", jvp, "'finite-difference', 'forward' or a function of (x, v)")
        self.function, self.jvp = function, jvp
        self.unknowns = Unknowns("x0", x0, batched, real=True)
        self.start = self.unknowns.flat(x0, "x0").detach().clone()
        self.evaluations = 0
        self.tracked = False  # whether the function uses tensors that require gradients

    def call(self, x: Tensor) -> Tensor:
        """The user's function, on flat vectors."""
        return self.unknowns.flat(self.function(self.unknowns.shaped(x)), f"{self.name}(x)")

    def system(self, x: Tensor, called: Tensor) -> Tensor:
        """F(x) from `call(x)`. As it is linear, it serves for their derivatives too."""
        return called

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """F(x), and f(x) if there is one. x may be a single problem's vector."""
        self.evaluations += 1
        called = self.call(x)
        self.tracked = self.tracked or called.requires_grad
        return self.system(x, called.detach().view_as(x)), None

    def at(self, x: Tensor) -> Point:
        return self.point(x, *self.evaluate(x))

    def point(self, x: Tensor, value: Tensor, objective: Tensor | None) -> Point:
        r = self.descent(x, value)
        residual = norms(r)
        merit = objective if self.minimizing and objective is not None else residual
        finite = (merit + residual).isfinite()
        return Point(x, value.clone(), r, residual, torch.where(finite, merit, math.inf))

    def descent(self, x: Tensor, value: Tensor) -> Tensor:
        return -value

    def exact_product(self, x: Tensor, v: Tensor) -> Tensor | None:
        """Jv; or None if forward mode gave zeros, as it does for a function that drops tangents."""
        self.evaluations += 1
        if callable(self.jvp):
            shaped = self.unknowns.shaped
            called = self.unknowns.flat(self.jvp(shaped(x), shaped(v)), "jvp(x, v)")
            return self.system(v, called.detach().view_as(v))
        try:
            called = torch.func.jvp(self.call, (x,), (v,))[1]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise RuntimeError(
                f"jvp='forward' cannot differentiate {self.name}; jvp='finite-difference' works "
                f"with any function. The cause: {error}"
            ) from error
        return self.system(v, called.detach().view_as(v)) if called.any() else None

    def fun(self, progress: Progress) -> Tree:
        """What the user's function returned at the result."""
        return self.unknowns.shaped(self.system(progress.x, progress.value))


class FixedPoints(Roots):
    """x − H(x) = 0."""

    name = "H"

    def system(self, x: Tensor, called: Tensor) -> Tensor:
        return x - called


class Minima(Roots):
    """∇f(x) = 0, reached by descending on f, within bounds if there are any."""

    name = "f"
    minimizing = True

    def __init__(self, f: Function, x0: Tree, jvp: Product, batched: bool, bounds: Any) -> None:
        super().__init__(f, x0, jvp, batched)
        self.bounds: tuple[Tensor, Tensor] | None = None
        if bounds is not None:
            pair = isinstance(bounds, tuple | list) and len(bounds) == 2
            require(pair, "bounds", bounds, "a pair (lower, upper)")
            real = not any(leaf.is_complex() for leaf in self.unknowns.leaves)
            require(real, "bounds", bounds, "real unknowns with them")
            lower = self.unknowns.spread(bounds[0], "lower", -math.inf)
            upper = self.unknowns.spread(bounds[1], "upper", math.inf)
            require(bool((lower <= upper).all()), "bounds", bounds, "lower ≤ upper throughout")
            self.bounds, self.start = (lower, upper), self.start.clamp(lower, upper)

    def objective(self, x: Tensor) -> Tensor:
        value, count = self.function(self.unknowns.shaped(x)), self.unknowns.count
        if not isinstance(value, Tensor) or value.numel() != count or not value.requires_grad:
            raise ValueError(
                f"f(x) returned {value!r}. Return one real number"
                f"{' for each problem' if self.unknowns.batched else ''}, as a tensor that "
                "autograd can differentiate with respect to x."
            )
        return value.reshape(count)

    def call(self, x: Tensor) -> Tensor:
        with PlainMeanSquare():
            return torch.func.grad(lambda z: self.objective(z).sum())(x)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        self.evaluations += 1
        with torch.enable_grad():
            value = self.objective(leaf := x.detach().requires_grad_())
            return torch.autograd.grad(value.sum(), leaf)[0], value.detach().to(x.dtype)

    def at(self, x: Tensor) -> Point:
        return super().at(x if self.bounds is None else x.clamp(*self.bounds))

    def blocked(self, x: Tensor, d: Tensor) -> Tensor | None:
        """Where a step along d would leave the bounds at once."""
        if self.bounds is None:
            return None
        return (x <= self.bounds[0]) & (d < 0) | (x >= self.bounds[1]) & (d > 0)

    def descent(self, x: Tensor, value: Tensor) -> Tensor:
        blocked = self.blocked(x, -value)
        return -value if blocked is None else (-value).masked_fill(blocked, 0)

    def fun(self, progress: Progress) -> Tree:
        return progress.merit if self.unknowns.batched else progress.merit[0]
