"""`root`, `fixed_point` and `minimize`: Algorithm 2 on three forms of problem."""

from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers.algorithm2 import Solve, Strategy
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.problem import FixedPoints, Minima, Roots
from nltgcr_torch.solvers.progress import Settings
from nltgcr_torch.solvers.result import Result


def root(
    F: Callable[[Tensor], Tensor],
    x0: Tensor,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tensor], object] | None = None,
    update: str = "adaptive",
    jvp: str | Callable[[Tensor, Tensor], Tensor] = "finite-difference",
    eta: float | None = None,
    line_search: bool = True,
) -> Result:
    """Solve F(x) = 0, until ‖F(x)‖ ≤ max(rtol ‖F(x0)‖, atol).

    Args:
        F: maps a tensor to one of the same shape and dtype.
        x0: the first iterate.
        m, rtol, atol, max_iter, callback: as for `tgcr`.
        update: "nonlinear" is Algorithm 2, at two evaluations an iteration. "linear" is inexact
            Newton with TGCR, at one. "adaptive" is linear for as long as the linear and the true
            residuals point the same way.
        jvp: "finite-difference", "forward" (`torch.func.jvp`), or a function (x, v) ↦ J(x)v.
        eta: the residual check ‖F + Jd‖ ≤ eta ‖F‖. Linearised updates go on until it holds; a
            nonlinear update that fails it restarts the window.
        line_search: backtrack until ‖F‖ falls.

    The solution is differentiable with respect to the tensors that `F` uses.

    >>> root(lambda x: x**3 - 8, torch.ones(2)).x.round(decimals=3)
    tensor([2., 2.])
    """
    settings = Settings(m, rtol, atol, max_iter, callback)
    return _solve(Roots(F, x0, jvp), settings, Strategy(update, eta, line_search))


def fixed_point(
    H: Callable[[Tensor], Tensor],
    x0: Tensor,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tensor], object] | None = None,
    update: str = "adaptive",
    jvp: str | Callable[[Tensor, Tensor], Tensor] = "finite-difference",
    eta: float | None = None,
    line_search: bool = True,
) -> Result:
    """Solve x = H(x), as `root` solves x − H(x) = 0. Your own `jvp` is that of H.

    >>> fixed_point(torch.cos, torch.zeros(1)).x.round(decimals=3)
    tensor([0.7390])
    """
    settings = Settings(m, rtol, atol, max_iter, callback)
    return _solve(FixedPoints(H, x0, jvp), settings, Strategy(update, eta, line_search))


def minimize(
    f: Callable[[Tensor], Tensor],
    x0: Tensor,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tensor], object] | None = None,
    update: str = "adaptive",
    jvp: str | Callable[[Tensor, Tensor], Tensor] = "finite-difference",
    eta: float | None = None,
    line_search: bool = True,
) -> Result:
    """Find a local minimum of f, as `root` solves ∇f(x) = 0, but descending on f.

    Autograd gives the gradient, and your own `jvp` is the product with the Hessian. The solution
    is not differentiable; for that, pass it to `root` with the gradient as F.

    >>> minimize(lambda x: (x**2 - 1).square().sum(), torch.tensor([0.01])).x.round(decimals=3)
    tensor([1.])
    """
    settings = Settings(m, rtol, atol, max_iter, callback)
    return _solve(Minima(f, x0, jvp), settings, Strategy(update, eta, line_search))


def _solve(problem: Roots, settings: Settings, strategy: Strategy) -> Result:
    with torch.autocast(problem.x0.device.type, enabled=False):
        result = Solve(problem, settings, strategy).run()
        if not (problem.tracked and torch.is_grad_enabled()):
            return result
        return differentiable(result, lambda x: problem.flat(problem.system(x)), settings)
