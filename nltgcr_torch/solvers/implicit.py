"""Gradients of a solution by the implicit function theorem.

If R(x, θ) = 0 defines x(θ), the gradient g of x becomes the gradient λ of R, where Jᴴλ = −g.
Autograd carries λ on to θ through one evaluation of R; no iteration is recorded.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.solvers.krylov import Operator
from nltgcr_torch.solvers.progress import choose, norms
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import DEFAULT_RTOL, Settings
from nltgcr_torch.solvers.system import solve_linear
from nltgcr_torch.solvers.unknowns import Unknowns

SLACK = 100  # times the tolerance: an adjoint residual up to this needs no warning


def differentiable(
    result: Result,
    unknowns: Unknowns,
    residual: Operator,
    settings: Settings,
    preconditioner: Operator | None = None,
) -> Result:
    """`result` with an `x` that autograd can differentiate. `residual` works on flat vectors."""
    x = unknowns.flat(result.x, "x").detach().requires_grad_()
    value = residual(x)

    def transposed(vector: Tensor) -> Tensor:
        return torch.autograd.grad(value, x, vector.view_as(x), retain_graph=True)[0].view_as(
            vector
        )

    def adjoint(gradient: Tensor) -> Tensor:
        b, usual = -gradient, DEFAULT_RTOL[value.dtype.to_real()]
        same = replace(
            settings, rtol=settings.rtol or usual, atol=0.0, max_iter=None, callback=None
        )
        solved = solve_linear(transposed, b, torch.zeros_like(b), same, preconditioner)
        if not solved.solved.all():  # Jᴴ may need a wider window than R did, and another M
            solved = solve_linear(transposed, b, solved.x, replace(same, max_m=None), None)
        close = solved.residual <= SLACK * max(usual, settings.rtol or 0) * norms(b)
        if not (result.converged and close.all()):
            which, failed = (
                ("adjoint", solved.result(0, None)) if result.converged else ("forward", result)
            )
            message = f"This gradient is inexact: the {which} solve failed. {failed.status}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return choose(b.isfinite().all(1), solved.x, torch.full_like(b, torch.nan))

    solution = unknowns.shaped(_Solution.apply(value, x.detach(), adjoint))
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
