"""The user's function as a system F(x) = 0 on flat vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.closure.exact import PlainMeanSquare, graph
from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.unknowns import Tree, Unknowns
from nltgcr_torch.utils.checks import require

Function = Callable[[Tree], Tree]
Product = str | Callable[[Tree, Tree], Tree]

FINITE_DIFFERENCE = "finite-difference"


class Point(NamedTuple):
    """An iterate, and what has been evaluated there."""

    x: Tensor
    value: Tensor  # F(x)
    r: Tensor  # the residual −F(x), less what pushes against a bound
    residual: Each  # ‖r‖
    merit: Each  # what a search lowers: ‖r‖, or f when minimising; infinite for a NaN

    def replaced(self, mask: Each, other: "Point") -> "Point":
        """Return `other` for the problems in the mask, and this point for the rest."""
        if not isinstance(mask, Tensor):
            return other if mask else self
        if each.can_peek(mask) and mask.all():
            return other
        return Point(*(each.where(mask, new, old) for old, new in zip(self, other, strict=True)))


class Bounds(NamedTuple):
    lower: Tensor
    upper: Tensor


class Roots:
    """The problem F(x) = 0.

    Attributes:
        rows: The problems of a batch that are *under work*, or None for all. Most methods take and
            return those alone, but the user's function always sees the whole batch.
        uses_gradients: Whether the function uses tensors that require gradients.
    """

    name = "F"
    minimizing = False
    linear = False
    bounds: Bounds | None = None

    def __init__(self, function: Function, unknowns: Unknowns, x0: Tree, jvp: Product) -> None:
        require(callable(function), self.name, function, "a function of a tensor")
        known = callable(jvp) or jvp in (FINITE_DIFFERENCE, "forward")
        require(known, "jvp", jvp, "'finite-difference', 'forward' or a function of (x, v)")
        self.function = function
        self.jvp = jvp
        self.unknowns = unknowns
        self.start = unknowns.flat(x0, "x0").detach().clone()
        transforms.refuse_vmap(self.start, "x0")
        self.eps = torch.finfo(self.start.dtype).eps
        self.rows: Tensor | None = None
        self.evaluations = 0
        self.uses_gradients = False

    def working(self, values: Each) -> Each:
        """Return the part of the whole batch's values that belongs to the problems under work."""
        return values if self.rows is None else values[self.rows]

    def working_point(self, point: Point) -> Point:
        return Point(*map(self.working, point))

    def to_whole_batch(self, values: Tensor, others: Tensor | None = None) -> Tensor:
        """Return a new tensor with these values under work, and `others` or zeros elsewhere."""
        if self.rows is None:
            return values.clone()
        if others is None:
            others = values.new_zeros(len(self.start), *values.shape[1:])
        return others.index_copy(0, self.rows, values)

    def call(self, x: Tensor) -> Tensor:
        """Return the user's function on the flat vectors of the whole batch. It may overwrite x."""
        return self.unknowns.flat(self.function(self.unknowns.shaped(x)), f"{self.name}(x)")

    def output(self, x: Tensor) -> Tensor:
        """`call` for the problems under work: counted, without a graph, and in its own memory."""
        self.evaluations += 1
        value = self.call(self.to_whole_batch(x, self.start))
        self._note_gradients(value, f"{self.name}(x)")
        return value.detach().clone() if self.rows is None else value.detach()[self.rows]

    def _note_gradients(self, value: Tensor, name: str) -> None:
        if self.evaluations == 1:
            transforms.refuse_vmap(value, name)
            self.uses_gradients |= transforms.plain(value).requires_grad
        self.uses_gradients |= value.requires_grad

    def system(self, x: Tensor, output: Tensor) -> Tensor:
        """Return F(x) from the user's output. As this is linear, it serves for derivatives too."""
        return output

    def equations(self, x: Tensor, solution: Point) -> Tensor:
        """Return what is zero at and around this solution, recorded by autograd."""
        return self.system(x, self.call(x.clone()))

    def check_differentiable(self, solution: Point) -> None:
        """Raise an error if autograd is known to miss a part of the function."""

    def evaluate(self, x: Tensor) -> tuple[Tensor, Each]:
        """Return F(x), and f(x) if there is one."""
        return self.system(x, self.output(x)), None

    def working_bounds(self) -> Bounds:
        assert self.bounds is not None
        return Bounds(self.working(self.bounds.lower), self.working(self.bounds.upper))

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(*self.working_bounds())

    def at(self, x: Tensor) -> Point:
        """Evaluate the point nearest to x within the bounds."""
        x = self.clamp(x)
        return self.point(x, *self.evaluate(x))

    def point(self, x: Tensor, value: Tensor, objective: Each) -> Point:
        r = -value
        if self.bounds is not None:
            r.masked_fill_(self.blocked(x, r), 0)
        residual = each.norm(r)
        merit = residual if objective is None else objective
        merit = each.where(each.is_finite(merit + residual), merit, math.inf)
        return Point(x, value, r, residual, merit)

    def blocked(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return where a step in this direction would leave the bounds at once."""
        lower, upper = self.working_bounds()
        return torch.where(direction < 0, x <= lower, (x >= upper) & (direction > 0))

    def change(self, point: Point, shift: Tensor) -> Tensor:
        """Return F(x + shift) − F(x)."""
        value, _ = self.evaluate(self.clamp(point.x + shift))
        return value - point.value

    def exact_product(self, x: Tensor, v: Tensor) -> Tensor | None:
        """Return the derivative along v, or None if forward mode drops the function's tangents."""
        self.evaluations += 1
        x = self.to_whole_batch(x, self.start)
        v = self.to_whole_batch(v)
        if callable(self.jvp):
            product = self.jvp(self.unknowns.shaped(x), self.unknowns.shaped(v))
            return self.working(self.flat_output(product, "jvp(x, v)").detach().clone())
        try:
            product = torch.func.jvp(self.differentiable_output, (x,), (v,))[1]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise RuntimeError(
                f"jvp='forward' cannot differentiate {self.name}; jvp='finite-difference' works "
                f"with any function. The cause: {error}"
            ) from error
        return self.working(product.detach()) if product.any() else None

    def differentiable_output(self, x: Tensor) -> Tensor:
        """Return the function whose derivative `jvp` means."""
        return self.call(x.clone())

    def flat_output(self, values: Tree, name: str) -> Tensor:
        return self.unknowns.flat(values, name)

    def fun(self, point: Point) -> Tree:
        """Return what the user's function returned there."""
        return self.unknowns.shaped(self.system(point.x, point.value))


class FixedPoints(Roots):
    """The problem x − H(x) = 0."""

    name = "H"

    def system(self, x: Tensor, output: Tensor) -> Tensor:
        return x - output


class Minima(Roots):
    """The problem ∇f(x) = 0, reached by descending on f, within bounds if there are any."""

    name = "f"
    minimizing = True

    def __init__(
        self, f: Function, unknowns: Unknowns, x0: Tree, jvp: Product, bounds: Any
    ) -> None:
        super().__init__(f, unknowns, x0, jvp)
        if bounds is not None:
            lower, upper = unknowns.flat_bounds(bounds)
            self.differentiable_bounds = Bounds(lower, upper)
            self.bounds = Bounds(lower.detach(), upper.detach())
            self.start = self.clamp(self.start)
            self.uses_gradients = lower.requires_grad or upper.requires_grad

    def objective(self, x: Tensor) -> Tensor:
        """Return f(x) for the whole batch, recorded by autograd."""
        refuse_inference_mode()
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
        """Return the gradient, in a form that can be differentiated."""
        with PlainMeanSquare():
            value, transposed = transforms.pullback(self.objective, x)
            assert transposed is not None
            return transposed(torch.ones_like(value))

    def equations(self, x: Tensor, solution: Point) -> Tensor:
        """The gradient is zero, except that an unknown in the active set follows its bound."""
        if self.bounds is None:
            return self.call(x)
        bound = torch.where(solution.value > 0, *self.differentiable_bounds)
        return torch.where(self.active_set(solution), x - bound, self.call(x))

    def active_set(self, point: Point) -> Tensor:
        """Return the unknowns that the gradient presses against a bound, or that have no room."""
        if self.bounds is None:
            return torch.zeros_like(point.x, dtype=torch.bool)
        lower, upper = self.working_bounds()
        return self.blocked(point.x, -point.value) | (lower == upper)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Each]:
        self.evaluations += 1
        if self.rows is not None:
            x = self.to_whole_batch(x, self.start)
        if transforms.transformed():
            value, transposed = transforms.pullback(self.objective, x)
            assert transposed is not None
            transforms.refuse_vmap(value, "f(x)")
            self.uses_gradients |= transforms.plain(value).requires_grad
            gradient = transposed(torch.ones_like(value))
        else:
            refuse_inference_mode()
            leaf = x.detach().requires_grad_()
            with torch.enable_grad():
                value = self.objective(leaf)
            if self.evaluations == 1:
                self.uses_gradients |= _depends_on_others(value, leaf)
            ones = torch.ones_like(value) if value.ndim else None
            # The function's own tensors may hang on a graph that the caller still needs.
            (gradient,) = torch.autograd.grad(value, leaf, ones, retain_graph=self.uses_gradients)
        if value.ndim:
            value = value.detach().to(x.dtype, copy=True)
        return self.working(gradient.detach()), self.working(each.number(value))

    def fun(self, point: Point) -> Tree:
        return torch.as_tensor(point.merit, dtype=point.x.dtype, device=point.x.device)


def refuse_inference_mode() -> None:
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "This solver gets its gradients from autograd, which torch.inference_mode() turns "
            "off. Call it under torch.no_grad() instead."
        )


def _depends_on_others(value: Tensor, leaf: Tensor) -> bool:
    return any(getattr(node, "variable", leaf) is not leaf for node in graph(value))
