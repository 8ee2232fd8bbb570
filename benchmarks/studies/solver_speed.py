"""The solvers' seconds beside their peers', which take turns with them on the same problem."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from nltgcr_torch import fixed_point, least_squares, minimize, root, tgcr

from ..data.source import DataSource
from ..devices import clock
from ..study_rows import Columns, Row
from ..training import stored
from . import classic_problems as classic
from . import nist
from .classic import ROOT, SLOPE, Counted

CPU = torch.device("cpu")
SMALL_FITS = ("Chwirut2", "DanWood", "Gauss1", "Misra1a", "Rat43")
SCALABLE: dict[str, tuple[Callable[[Tensor], Tensor], list[float]]] = {
    "Broyden tridiagonal": (classic.broyden_tridiagonal, [-1.0]),
    "extended Rosenbrock": (classic.rosenbrock, [-1.2, 1]),
    "boundary value": (classic.boundary_value, [-0.1]),
}


def race(
    ours: Callable[[], Any], theirs: Callable[[], Any], solved: Callable[[Any], Any], turns: int
) -> Columns:
    """The median seconds of each, and whether its answer passes the same test."""
    times, answers = ([], []), [None, None]  # type: tuple[list[float], list[float]], list[Any]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(turns):
            for side, call in enumerate((ours, theirs)):
                start, answers[side] = clock(CPU), call()
                times[side].append(clock(CPU) - start)
    own, their = map(statistics.median, times)
    passed = [solved(torch.as_tensor(answer)) for answer in answers]
    columns = {"seconds": stored(own), "peer's seconds": stored(their)}
    return columns | {"ratio": stored(own / their), "solved": passed[0], "peer solved": passed[1]}


def system(F: Callable[[Tensor], Tensor], start: list[float], turns: int) -> Columns:
    x0 = torch.tensor(start, dtype=torch.float64)
    return race(
        lambda: root(F, x0).x,
        lambda: scipy.optimize.root(Counted(F), x0.numpy()).x,
        lambda x: bool(F(x).norm() < ROOT),
        turns,
    )


def minimum(F: Callable[[Tensor], Tensor], start: list[float], turns: int) -> Columns:
    """Ours must bring the gradient's norm under the bound; L-BFGS-B only its largest entry."""
    x0, options = torch.tensor(start, dtype=torch.float64), {"ftol": 0, "gtol": SLOPE}

    def f(x: Tensor) -> Tensor:
        return F(x).square().sum()

    def both(x: Any) -> tuple[float, np.ndarray]:
        value = f(leaf := torch.as_tensor(x).clone().requires_grad_())
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    return race(
        lambda: minimize(f, x0, rtol=0, atol=SLOPE).x,
        lambda: scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B", options=options).x,
        lambda x: bool(abs(both(x)[1]).max() <= SLOPE),
        turns,
    )


def convection(side: int, peclet: float, turns: int) -> Columns:
    """Central differences on a square grid, with this Péclet number in a cell, to 1e-8."""
    line = scipy.sparse.diags([-1 - peclet, 2.0, -1 + peclet], [-1, 0, 1], (side, side))
    matrix, b = scipy.sparse.kronsum(line, line, "csr"), torch.ones(side**2, dtype=torch.float64)
    starts, columns, values = map(torch.tensor, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        A = torch.sparse_csr_tensor(starts, columns, values)
    return race(
        lambda: tgcr(A, b).x,
        lambda: scipy.sparse.linalg.gmres(matrix, b.numpy(), rtol=1e-8)[0],
        lambda x: bool((b - A @ x).norm() <= 2e-8 * b.norm()),
        turns,
    )


def equilibrium(batch: int, width: int, turns: int) -> Columns:
    """z = tanh(zW + u) in float32, with ‖W‖ = 0.9, until each residual's norm is under 1e-3."""
    from torchdeq.solver.anderson import anderson_solver

    torch.manual_seed(0)
    W, u, bound = torch.randn(width, width), torch.randn(batch, width), 1e-3
    W *= 0.9 / torch.linalg.matrix_norm(W, 2)

    def H(z: Tensor) -> Tensor:
        return torch.addmm(u, z, W).tanh()

    return race(
        lambda: fixed_point(H, 0 * u, rtol=0, atol=bound, batched=True).x,
        lambda: anderson_solver(H, 0 * u, tol=bound)[0],
        lambda z: bool((H(z) - z).norm(dim=1).max() <= bound),
        turns,
    )


def small_fit(name: str, turns: int) -> Columns:
    """One of NIST's regressions, from its second start. Both sides get the same function."""
    problem = nist.problems()[name]
    residuals = nist.residuals(name)
    x0 = nist.double(problem["starts"][1])
    return race(
        lambda: least_squares(residuals, x0).x,
        lambda: scipy.optimize.least_squares(Counted(residuals), x0.numpy()).x,
        lambda x: nist.digits(x, problem["certified"]) >= nist.DIGITS,
        turns,
    )


def curves(count: int) -> Columns:
    """a exp(−bt) + c through 30 noisy points. SciPy loops over a function written in NumPy."""
    torch.manual_seed(0)
    t, truth = torch.linspace(0, 4, 30).double(), 0.5 + torch.rand(count, 3).double()

    def model(p: Any, t: Any, exp: Any) -> Any:
        return p[..., :1] * exp(-p[..., 1:2] * t) + p[..., 2:]

    y = model(truth, t, torch.exp) + 0.02 * torch.randn(count, len(t))

    def residuals(p: Tensor) -> Tensor:
        return model(p, t, torch.exp) - y

    def loop() -> np.ndarray:
        def one(p: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
            return model(p, t, np.exp) - y

        fit = partial(scipy.optimize.least_squares, one, np.ones(3))
        return np.stack([fit(args=(t.numpy(), row)).x for row in y.numpy()])

    def fitted(p: Tensor) -> int:
        return int((residuals(p).norm(dim=1) <= residuals(truth).norm(dim=1)).sum())

    return race(lambda: least_squares(residuals, 0 * truth + 1, batched=True).x, loop, fitted, 1)


def rows(
    data: DataSource,
    device: torch.device,
    sizes: list[int],
    side: int,
    batches: list[int],
    fits: int,
    turns: int,
) -> Iterator[Row]:
    larger = {f"{k}, {n}": (F, x * (n // len(x))) for k, (F, x) in SCALABLE.items() for n in sizes}
    for name, problem in (classic.SYSTEMS | larger).items():
        yield Row("systems", name, partial(system, *problem, turns))
    # The boundary value's sum of squares has a condition of n⁴, which neither side overcomes.
    for name, problem in (classic.LEAST_SQUARES | larger).items():
        if not name.startswith("boundary value, "):
            yield Row("minima", name, partial(minimum, *problem, turns))
    for name in SMALL_FITS:
        yield Row("fits", name, partial(small_fit, name, turns))
    for peclet in (0.05, 0.5):
        name = f"{side**2:,} unknowns, cell Péclet number {peclet}"
        yield Row("convection", name, partial(convection, side, peclet, 1))
    for batch in batches:
        yield Row(
            "equilibria", f"{batch} of width 256", partial(equilibrium, batch, 256, 2 * turns)
        )
    yield Row("curves", f"{fits:,} fits of 3 unknowns", partial(curves, fits))
