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
from nltgcr_torch.solvers.loop import Solve
from nltgcr_torch.solvers.methods.tgcr import solve_linear
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import DEFAULT_RTOL
from nltgcr_torch.solvers.transforms import Operator

ORDERS = 3  # of plain autograd, which does not say beforehand how many it will take
SLACK = 100  # times the tolerance: a solve's residual up to this needs no warning
HOPELESS = 0.01  # of the right-hand side: with a larger residual there is no derivative


def differentiable(solve: Solve, result: Result, equations: Operator) -> Result:
    """`result` with an `x` that can be differentiated, if anything may ask for that."""
    problem, transformed = solve.problem, transforms.levels()
    orders = transformed + ORDERS * (problem.tracked and torch.is_grad_enabled())
    orders += transforms.forward_mode() and not transformed
    if not orders:
        return result
    x = solve.best.x.detach()
    inverse = Inverse(solve, result, equations)
    for order in range(orders):
        value = inverse.value if order == 0 and not transformed else equations(x)
        x = x - _Solve.apply(value - value.detach(), inverse, False, order > 0)
    x = x + _Remainder.apply(x, orders)
    evaluations = result.evaluations + orders + bool(transformed)
    return replace(result, x=problem.unknowns.shaped(x), evaluations=evaluations)


class Inverse:
    """Solves with J or Jᴴ, from one recorded evaluation of R."""

    def __init__(self, solve: Solve, result: Result, equations: Operator) -> None:
        self.solve, self.result, self.matrix = solve, result, None
        with transforms.outside():
            self.x = transforms.plain(solve.best.x).detach().requires_grad_()
        with torch.enable_grad():
            self.value = transforms.plain(equations(self.x))
        if transforms.transformed() and not self.value.requires_grad:
            # Under no_grad, a transform records nothing for autograd. J is then formed whole.
            rows = torch.func.jacrev(lambda x: equations(x).reshape(-1, x.shape[-1]).sum(0))
            self.matrix = transforms.plain(rows(solve.best.x).movedim(0, -2)).detach()

    def transposed(self, u: Tensor) -> Tensor:
        if self.matrix is not None:
            return each.times(self.matrix.mT, u)
        again = torch.is_grad_enabled()
        found = self.value.requires_grad and torch.autograd.grad(
            self.value, self.x, u, retain_graph=True, create_graph=again, allow_unused=True
        )
        if not found or found[0] is None:
            raise RuntimeError(
                "This solution has no derivative: autograd cannot differentiate the function with "
                "respect to x. Write it with torch's operations, without detach or NumPy."
            )
        return found[0]

    @cached_property
    def plain(self) -> Operator:
        product = transforms.pushforward(self.transposed, self.x)
        if product is None:
            raise RuntimeError(
                "This derivative needs a function whose backward can be differentiated. Take first "
                "derivatives, in reverse mode."
            )
        return product

    def __call__(self, b: Tensor, transposed: bool) -> Tensor:
        if not b.any():
            return torch.zeros_like(b)
        operator, problem = self.transposed if transposed else self.plain, self.solve.problem
        usual, settings = DEFAULT_RTOL[b.dtype.to_real()], self.solve.settings
        settings = replace(
            settings, rtol=settings.rtol or usual, atol=0.0, max_iter=None, callback=None
        )
        preconditioner = getattr(problem, "preconditioner", None)
        solved = solve_linear(operator, problem.unknowns, b, settings, preconditioner)
        size = each.norm(b)
        if each.anyone(solved.best.residual > settings.relative(b.dtype) * size):
            # J may need a wider window than R did, and another preconditioner.
            wider = replace(settings, max_m=None)
            solved = solve_linear(operator, problem.unknowns, b, wider, None, solved.best.x)
        missed = each.worst(each.where(size > 0, each.ratio(solved.best.residual, size), 0.0))
        if self.result.converged and missed > HOPELESS:
            raise RuntimeError(
                "This solution has no derivative to be found: the Jacobian is singular there, "
                f"or nearly so. Regularise the problem, or use float64. {solved.result().status}"
            )
        if not self.result.converged or missed > SLACK * max(usual, settings.rtol or 0):
            which, failed = (
                ("adjoint", solved.result()) if self.result.converged else ("forward", self.result)
            )
            message = f"This gradient is inexact: the {which} solve failed. {failed.status}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return each.where(each.finite(size), solved.best.x, torch.full_like(b, torch.nan))


def _first_order_only() -> bool:
    """In a backward pass: whether nothing can go on to differentiate its result."""
    return not (torch.is_grad_enabled() or transforms.forward_mode() or transforms.transformed())


def _with_tangents(rule: Callable[[], Tensor]) -> Tensor:
    """Autograd turns forward mode off inside a rule for it, which would zero an outer tangent."""
    with forward_ad._set_fwd_grad_enabled(transforms.levels() > 1):
        return rule()


class _Solve(torch.autograd.Function):
    """b ↦ J⁻¹b or J⁻ᴴb. A `later` step has no first derivative, so that is not solved for."""

    @staticmethod
    def forward(b: Tensor, inverse: Inverse, transposed: bool, later: bool) -> Tensor:
        with torch.no_grad():
            return inverse(b.detach(), transposed).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.inverse, ctx.transposed, ctx.later = inputs
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        if gradient is None or ctx.later and _first_order_only():
            return None, None, None, None
        return _Solve.apply(gradient, ctx.inverse, not ctx.transposed, False), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _with_tangents(lambda: _Solve.apply(tangent, ctx.inverse, ctx.transposed, False))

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
