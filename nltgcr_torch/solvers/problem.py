"""A user's F, H or f as a system F(x) = 0 over flat real vectors, with its Jacobian products."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.checks import require
from nltgcr_torch.probes.exact import PlainMeanSquare
from nltgcr_torch.solvers.progress import check_like, check_vector, norm

Function = Callable[[Tensor], Tensor]
Product = str | Callable[[Tensor, Tensor], Tensor]


class Point(NamedTuple):
    x: Tensor
    r: Tensor  # −F(x)
    residual: float  # ‖r‖
    merit: float  # what the line search lowers: ‖r‖, or f when minimising


class Roots:
    """F(x) = 0."""

    name = "F"
    minimizing = False

    def __init__(self, function: Function, x0: Tensor, jvp: Product) -> None:
        require(callable(function), self.name, function, "a function of a tensor")
        known = callable(jvp) or jvp in ("finite-difference", "forward")
        require(known, "jvp", jvp, "'finite-difference', 'forward' or a function of (x, v)")
        check_vector("x0", x0)
        self.function, self.x0, self.jvp = function, x0, jvp
        self.evaluations = 0
        self.tracked = False  # whether the function uses tensors that require gradients

    def flat(self, tensor: Tensor) -> Tensor:
        pairs = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        return pairs.reshape(-1)

    def shaped(self, flat: Tensor) -> Tensor:
        values = torch.view_as_complex(flat.view(-1, 2)) if self.x0.is_complex() else flat
        return values.view(self.x0.shape)

    def system(self, x: Tensor) -> Tensor:
        value = self.function(x)
        check_like(f"{self.name}(x)", value, "x0", self.x0)
        return value

    def own_product(self, x: Tensor, v: Tensor) -> Tensor:
        value = self.jvp(x, v)  # type: ignore[operator]
        check_like("jvp(x, v)", value, "x0", self.x0)
        return value

    def evaluate(self, x: Tensor) -> tuple[Tensor, float | None]:
        """F(x), and f(x) if there is one."""
        self.evaluations += 1
        value = self.system(self.shaped(x))
        self.tracked = self.tracked or value.requires_grad
        return self.flat(value.detach()), None

    def at(self, x: Tensor) -> Point:
        value, objective = self.evaluate(x)
        residual = norm(value)
        merit = residual if objective is None else objective
        return Point(x, -value, residual, merit if math.isfinite(merit + residual) else math.inf)

    def jacobian(self, point: Point) -> Function:
        """v ↦ J(x)v"""
        length = math.sqrt(torch.finfo(point.x.dtype).eps) * (1 + norm(point.x))

        def difference(v: Tensor) -> Tensor:
            epsilon = length / norm(v)
            value, _ = self.evaluate(torch.add(point.x, v, alpha=epsilon))
            return (value + point.r).div_(epsilon)

        def exact(v: Tensor) -> Tensor:
            self.evaluations += 1
            x, v = self.shaped(point.x), self.shaped(v)
            if callable(self.jvp):
                return self.flat(self.own_product(x, v).detach())
            return self.flat(torch.func.jvp(self.system, (x,), (v,))[1].detach())

        return difference if self.jvp == "finite-difference" else exact


class FixedPoints(Roots):
    """x − H(x) = 0."""

    name = "H"

    def system(self, x: Tensor) -> Tensor:
        return x - super().system(x)

    def own_product(self, x: Tensor, v: Tensor) -> Tensor:
        return v - super().own_product(x, v)


class Minima(Roots):
    """∇f(x) = 0, reached by descending on f."""

    name = "f"
    minimizing = True

    def system(self, x: Tensor) -> Tensor:
        with PlainMeanSquare():
            return torch.func.grad(lambda z: self.function(z).sum())(x)

    def evaluate(self, x: Tensor) -> tuple[Tensor, float | None]:
        self.evaluations += 1
        with torch.enable_grad():
            leaf = self.shaped(x).detach().requires_grad_()
            value = self.function(leaf)
            if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
                raise ValueError(
                    f"f(x) returned {value!r}. Return one real number, as a tensor that autograd "
                    "can differentiate with respect to x."
                )
            (gradient,) = torch.autograd.grad(value, leaf)
        return self.flat(gradient), value.item()
