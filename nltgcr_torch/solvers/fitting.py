"""`least_squares`: fitting models to data."""

from collections.abc import Callable
from dataclasses import replace

import torch

from nltgcr_torch.solvers import transforms
from nltgcr_torch.solvers.factorization import covariance, wide
from nltgcr_torch.solvers.fit_problem import Fits
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.loop import Solve
from nltgcr_torch.solvers.losses import Loss
from nltgcr_torch.solvers.methods.gauss_newton import GaussNewton
from nltgcr_torch.solvers.methods.marquardt import Marquardt
from nltgcr_torch.solvers.options import Options, full_precision
from nltgcr_torch.solvers.problem import Function, Point, Product
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.unknowns import Tree, Unknowns
from nltgcr_torch.utils.checks import require

# The largest Jacobian that "auto" forms. Each of its columns costs a product.
MAX_UNKNOWNS = 128
MAX_ENTRIES = 2**27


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
    """Find a local minimum of the sum of squares of `residuals(x)`, or of a robust loss of them.

    The answer does not depend on the units of the unknowns. By default, Levenberg-Marquardt stops
    once a further step could remove only 1e-8 of the residuals (1e-5 in single precision), or only
    rounding. Gauss-Newton stops as `minimize` does.

    Args:
        residuals: Maps the unknowns to a tensor of any shape, or to a tuple or dict of them.
        x0: The first iterate: a real or complex tensor in single or double precision, or a tuple,
            list or dict of them.
        bounds: (lower, upper). Each is None, a number, a tensor that broadcasts, or built like
            `x0`. The function is never called outside them. Default: None.
        batched: Whether the first dimension counts independent problems. The function is then
            called on the whole batch, and must not mix its problems. Default: False.
        loss: "linear", or one that gives outliers less weight: "soft_l1", "huber", "cauchy" or
            "arctan", as in SciPy. Default: "linear".
        f_scale: The size of a residual at which such a loss sets in. Default: 1.
        method: "levenberg-marquardt" forms the Jacobian, and "gauss-newton" never does. Default:
            "auto", which takes the first for up to 128 unknowns and 2²⁷ entries of the Jacobian.
        m: The pairs in the window of Gauss-Newton's inner solves at the start. Default: 1.
        max_m: The pairs to which that window may grow. Default: 32, or up to 128 if small.
        rtol: If given, the test is ‖gradient of the cost‖ ≤ max(rtol · its norm at x0, atol).
            Default: None, for the test described above.
        atol: A gradient with a smaller norm is always a success. Default: 0.
        max_iter: The most iterations. Default: ten times the unknowns, and at least 2,000.
        callback: Called with the iterate after each iteration. Default: None.
        jvp: How the whole Jacobian is formed: "finite-difference", "forward", or your own function
            (x, v) ↦ J(x)v. Default: None, for autograd, or differences where autograd fails.

    Returns:
        A `Result`. Its `x` is the solution, built like `x0`, or the best finite iterate if
        `converged` is False; `status` then says why. `fun` is the residuals. `x` is differentiable
        with respect to the bounds and the tensors that `residuals` uses.

        With Levenberg-Marquardt, `covariance` is that of the flattened unknowns. It is infinite for
        an unknown that the data does not determine, and zero for one at a bound.

    Examples:
        >>> t = torch.tensor([0.0, 1.0, 2.0])
        >>> fit = least_squares(lambda p: p[0] * (p[1] * t).exp() - 3 * 2**t, torch.ones(2))
        >>> fit.x.round(decimals=3)
        tensor([3.0000, 0.6930])

    References:
        Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.
        Huber, "Robust Statistics", 1981, for the covariance of a robust fit.
    """
    options = Options(m, max_m, rtol, atol, max_iter, callback, batched)
    names = ("auto", Marquardt.name, GaussNewton.name)
    require(method in names, "method", method, f"one of {names}")
    unknowns = Unknowns("x0", x0, batched, real=True)
    problem = Fits(residuals, unknowns, x0, jvp, bounds, Loss(loss, f_scale))

    with full_precision(problem.start.device):
        first = problem.output(problem.start)
        size = problem.start.shape[-1]
        is_small = size <= MAX_UNKNOWNS and first.numel() * size <= MAX_ENTRIES
        forms_jacobian = method == Marquardt.name or (method == "auto" and is_small)
        problem.uses_gradients &= torch.is_grad_enabled()
        under_transform = transforms.levels() > 0 or transforms.forward_mode()
        problem.will_be_differentiated = problem.uses_gradients or under_transform

        start = problem.linearize_start(first) if forms_jacobian else problem.at(problem.start)
        solve = Solve(problem, options, start, start.residual)
        solve.run([Marquardt if forms_jacobian else GaussNewton])
        result = solve.result()
        if forms_jacobian:
            result = replace(result, covariance=_covariance(problem, solve.best))
        return differentiable(solve, result, lambda x: problem.equations(x, solve.best))


def _covariance(problem: Fits, solution: Point) -> torch.Tensor:
    residuals, J = problem.latest
    free = ~problem.active_set(solution)
    found = covariance(wide(J), wide(residuals), free, problem.loss, problem.rank_tolerance)
    return found.to(solution.x.dtype)
