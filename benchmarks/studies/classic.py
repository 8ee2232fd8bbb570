"""The solvers with their defaults, beside SciPy's, on problems from the literature.

Every other problem of a table was used to choose constants; the rest were set aside. Success is
judged here, from the x that comes back, and never by a solver's own status.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
import torch
from torch import Tensor

from nltgcr_torch import Result, fixed_point, minimize, root, tgcr

from ..data.source import DataSource
from ..devices import clock
from ..study_rows import Columns, Row
from ..training import stored
from . import classic_matrices
from .classic_problems import LEAST_SQUARES, SYSTEMS, Problem

ROOT = 1e-5  # a norm of F that counts as a root
SLOPE = 1e-6  # the gradient's largest entry, at which both minimisers' counts stop
MOST_CALLS = 5000
WINDOW = 128  # the most pairs that our solvers keep on these problems
HALVES = ("tuning", "set aside")


class Counted:
    """A function of tensors that also takes and returns NumPy's arrays, and counts its calls."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function, self.calls = function, 0

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        return self.function(x) if isinstance(x, Tensor) else self.function(torch.tensor(x)).numpy()


def outcome(
    result: Result, ours: int, theirs: int, solved: bool, they_solved: bool, matched_solved: bool
) -> Columns:
    """Return each side's evaluations and success. *Matched* is SciPy with settings like ours."""
    return {
        "ours": ours,
        "SciPy": theirs,
        "solved": solved,
        "SciPy solved": they_solved,
        "matched solved": matched_solved,
        "false success": result.converged and not solved,
        "method": result.method,
    }


def alone(evaluations: int, solved: bool) -> Columns:
    """Return what the paper's method does with no other beside it."""
    return {"nltgcr": evaluations, "nltgcr solved": solved}


def system(problem: Problem, factor: int) -> Columns:
    F, start = problem
    x0 = factor * torch.tensor(start, dtype=torch.float64)

    def is_root(x: Any) -> bool:
        return bool(F(torch.as_tensor(x)).norm() < ROOT)

    ours = Counted(F)
    theirs = Counted(F)
    result = root(ours, x0)
    default = scipy.optimize.root(theirs, x0.numpy())
    matched = scipy.optimize.root(Counted(F), x0.numpy(), tol=1e-14, options={"maxfev": MOST_CALLS})
    successes = is_root(result.x), is_root(default.x), is_root(matched.x)
    paper = root(F, x0, method="nltgcr")
    found = outcome(result, ours.calls, theirs.calls, *successes)
    return found | alone(paper.evaluations, is_root(paper.x))


def minimum(problem: Problem) -> Columns:
    """The count is of the calls until one met the gradient at the lowest f so far, to rounding."""
    x0, values, slopes = torch.tensor(problem[1], dtype=torch.float64), [], []

    def plain(x: Tensor) -> Tensor:
        return problem[0](x).square().sum()

    def f(x: Tensor) -> Tensor:
        gradient, value = torch.func.grad_and_value(plain)(x.detach())
        values.append(value.nan_to_num(math.inf).item())
        lowest = values[-1] <= min(values) * (1 + 1e-10)  # a far plateau is flat too
        slopes.append(gradient.abs().max().item() if lowest else math.inf)
        return plain(x)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        return f(torch.tensor(x)).item(), torch.func.grad(plain)(torch.tensor(x)).numpy()

    def count() -> tuple[int, bool]:
        met = [i for i, slope in enumerate(slopes, 1) if slope <= SLOPE]
        found = (met[0], True) if met else (len(slopes), False)
        slopes.clear()
        values.clear()
        return found

    result = minimize(f, x0, rtol=0, atol=SLOPE, max_iter=MOST_CALLS)
    ours, solved = count()
    options = {"ftol": 0, "gtol": SLOPE, "maxfun": MOST_CALLS}
    scipy.optimize.minimize(both, x0.numpy(), jac=True, method="L-BFGS-B", options=options)
    theirs, they_solved = count()
    scipy.optimize.minimize(
        both, x0.numpy(), jac=True, method="L-BFGS-B", options=options | {"maxcor": WINDOW}
    )
    _, matched_solved = count()
    curvatures = torch.linalg.eigvalsh(torch.autograd.functional.hessian(plain, result.x))
    saddle = bool(curvatures[0] < -1e-6 * curvatures[-1])
    minimize(f, x0, rtol=0, atol=SLOPE, max_iter=MOST_CALLS, method="nltgcr")
    found = outcome(result, ours, theirs, solved, they_solved, matched_solved)
    return found | alone(*count()) | {"ends on a saddle": saddle}


def linear(build: Callable[[], Tensor], jacobi: bool) -> Columns:
    torch.manual_seed(0)
    A = build()
    b, ours, theirs = torch.randn_like(A[0]), Counted(A.mv), Counted(A.mv)
    operator = scipy.sparse.linalg.LinearOperator(A.shape, theirs, dtype=float)
    if jacobi:
        M = A.diag().reciprocal().diag()
        result = tgcr(ours, b, preconditioner=M)
        default, _ = scipy.sparse.linalg.cg(operator, b.numpy(), rtol=1e-8, M=M.numpy())
        matched = default
    else:
        result = tgcr(ours, b)
        gmres = partial(scipy.sparse.linalg.gmres, b=b.numpy(), rtol=1e-8, maxiter=200)
        default, _ = gmres(operator, restart=20)
        matched, _ = gmres(A.numpy(), restart=WINDOW)

    def solves(x: Any) -> bool:
        return bool((b - A @ torch.as_tensor(x)).norm() < 2e-8 * b.norm())

    successes = solves(result.x), solves(default), solves(matched)
    found = outcome(result, ours.calls, theirs.calls, *successes)
    return found | alone(found["ours"], found["solved"])  # for a function, that is the default


def equilibrium(activation: str, width: int, radius: float) -> Columns:
    """z = σ(Wz + u), with W of that spectral radius. SciPy's count is its best of four methods."""
    torch.manual_seed(0)
    W, u = torch.randn(width, width, dtype=torch.float64), torch.randn(width, dtype=torch.float64)
    W *= radius / torch.linalg.eigvals(W).abs().max()

    def H(z: Tensor) -> Tensor:
        return getattr(torch, activation)(W @ z + u / 2)

    start, ours, counts = torch.zeros_like(u), Counted(H), []
    target = 1e-8 * H(start).norm().item()
    result = fixed_point(ours, start)
    stop = {"f_tol": target, "tol_norm": np.linalg.norm, "alpha": 1.0, "maxiter": 500}
    methods = [partial(scipy.optimize.anderson, M=m, w0=1e-4) for m in (5, 10)]
    for method in (*methods, scipy.optimize.broyden1, scipy.optimize.broyden2):
        theirs = Counted(lambda z: H(z) - z)
        with suppress(scipy.optimize.NoConvergence, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            method(theirs, start.numpy(), line_search=None, **stop)
            counts.append(theirs.calls)
    solved = bool((H(result.x) - result.x).norm() <= 1.01 * target)
    found = outcome(
        result, ours.calls, min(counts, default=500), solved, bool(counts), bool(counts)
    )
    paper = fixed_point(H, start, method="nltgcr")
    return found | alone(paper.evaluations, bool((H(paper.x) - paper.x).norm() <= 1.01 * target))


def batch(kind: str, problems: int, size: int) -> Columns:
    """One batched call against a loop over SciPy, which gets a function written in NumPy."""
    torch.manual_seed(0)
    c = 0.5 + torch.rand(problems, size, dtype=torch.float64)
    A = torch.randn(problems, size, size, dtype=torch.float64) / size**0.5

    def F(x: Any, c: Any, A: Any) -> Any:
        if kind == "dense cubic":
            return 2 * x + (A @ x[..., None])[..., 0] / 2 + x**3 / 10 - c
        value = (3 - 2 * x) * x + c
        value[..., 1:] -= x[..., :-1]
        value[..., :-1] -= 2 * x[..., 1:]
        return value

    x0, seconds = -torch.ones_like(c), ([], [])  # type: Tensor, tuple[list[float], list[float]]
    for _ in range(3):  # in turns
        start = clock(x0.device)
        ours = root(partial(F, c=c, A=A), x0, batched=True).x
        seconds[0].append(clock(x0.device) - start)
        start = clock(x0.device)
        each = zip(x0.numpy(), c.numpy(), A.numpy(), strict=True)
        theirs = np.stack([scipy.optimize.root(F, x, (*given,)).x for x, *given in each])
        seconds[1].append(clock(x0.device) - start)
    solved = [int((F(x, c, A).norm(dim=1) < ROOT).sum()) for x in (ours, torch.tensor(theirs))]
    columns = {"seconds": stored(min(seconds[0])), "SciPy's seconds": stored(min(seconds[1]))}
    columns["times faster"] = stored(min(seconds[1]) / min(seconds[0]))
    return columns | {"solved": solved[0], "SciPy solved": solved[1]}


def rows(data: DataSource, device: torch.device, problems: int, size: int) -> Iterator[Row]:
    layers = [(a, n, r) for a in ("tanh", "relu") for r in (0.5, 0.9, 1.1) for n in (32, 256)]
    layers = layers[:6] + layers[:5:-1]  # so that each half has both widths
    tables: dict[str, list[dict[str, Callable[[], Columns]]]] = {
        "systems": [
            {f"{name}, from {k}·x0": partial(system, problem, k) for k in (1, 10)}
            for name, problem in SYSTEMS.items()
        ],
        "minima": [{name: partial(minimum, p)} for name, p in LEAST_SQUARES.items()],
        "spd": [{n: partial(linear, build, True)} for n, build in classic_matrices.SPD.items()],
        "nonsymmetric": [
            {name: partial(linear, build, False)}
            for name, build in classic_matrices.GENERAL.items()
        ],
        "equilibria": [
            {"{}, width {}, radius {}".format(*layer): partial(equilibrium, *layer)}
            for layer in layers
        ],
    }
    for table, entries in tables.items():
        for index, entry in enumerate(entries):
            for name, measure in entry.items():
                yield Row(table, name, partial(labelled, measure, HALVES[index % 2]))
    for kind in ("Broyden tridiagonal", "dense cubic"):
        yield Row(
            "batches", f"{kind}: {problems} of size {size}", partial(batch, kind, problems, size)
        )


def labelled(measure: Callable[[], Columns], half: str) -> Columns:
    with torch.device("cpu"):  # SciPy runs there
        return {"half": half} | measure()
