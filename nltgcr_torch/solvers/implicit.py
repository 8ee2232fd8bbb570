"""Derivatives of a solution, by the implicit function theorem. No iteration is recorded.

If R(x, θ) = 0 defines x(θ), then x ← x − J⁻¹R(x, θ) changes nothing at the solution, but each such
step makes one more order of derivatives exact. J is held fixed, so J⁻¹ is a linear map whose every
derivative is a solve, and autograd and `torch.func` do the rest.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.adjoint import DenseInverse, IterativeInverse, Solution, matrix_of
from nltgcr_torch.solvers.loop import Solve
from nltgcr_torch.solvers.options import full_precision
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.stopping import SMALL_PROBLEM
from nltgcr_torch.solvers.transforms import Operator

ORDERS = 3  # of plain autograd, which does not say beforehand how many it will take
MAX_DENSE_ENTRIES = 2**22  # of the Jacobians that are formed once the iterative solves have failed


def differentiable(solve: Solve, result: Result, equations: Operator) -> Result:
    """Return `result` with an `x` that can be differentiated, if anything may ask for that."""
    problem = solve.problem
    transform_orders = transforms.levels()
    orders = transform_orders
    if problem.uses_gradients and torch.is_grad_enabled():
        orders += ORDERS
    if transforms.forward_mode() and not transform_orders:
        orders += 1
    if orders == 0:
        return result

    x = solve.best.x.detach()
    inverse = Inverse(solve, result, equations)
    for order in range(orders):
        value = inverse.value if order == 0 and not transform_orders else equations(x)
        # This is zero, but has R's derivatives. A failed problem's NaN must not reach its x.
        change = torch.where(value.isfinite(), value - value.detach(), 0)
        x = x - _Solve.apply(change, inverse, False, order > 0)
    x = x + _Remainder.apply(x, orders)
    evaluations = result.evaluations + orders + (1 if transform_orders else 0)
    return replace(result, x=problem.unknowns.shaped(x), evaluations=evaluations)


class Inverse:
    """Solves with J or Jᴴ, from one recorded evaluation of R."""

    def __init__(self, solve: Solve, result: Result, equations: Operator) -> None:
        self.solve = solve
        self.result = result
        self.matrix: Tensor | None = None
        with transforms.outside():
            self.x = transforms.plain(solve.best.x).detach().requires_grad_()
        with torch.enable_grad():
            self.value = transforms.plain(equations(self.x))
        if transforms.transformed() and not self.value.requires_grad:
            # Under no_grad, a transform records nothing for autograd. J is then formed whole.
            rows = torch.func.jacrev(lambda x: equations(x).reshape(-1, x.shape[-1]).sum(0))
            self.matrix = transforms.plain(rows(solve.best.x).movedim(0, -2)).detach()

    def adjoint_product(self, u: Tensor) -> Tensor:
        """Return Jᴴu."""
        if self.matrix is not None:
            return each.matvec(self.matrix.mT, u)
        gradient = None
        if self.value.requires_grad:
            (gradient,) = torch.autograd.grad(
                self.value,
                self.x,
                u,
                retain_graph=True,
                create_graph=torch.is_grad_enabled(),
                allow_unused=True,
            )
        if gradient is None:
            raise RuntimeError(
                "This solution has no derivative: autograd cannot differentiate the function with "
                "respect to x. Write it with torch's operations, without detach or NumPy."
            )
        return gradient

    @cached_property
    def forward_product(self) -> Operator | None:
        """v ↦ Jv, or None if the function's backward cannot be differentiated."""
        try:
            product = transforms.pushforward(self.adjoint_product, self.x)
            if product is not None:
                product(torch.zeros_like(self.x))
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            return None
        return product

    @cached_property
    def dense(self) -> DenseInverse:
        return DenseInverse(matrix_of(self.adjoint_product, self.x.detach()).mH)

    def __call__(self, b: Tensor, adjoint: bool) -> Tensor:
        """Return J⁻¹b or J⁻ᴴb. It is accurate, or there is an error, if the forward solve was."""
        if not b.any():
            return torch.zeros_like(b)
        with full_precision(b.device):
            self.solve.problem.check_differentiable(self.solve.best)
            solution = self._solve(b, adjoint)

        size = each.norm(b)
        with transforms.outside():
            converged = self.solve.converged
            if isinstance(converged, Tensor):
                converged = transforms.plain(converged)
        matters = converged & (size > 0) & each.is_finite(size)
        if each.any_(matters & each.not_(solution.is_accurate)):
            raise RuntimeError(
                "This solution has no derivative to be found: the Jacobian is singular there, or "
                "nearly so. Regularise the problem, or use float64."
            )
        if not self.result.converged:
            message = f"This gradient is inexact: the forward solve failed. {self.result.status}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return each.where(each.is_finite(size), solution.x, torch.full_like(b, torch.nan))

    def _solve(self, b: Tensor, adjoint: bool) -> Solution:
        """Try the cheap ways first."""
        if b.shape[-1] <= SMALL_PROBLEM:
            return self.dense.solve(b, adjoint)
        operator = self.adjoint_product if adjoint else self.forward_product
        if operator is None:
            raise RuntimeError(
                "This derivative needs a function whose backward can be differentiated. Take first "
                "derivatives, in reverse mode."
            )
        problem = self.solve.problem
        preconditioner = getattr(problem, "preconditioner", None)
        inverse = IterativeInverse(operator, problem.unknowns, self.solve.options, preconditioner)
        solution = inverse.solve(b)
        if not each.all_(solution.is_accurate):
            other_product = self.forward_product if adjoint else self.adjoint_product
            solution = _better(solution, inverse.solve_equilibrated(b, other_product))
        if not each.all_(solution.is_accurate) and b.numel() * b.shape[-1] <= MAX_DENSE_ENTRIES:
            solution = _better(solution, self.dense.solve(b, adjoint))
        return solution


def _better(first: Solution, second: Solution) -> Solution:
    """Return, for each problem, the first solution if it is accurate, and else the second."""
    x = each.where(first.is_accurate, first.x, second.x)
    return Solution(x, first.is_accurate | second.is_accurate)


def _first_order_only() -> bool:
    """In a backward pass, return whether nothing can go on to differentiate its result."""
    return not (torch.is_grad_enabled() or transforms.forward_mode() or transforms.transformed())


def _with_tangents(rule: Callable[[], Tensor]) -> Tensor:
    """Autograd turns forward mode off inside a rule for it, which would zero an outer tangent."""
    with forward_ad._set_fwd_grad_enabled(transforms.levels() > 1):
        return rule()


class _Solve(torch.autograd.Function):
    """b ↦ J⁻¹b or J⁻ᴴb. A `later` step has no first derivative, so that is not solved for."""

    @staticmethod
    def forward(b: Tensor, inverse: Inverse, adjoint: bool, later: bool) -> Tensor:
        with torch.no_grad():
            return inverse(b.detach(), adjoint).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.inverse, ctx.adjoint, ctx.later = inputs
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        if gradient is None or (ctx.later and _first_order_only()):
            return None, None, None, None
        return _Solve.apply(gradient, ctx.inverse, not ctx.adjoint, False), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _with_tangents(lambda: _Solve.apply(tangent, ctx.inverse, ctx.adjoint, False))

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], b: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return torch.stack([_Solve.apply(row, *rest) for row in b.unbind(dims[0])]), 0


class _Remainder(torch.autograd.Function):
    """Zero, as are its first `orders` derivatives. The next raises, where x's would be wrong."""

    @staticmethod
    def forward(x: Tensor, orders: int) -> Tensor:
        if orders < 0:
            raise RuntimeError(
                f"Plain autograd gives {ORDERS} orders of a solution's derivatives. For more, nest "
                "torch.func.grad, jacrev or jacfwd around the call of the solver."
            )
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.orders = inputs[1]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None]:
        if gradient is None:
            return None, None
        return gradient * _Remainder.apply(*ctx.saved_tensors, ctx.orders - 1), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return torch.zeros_like(tangent)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], x: Tensor, orders: int) -> tuple[Tensor, int]:
        return _Remainder.apply(x, orders), dims[0]
