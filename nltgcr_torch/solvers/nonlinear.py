"""`root`, `fixed_point` and `minimize`: Algorithm 2 on three forms of problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from nltgcr_torch.solvers import descent, secant, trust_region
from nltgcr_torch.solvers.algorithm2 import Solve, Strategy
from nltgcr_torch.solvers.goal import Goal
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.problem import FixedPoints, Function, Minima, Product, Roots
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.unknowns import Tree

SMALL = 32  # unknowns for which a whole Jacobian costs less than Krylov iterations would
NARROW = 2  # pairs: in a batch of small systems, more cost more time than they save
BRIEF, LONG = 8, 100  # steps without progress that secant steps get, with a fallback and without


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
) -> Result:
    """Solve F(x) = 0, until ‖F(x)‖ ≤ max(rtol ‖F(x0)‖, atol).

    Without `rtol`, the test is made safe against bad and warm starts; docs/solvers.md says how.

    Args:
        F: maps a tensor, or a tuple or dict of them, to the same shapes and dtypes.
        x0: the first iterate.
        m, max_m, rtol, atol, max_iter, callback, batched: as for `tgcr`.
        update: "nonlinear" is Algorithm 2, at two evaluations an iteration. "linear" is inexact
            Newton with TGCR, at one. "adaptive" is linear for as long as the linear and the true
            residuals point the same way. "auto" takes each step as its own probe where that
            pays, and falls back on "adaptive".
        jvp: "finite-difference", "forward" (`torch.func.jvp`), or a function (x, v) ↦ J(x)v.
        eta: the residual check ‖F + Jd‖ ≤ eta ‖F‖. Linearised updates go on until it holds; a
            nonlinear update that fails it restarts the window.
        line_search: backtrack until ‖F‖ falls.

    The solution is differentiable with respect to the tensors that `F` uses.

    >>> root(lambda x: x**3 - 8, torch.ones(2)).x.round(decimals=3)
    tensor([2., 2.])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    return _solve(Roots(F, x0, jvp, batched), settings, Strategy(update, eta, line_search))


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
) -> Result:
    """Solve x = H(x), as `root` solves x − H(x) = 0. Your own `jvp` is that of H.

    >>> fixed_point(torch.cos, torch.zeros(1)).x.round(decimals=3)
    tensor([0.7390])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    return _solve(FixedPoints(H, x0, jvp, batched), settings, Strategy(update, eta, line_search))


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
) -> Result:
    """Find a local minimum of f, as `root` solves ∇f(x) = 0, but descending on f.

    Autograd gives the gradient, and your own `jvp` is the product with the Hessian. The solution
    is not differentiable; for that, pass it to `root` with the gradient as F. It sees no second
    derivatives off its path, so a start that is symmetric about a saddle can end on that saddle.

    `bounds` is (lower, upper). Each is None, a number, a tensor that broadcasts, or built like x0.

    >>> minimize(lambda x: (x**2 - 1).square().sum(), torch.tensor([0.01])).x.round(decimals=3)
    tensor([1.])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    return _solve(Minima(f, x0, jvp, batched, bounds), settings, Strategy(update, eta, line_search))


def _solve(problem: Roots, settings: Settings, strategy: Strategy) -> Result:
    with torch.autocast(problem.start.device.type, enabled=False):
        attempts = _attempts(problem, settings, strategy)
        goal = Goal(problem, settings)
        for attempt in attempts:
            goal.progress.reopen()
            if goal.progress.running():
                attempt(goal)
                goal.settle()
        result = goal.progress.result(problem.evaluations, problem.fun(goal.progress))
        if not (problem.tracked and torch.is_grad_enabled()):
            return result
        return differentiable(
            result, problem.unknowns, lambda x: problem.system(x, problem.call(x)), settings
        )


def _attempts(
    problem: Roots, settings: Settings, strategy: Strategy
) -> list[Callable[[Goal], None]]:
    """The iterations to try, each on what those before it left unsolved."""
    size, widest = problem.start.shape[1], settings.widest(problem.start)
    automatic = strategy == Strategy("auto", None, True)
    bounded = isinstance(problem, Minima) and problem.bounds is not None
    if not automatic and (settings.batched or bounded):
        raise ValueError(
            f"{'bounds' if bounded else 'batched=True'} cannot go with update={strategy.update!r}, "
            f"eta={strategy.eta!r} and line_search={strategy.line_search}. Leave those three out."
        )
    if strategy.update == "auto":
        strategy = replace(strategy, update="adaptive")

    def krylov(goal: Goal, relative: bool = False) -> None:
        Solve(
            goal, goal.start if relative else goal.best_point(), settings, strategy, relative
        ).run()

    if not automatic:
        return [krylov]
    single = [] if settings.batched or bounded else [krylov]
    if isinstance(problem, Minima):
        if single and problem.jvp != "finite-difference":
            return [krylov]
        return [partial(descent.solve, problem=problem, widest=widest), *single]
    whole: list[Callable[[Goal], None]] = []
    if size <= widest:
        whole.append(lambda goal: trust_region.solve(goal, goal.start))
        whole.append(lambda goal: trust_region.solve(goal, goal.start, recent=1))
    last = [partial(krylov, relative=True)] if single else []
    attempts: list[Callable[[Goal], None]]
    attempts = [*whole, *single] if whole and size <= SMALL else [*single, *whole, *last]
    if settings.batched or isinstance(problem, FixedPoints):
        narrow = whole and not isinstance(problem, FixedPoints)  # the Jacobian can take over
        pairs, patience = min(widest, NARROW) if narrow else widest, BRIEF if attempts else LONG
        attempts.insert(0, partial(secant.solve, widest=pairs, patience=patience))
    return attempts
