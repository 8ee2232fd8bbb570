"""`least_squares`: fitting models to data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from nltgcr_torch.checks import require
from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.fits import Fits
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.loop import Solve
from nltgcr_torch.solvers.methods.gauss_newton import GaussNewton
from nltgcr_torch.solvers.methods.marquardt import Marquardt
from nltgcr_torch.solvers.problem import Function, Product
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

MOST_UNKNOWNS, MOST_ENTRIES = 128, 2**27  # of a whole Jacobian, which costs a product a column


def least_squares(
    residuals: Function,
    x0: Tree,
    *,
    bounds: tuple[Tree, Tree] | None = None,
    batched: bool = False,
    loss: str = "linear",
    f_scale: float = 1.0,
    method: str = "auto",
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tree], object] | None = None,
    jvp: Product | None = None,
    max_m: int | None = None,
) -> Result:
    """Find a local minimum of the sum of squares of `residuals(x)`.

    Args:
        residuals: maps the unknowns to a tensor of any shape, or a tuple or dict of them.
        bounds, batched, m, max_m, max_iter, callback: as for `minimize`.
        loss: "linear", or one that gives outliers less say: "soft_l1", "huber", "cauchy", "arctan".
        f_scale: the size of a residual at which such a loss sets in.
        method: "levenberg-marquardt" forms the Jacobian, and "gauss-newton" never does. "auto"
            takes the first for up to 128 unknowns.
        rtol, atol: as for `minimize`, on the gradient of the cost.
        jvp: how a whole Jacobian is formed: "finite-difference", "forward", or a function
            (x, v) ↦ J(x)v. By default autograd gives it, unless that fails or a batch is fitted
            with no derivative or `rtol` asked for.

    The result's `fun` has the residuals, and its `covariance` that of the flattened unknowns. The
    solution is differentiable with respect to the bounds and the tensors that `residuals` uses.

    >>> t = torch.tensor([0.0, 1.0, 2.0])
    >>> fit = least_squares(lambda p: p[0] * (p[1] * t).exp() - 3 * 2**t, torch.ones(2))
    >>> fit.x.round(decimals=3)
    tensor([3.0000, 0.6930])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    names = "auto", Marquardt.name, GaussNewton.name
    require(method in names, "method", method, f"one of {names}")
    problem = Fits(
        residuals, Unknowns("x0", x0, batched, real=True), x0, jvp, bounds, (loss, f_scale)
    )
    with torch.autocast(problem.start.device.type, enabled=False):
        x = problem.start
        first, size = problem.called(x), x.shape[-1]
        small = size <= MOST_UNKNOWNS and first.numel() * size <= MOST_ENTRIES
        whole = method == Marquardt.name or method == "auto" and small
        problem.tracked = problem.tracked and torch.is_grad_enabled()
        problem.precise = problem.tracked or bool(transforms.levels()) or transforms.forward_mode()
        wanted = problem.precise or rtol is not None or not batched
        problem.exact = wanted if jvp is None else jvp != "finite-difference"
        if whole:
            start, problem.gram = problem.linearised(
                x, first, problem.cost(first), each.full(x, True)
            )
        else:
            start = problem.at(x)
        solve = Solve(problem, settings, start, start.residual)
        solve.run([Marquardt if whole else GaussNewton])
        result: Any = solve.result()
        if whole:
            result = replace(result, covariance=problem.covariance(solve.best, first.shape[-1]))
        return differentiable(solve, result, lambda x: problem.equations(x, solve.best))
