"""Bratu's problem, −Δu = λ exp(u) on the unit square, from u = 0 to a relative residual of 1e-8."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

from nltgcr_torch import root

from ..data.source import DataSource
from ..memory import numpy_bytes, torch_bytes
from ..study_rows import TIMING_SECONDS, Columns, Row, seconds
from ..training import stored

TOLERANCE = 1e-8
SCIPY = "SciPy newton_krylov"


def residual(u: Any, library: Any, strength: float) -> Any:
    """The same operations in torch and in NumPy."""
    result = library.exp(u)
    result *= -strength / (len(u) + 1) ** 2
    result += 4 * u
    result[1:] -= u[:-1]
    result[:-1] -= u[1:]
    result[:, 1:] -= u[:, :-1]
    result[:, :-1] -= u[:, 1:]
    return result


def measure(name: str, side: int, strength: float, device: torch.device) -> Columns:
    library, calls = np if name == SCIPY else torch, 0
    first = np.linalg.norm(residual(np.zeros((side, side)), np, strength))

    def F(u: Any) -> Any:
        nonlocal calls
        calls += 1
        return residual(u, library, strength)

    def solve() -> np.ndarray:
        if name == SCIPY:
            stop = {"f_tol": TOLERANCE * first, "tol_norm": np.linalg.norm}
            return scipy.optimize.newton_krylov(F, np.zeros((side, side)), **stop)
        start = torch.zeros(side, side, dtype=torch.float64, device=device)
        return (
            root(F, start, rtol=TOLERANCE, update=name.split()[-1].replace("default", "auto"))
            .x.cpu()
            .numpy()
        )

    error = float(np.linalg.norm(residual(solve(), np, strength)) / first)
    columns = {"evaluations": calls, "error": stored(error)}
    columns["seconds"] = stored(seconds(solve, device, 3 * TIMING_SECONDS))
    peak = numpy_bytes(solve) if name == SCIPY else torch_bytes(solve)[0]
    return columns | {"peak MB": stored(peak / 1e6)}


def rows(
    data: DataSource, device: torch.device, sides: list[int], strength: float
) -> Iterator[Row]:
    for side in sides:
        for name in ("nlTGCR(1) default", "nlTGCR(1) nonlinear", "nlTGCR(1) linear", SCIPY):
            yield Row(f"grid-{side}", name, partial(measure, name, side, strength, device))
