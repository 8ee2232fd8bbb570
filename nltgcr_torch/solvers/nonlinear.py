"""`root`, `fixed_point` and `minimize`, and the methods that each of them tries."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from nltgcr_torch.checks import require
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.loop import Attempt, Solve
from nltgcr_torch.solvers.methods.anderson import Anderson
from nltgcr_torch.solvers.methods.lbfgs import LBFGS
from nltgcr_torch.solvers.methods.nltgcr import NLTGCR, Strategy
from nltgcr_torch.solvers.methods.powell import Powell
from nltgcr_torch.solvers.problem import FixedPoints, Function, Minima, Product, Roots
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.stopping import SMALL
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

NARROW = 2  # pairs: in a batch, more cost more time than they save, unless it is hard
BRIEF, LONG = 8, 100  # steps without progress that Anderson's gets, with a fallback and without


def root(
    F: Function,
    x0: Tree,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tree], object] | None = None,
    update: str = "auto",
    jvp: Product = "finite-difference",
    eta: float | None = None,
    line_search: bool = True,
    max_m: int | None = None,
    batched: bool = False,
    method: str = "auto",
) -> Result:
    """Solve F(x) = 0, until ‖F(x)‖ ≤ max(rtol ‖F(x0)‖, atol).

    Without `rtol`, each equation must also be solved in its own scale; docs/solvers.md says how.

    Args:
        F: maps a tensor, or a tuple or dict of them, to the same shapes and dtypes.
        x0: the first iterate.
        m, max_m, rtol, atol, max_iter, callback, batched: as for `tgcr`.
        update: "nonlinear" is Algorithm 2, at two evaluations an iteration. "linear" is inexact
            Newton with TGCR, at one. "adaptive" is linear for as long as the linear and the true
            residuals point the same way. Any of them, `eta` or `line_search=False` means
            the method "nltgcr", whose "auto" is "adaptive".
        method: "nltgcr" is the paper's. "powell" forms the whole Jacobian, and "anderson" takes
            each step as its own probe. "auto" tries in turn those that suit the problem.
        jvp: "finite-difference", "forward" (`torch.func.jvp`), or a function (x, v) ↦ J(x)v.
        eta: the residual check ‖F + Jd‖ ≤ eta ‖F‖. Linearised updates go on until it holds; a
            nonlinear update that fails it restarts the window.
        line_search: backtrack until ‖F‖ falls.

    The solution is differentiable with respect to the tensors that `F` uses.

    >>> root(lambda x: x**3 - 8, torch.ones(2)).x.round(decimals=3)
    tensor([2., 2.])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    problem = Roots(F, Unknowns("x0", x0, batched, real=True), x0, jvp)
    return _solve(problem, settings, Strategy(update, eta, line_search), method)


def fixed_point(
    H: Function,
    x0: Tree,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tree], object] | None = None,
    update: str = "auto",
    jvp: Product = "finite-difference",
    eta: float | None = None,
    line_search: bool = True,
    max_m: int | None = None,
    batched: bool = False,
    method: str = "auto",
) -> Result:
    """Solve x = H(x), as `root` solves x − H(x) = 0. Your own `jvp` is that of H.

    >>> fixed_point(torch.cos, torch.zeros(1)).x.round(decimals=3)
    tensor([0.7390])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    problem = FixedPoints(H, Unknowns("x0", x0, batched, real=True), x0, jvp)
    return _solve(problem, settings, Strategy(update, eta, line_search), method)


def minimize(
    f: Function,
    x0: Tree,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tree], object] | None = None,
    update: str = "auto",
    jvp: Product = "finite-difference",
    eta: float | None = None,
    line_search: bool = True,
    max_m: int | None = None,
    batched: bool = False,
    bounds: tuple[Tree, Tree] | None = None,
    method: str = "auto",
) -> Result:
    """Find a local minimum of f, as `root` solves ∇f(x) = 0, but descending on f.

    Autograd gives the gradient, and your own `jvp` is the product with the Hessian. `method` is
    "lbfgs", "nltgcr" or "auto". It sees no second derivatives off its path, so a start that is
    symmetric about a saddle can end on that saddle.

    `bounds` is (lower, upper). Each is None, a number, a tensor that broadcasts, or built like x0.

    >>> minimize(lambda x: (x**2 - 1).square().sum(), torch.tensor([0.01])).x.round(decimals=3)
    tensor([1.])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    problem = Minima(f, Unknowns("x0", x0, batched, real=True), x0, jvp, bounds)
    return _solve(problem, settings, Strategy(update, eta, line_search), method)


def _solve(problem: Roots, settings: Settings, strategy: Strategy, method: str) -> Result:
    with torch.autocast(problem.start.device.type, enabled=False):
        attempts = _attempts(problem, settings, strategy, method)
        start = problem.at(problem.start)
        solve = Solve(problem, settings, start, start.residual)
        solve.run(attempts)
        return differentiable(solve, solve.result(), lambda x: problem.equations(x, solve.best))


def _attempts(problem: Roots, settings: Settings, strategy: Strategy, method: str) -> list[Attempt]:
    """The methods to try, each on what those before it left unsolved."""
    names = ("auto", "nltgcr", *(["lbfgs"] if problem.minimizing else ["powell", "anderson"]))
    require(method in names, "method", method, f"one of {names}")
    options = (
        f"update={strategy.update!r}, eta={strategy.eta!r} and line_search={strategy.line_search}"
    )
    if strategy != Strategy("auto", None, True):
        require(
            method in names[:2], "method", method, f"'nltgcr' with {options}, which are its own"
        )
        method = "nltgcr"
    single = not settings.batched and problem.bounds is None
    if method == "nltgcr" and not single:
        raise ValueError(
            f"{'bounds' if problem.bounds else 'batched=True'} cannot go with method='nltgcr', nor "
            f"with its options {options}. Leave those out."
        )
    strategy = replace(strategy, update="adaptive") if strategy.update == "auto" else strategy
    size, widest = problem.start.shape[-1], settings.widest(problem.start)
    papers: list[Attempt] = [partial(NLTGCR, strategy=strategy)] * single
    powell: list[Attempt] = [Powell, partial(Powell, balanced=True), partial(Powell, recent=1)]
    anderson: list[Attempt] = [partial(Anderson, widest=widest, patience=LONG)]
    lbfgs: list[Attempt] = [LBFGS]
    if method != "auto":
        return {"nltgcr": papers, "lbfgs": lbfgs, "powell": powell, "anderson": anderson}[method]
    if problem.minimizing:
        return papers if single and problem.jvp != "finite-difference" else lbfgs + papers
    whole = powell if size <= widest else []
    last: list[Attempt] = [partial(NLTGCR, strategy=strategy, relative=True)] * single
    attempts = [*whole, *papers] if whole and size <= SMALL else [*papers, *whole, *last]
    if settings.batched:
        narrow = partial(Anderson, widest=min(widest, NARROW), patience=BRIEF)
        wide = [partial(Anderson, widest=widest, patience=BRIEF)] if whole else anderson
        return [narrow, *(wide if isinstance(problem, FixedPoints) or not whole else []), *attempts]
    if isinstance(problem, FixedPoints):
        attempts.insert(0, partial(Anderson, widest=widest, patience=BRIEF))
    return attempts
