"""`root`, `fixed_point` and `minimize`, and the methods that each of them tries."""

from collections.abc import Callable
from functools import partial

from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.loop import MethodFactory, Solve
from nltgcr_torch.solvers.methods.anderson import Anderson
from nltgcr_torch.solvers.methods.lbfgs import LBFGS
from nltgcr_torch.solvers.methods.nltgcr import PaperMethod, Strategy
from nltgcr_torch.solvers.methods.powell import Powell
from nltgcr_torch.solvers.options import Options, full_precision
from nltgcr_torch.solvers.problem import (
    FINITE_DIFFERENCE,
    FixedPoints,
    Function,
    Minima,
    Product,
    Roots,
)
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.stopping import SMALL_PROBLEM
from nltgcr_torch.solvers.unknowns import Tree, Unknowns
from nltgcr_torch.utils.checks import require

NARROW_WINDOW = 2  # pairs: in a batch, more cost more time than they save, unless it is hard
# The steps without progress that Anderson's method gets, if another can take over and if none can.
BRIEF_PATIENCE = 8
LONG_PATIENCE = 100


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
    """Find x with F(x) = 0.

    By default it stops once ‖F‖ has fallen by 1e-8 (1e-5 in single precision) or to rounding, and
    each equation is also small beside its own terms Σⱼ |∂Fᵢ/∂xⱼ| |xⱼ|. It can end at a local
    minimum of ‖F‖, which it reports as a failure.

    Args:
        F: Maps the unknowns to values of the same shapes and dtypes.
        x0: The first iterate: a real or complex tensor in single or double precision, or a tuple,
            list or dict of them.
        m: The pairs in the window at the start, or None to keep all. Default: 1.
        max_m: The pairs to which the window may grow, if the problem needs more. `max_m=m` holds
            it at m, as the paper does. Default: 32, or up to 128 for a small problem.
        rtol: If given, the test is ‖F(x)‖ ≤ max(rtol · ‖F(x0)‖, atol), and nothing else.
            Default: None, for the test described above.
        atol: A residual with a smaller norm is always a success. Default: 0.
        max_iter: The most iterations. Default: ten times the unknowns, and at least 2,000.
        callback: Called with the iterate after each iteration. Default: None.
        update: How the paper's method proceeds. "nonlinear" is Algorithm 2, at two evaluations an
            iteration. "linear" is inexact Newton with TGCR, at one. "adaptive" is linear for as
            long as the linear and the true residual point the same way. Setting this, `eta` or
            `line_search` selects that method. Default: "auto", which for it means "adaptive".
        eta: The residual check ‖F + Jd‖ ≤ eta ‖F‖. Linear updates go on until it holds, and a
            nonlinear update that fails it restarts the window. Default: None.
        line_search: Whether the paper's method backtracks until ‖F‖ falls. Default: True.
        jvp: How Jv is computed: "finite-difference", "forward" (`torch.func.jvp`), or your own
            function (x, v) ↦ J(x)v. Default: "finite-difference".
        batched: Whether the first dimension counts independent problems. The function is then
            called on the whole batch, and must not mix its problems. Default: False.
        method: "nltgcr" is the paper's, and takes no batch. "powell" forms the whole Jacobian.
            "anderson" needs one evaluation an iteration. Default: "auto", which tries in turn
            those that suit the problem.

    Returns:
        A `Result`. Its `x` is the solution, built like `x0`, or the best finite iterate if
        `converged` is False; `status` then says why. `fun` is F(x). `x` is differentiable
        with respect to the tensors that `F` uses.

    Examples:
        >>> import torch
        >>> root(lambda x: x**3 - 8, torch.ones(2)).x.round(decimals=3)
        tensor([2., 2.])

    References:
        He, Zhao, Tang, Ho, Saad and Xi, "An Efficient Nonlinear Acceleration method that Exploits
        Symmetry of the Hessian", 2022, arXiv:2210.12573.
        Powell, "A hybrid method for nonlinear equations", 1970.
    """
    options = Options(m, max_m, rtol, atol, max_iter, callback, batched)
    problem = Roots(F, Unknowns("x0", x0, batched, real=True), x0, jvp)
    return _solve(problem, options, Strategy(update, eta, line_search), method)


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
    """Find x with x = H(x), as a root of F(x) = x − H(x). H need not be a contraction.

    By default it stops once ‖F‖ has fallen by 1e-8 (1e-5 in single precision) or to rounding, and
    each equation is also small beside its own terms Σⱼ |∂Fᵢ/∂xⱼ| |xⱼ|.

    Args:
        H: Maps the unknowns to values of the same shapes and dtypes.
        x0: The first iterate: a real or complex tensor in single or double precision, or a tuple,
            list or dict of them.
        m: The pairs in the window at the start, or None to keep all. Default: 1.
        max_m: The pairs to which the window may grow, if the problem needs more. `max_m=m` holds
            it at m, as the paper does. Default: 32, or up to 128 for a small problem.
        rtol: If given, the test is ‖F(x)‖ ≤ max(rtol · ‖F(x0)‖, atol), and nothing else.
            Default: None, for the test described above.
        atol: A residual with a smaller norm is always a success. Default: 0.
        max_iter: The most iterations. Default: ten times the unknowns, and at least 2,000.
        callback: Called with the iterate after each iteration. Default: None.
        update: How the paper's method proceeds. "nonlinear" is Algorithm 2, at two evaluations an
            iteration. "linear" is inexact Newton with TGCR, at one. "adaptive" is linear for as
            long as the linear and the true residual point the same way. Setting this, `eta` or
            `line_search` selects that method. Default: "auto", which for it means "adaptive".
        eta: The residual check ‖F + Jd‖ ≤ eta ‖F‖. Linear updates go on until it holds, and a
            nonlinear update that fails it restarts the window. Default: None.
        line_search: Whether the paper's method backtracks until ‖F‖ falls. Default: True.
        jvp: How the product with H's Jacobian is computed: "finite-difference", "forward"
            (`torch.func.jvp`), or your own function of (x, v). Default: "finite-difference".
        batched: Whether the first dimension counts independent problems. The function is then
            called on the whole batch, and must not mix its problems. Default: False.
        method: "anderson" needs one evaluation an iteration. "nltgcr" is the paper's, and takes no
            batch. "powell" forms the whole Jacobian. Default: "auto", which tries Anderson's
            first, and then those that suit the problem.

    Returns:
        A `Result`. Its `x` is the solution, built like `x0`, or the best finite iterate if
        `converged` is False; `status` then says why. `fun` is H(x). `x` is differentiable
        with respect to the tensors that `H` uses.

    Examples:
        >>> import torch
        >>> fixed_point(torch.cos, torch.zeros(1)).x.round(decimals=3)
        tensor([0.7390])

    References:
        He, Zhao, Tang, Ho, Saad and Xi, "An Efficient Nonlinear Acceleration method that Exploits
        Symmetry of the Hessian", 2022, arXiv:2210.12573.
        Anderson, "Iterative procedures for nonlinear integral equations", 1965.
    """
    options = Options(m, max_m, rtol, atol, max_iter, callback, batched)
    problem = FixedPoints(H, Unknowns("x0", x0, batched, real=True), x0, jvp)
    return _solve(problem, options, Strategy(update, eta, line_search), method)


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
    """Find a local minimum of f. Autograd gives its gradient F.

    By default it stops once ‖F‖ has fallen by 1e-8 (1e-5 in single precision) or to rounding, has
    ceased to fall quickly, and each entry is also small beside its own terms Σⱼ |∂Fᵢ/∂xⱼ| |xⱼ|. It
    sees no curvature off its path, so from a start that is symmetric about a saddle it can end on
    that saddle.

    Args:
        f: Maps the unknowns to one real number, or to one for each problem of a batch.
        x0: The first iterate: a real or complex tensor in single or double precision, or a tuple,
            list or dict of them.
        m: The pairs in the window at the start, or None to keep all. Default: 1.
        max_m: The pairs to which the window may grow, if the problem needs more. `max_m=m` holds
            it at m, as the paper does. Default: 32, or up to 128 for a small problem.
        rtol: If given, the test is ‖F(x)‖ ≤ max(rtol · ‖F(x0)‖, atol), and nothing else.
            Default: None, for the test described above.
        atol: A residual with a smaller norm is always a success. Default: 0.
        max_iter: The most iterations. Default: ten times the unknowns, and at least 2,000.
        callback: Called with the iterate after each iteration. Default: None.
        update: How the paper's method proceeds. "nonlinear" is Algorithm 2, at two evaluations an
            iteration. "linear" is inexact Newton with TGCR, at one. "adaptive" is linear for as
            long as the linear and the true residual point the same way. Setting this, `eta` or
            `line_search` selects that method. Default: "auto", which for it means "adaptive".
        eta: The residual check ‖F + Jd‖ ≤ eta ‖F‖. Linear updates go on until it holds, and a
            nonlinear update that fails it restarts the window. Default: None.
        line_search: Whether the paper's method backtracks until f falls. Default: True.
        jvp: How the paper's method gets Hessian-vector products: "finite-difference", "forward"
            (`torch.func.jvp`), or your own function of (x, v). Default: "finite-difference".
        batched: Whether the first dimension counts independent problems. The function is then
            called on the whole batch, and must not mix its problems. Default: False.
        bounds: (lower, upper). Each is None, a number, a tensor that broadcasts, or built like
            `x0`. The function is never called outside them. Default: None.
        method: "lbfgs", or "nltgcr", which is the paper's and takes neither a batch nor bounds.
            Default: "auto", which tries them in that order, or the latter alone for an exact `jvp`.

    Returns:
        A `Result`. Its `x` is the solution, built like `x0`, or the best finite iterate if
        `converged` is False; `status` then says why. `fun` is f(x). `x` is differentiable
        with respect to the bounds and the tensors that `f` uses.

    Examples:
        >>> import torch
        >>> minimize(lambda x: (x**2 - 1).square().sum(), torch.tensor([0.01])).x.round(decimals=3)
        tensor([1.])

    References:
        He, Zhao, Tang, Ho, Saad and Xi, "An Efficient Nonlinear Acceleration method that Exploits
        Symmetry of the Hessian", 2022, arXiv:2210.12573.
        Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989.
    """
    options = Options(m, max_m, rtol, atol, max_iter, callback, batched)
    problem = Minima(f, Unknowns("x0", x0, batched, real=True), x0, jvp, bounds)
    return _solve(problem, options, Strategy(update, eta, line_search), method)


def _solve(problem: Roots, options: Options, strategy: Strategy, method: str) -> Result:
    methods = _choose_methods(problem, options, strategy, method)
    with full_precision(problem.start.device):
        start = problem.at(problem.start)
        solve = Solve(problem, options, start, start.residual)
        solve.run(methods)
        return differentiable(solve, solve.result(), lambda x: problem.equations(x, solve.best))


def _choose_methods(
    problem: Roots, options: Options, strategy: Strategy, method: str
) -> list[MethodFactory]:
    """Return the methods to try, each on what those before it left unsolved."""
    names = ("auto", "nltgcr", *(["lbfgs"] if problem.minimizing else ["powell", "anderson"]))
    require(method in names, "method", method, f"one of {names}")
    given = (
        f"update={strategy.update!r}, eta={strategy.eta!r} and line_search={strategy.line_search}"
    )
    if strategy != Strategy():
        remedy = f"'nltgcr' with {given}, which are its own"
        require(method in ("auto", "nltgcr"), "method", method, remedy)
        method = "nltgcr"
    paper_can_run = not options.batched and problem.bounds is None
    if method == "nltgcr" and not paper_can_run:
        raise ValueError(
            f"{'bounds' if problem.bounds else 'batched=True'} cannot go with method='nltgcr', nor "
            f"with its options {given}. Leave those out."
        )

    max_pairs = options.max_pairs(problem.start)
    named: dict[str, list[MethodFactory]] = {
        "nltgcr": [partial(PaperMethod, strategy=strategy)] if paper_can_run else [],
        "lbfgs": [LBFGS],
        "powell": [Powell, partial(Powell, scaled=True), partial(Powell, recent=1)],
        "anderson": [partial(Anderson, max_pairs=max_pairs, patience=LONG_PATIENCE)],
    }
    if method != "auto":
        return named[method]
    if problem.minimizing:
        wants_exact_products = paper_can_run and problem.jvp != FINITE_DIFFERENCE
        return named["nltgcr"] if wants_exact_products else named["lbfgs"] + named["nltgcr"]

    size = problem.start.shape[-1]
    powell = named["powell"] if size <= max_pairs else []
    is_fixed_point = isinstance(problem, FixedPoints)
    brief_anderson = partial(Anderson, max_pairs=max_pairs, patience=BRIEF_PATIENCE)
    methods: list[MethodFactory] = []
    if options.batched:
        narrow = min(max_pairs, NARROW_WINDOW)
        methods.append(partial(Anderson, max_pairs=narrow, patience=BRIEF_PATIENCE))
        if not powell:
            return methods + named["anderson"]
    if is_fixed_point:
        methods.append(brief_anderson)
    if options.batched or (powell and size <= SMALL_PROBLEM):
        return methods + powell + named["nltgcr"]
    relative = partial(PaperMethod, strategy=strategy, relative=True)
    return [*methods, *named["nltgcr"], *powell, relative]
