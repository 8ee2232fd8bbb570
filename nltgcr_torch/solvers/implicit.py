"""Gradients of a solution by the implicit function theorem.

If R(x, θ) = 0 defines x(θ), the gradient g of x becomes the gradient λ of R, where Jᴴλ = −g.
Autograd carries λ on to θ through one evaluation of R; no iteration is recorded.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.solvers.algorithm1 import solve_linear
from nltgcr_torch.solvers.krylov import Operator
from nltgcr_torch.solvers.progress import DEFAULT_RTOL, Settings, norm
from nltgcr_torch.solvers.result import Result

WIDE = 64  # the window of a second try, as Jᴴ may be harder for a short one than R was
SLACK = 100  # times the tolerance: an adjoint residual up to this needs no warning


def differentiable(
    result: Result,
    residual: Callable[[Tensor], Tensor],
    settings: Settings,
    preconditioner: Operator | None = None,
) -> Result:
    """`result` with an `x` that autograd can differentiate. `residual` returns a flat vector."""
    x = result.x.detach().requires_grad_()
    value = residual(x)

    def transposed(vector: Tensor) -> Tensor:
        (image,) = torch.autograd.grad(value, x, vector, retain_graph=True)
        return flat(image)

    def flat(tensor: Tensor) -> Tensor:
        real_pairs = tensor.is_complex() and not value.is_complex()
        return (torch.view_as_real(tensor.resolve_conj()) if real_pairs else tensor).reshape(-1)

    def adjoint(gradient: Tensor) -> Tensor:
        b, usual = -flat(gradient), DEFAULT_RTOL[value.dtype.to_real()]
        same = Settings(settings.m, settings.rtol or usual, 0.0, None, None)
        solved = solve_linear(transposed, b, torch.zeros_like(b), same, preconditioner)
        if not solved.converged:
            wide = replace(same, m=settings.m and max(settings.m, WIDE))
            solved = solve_linear(transposed, b, solved.x, wide, None)
        close = solved.residuals[-1] <= SLACK * max(usual, settings.rtol or 0) * norm(b)
        if not (result.converged and close):
            which, status = ("adjoint", solved.status) if result.converged else ("", result.status)
            message = f"This gradient is inexact: the {which or 'forward'} solve failed. {status}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return solved.x if b.isfinite().all() else torch.full_like(b, torch.nan)

    solution = _Solution.apply(value, result.x, adjoint)
    return replace(result, x=solution, evaluations=result.evaluations + 1)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, x: Tensor, adjoint: Operator) -> Tensor:
        ctx.adjoint = adjoint
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A solution has first derivatives only. Leave out create_graph=True."
            )
        return ctx.adjoint(gradient), None, None
