"""Linear solvers behind one interface, each measured to the same true error."""

import statistics
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch

from nltgcr_torch import tgcr

from .. import BenchmarkError
from ..study_rows import TIMING_SECONDS, Columns, seconds
from ..training import stored
from .anderson import Anderson

Watch = Callable[[Any], None] | None  # gets each iterate or, from GMRES, its relative residual

TOLERANCE = 1e-8
HOPELESS = 1e8  # an error at which a diverging solver is stopped
CURVE_POINTS = 100


@dataclass(frozen=True)
class System:
    A: Any  # a NumPy or SciPy matrix
    b: np.ndarray
    solution: np.ndarray | None = None  # if given, the error is the distance to it

    def error(self, x: np.ndarray) -> float:
        if self.solution is not None:
            return float(np.linalg.norm(x - self.solution) / np.linalg.norm(self.solution))
        return float(np.linalg.norm(self.b - self.A @ x) / np.linalg.norm(self.b))


def solver(name: str, system: System, device: torch.device) -> Callable[[Any, int, Watch], object]:
    """A function of the start, the count of iterations and a watcher. It has no tolerance."""
    kind, _, window = name.rstrip(")").partition("(")
    m, A, b = int(window) if window.isdecimal() else None, system.A, system.b
    if kind in ("CG", "MINRES"):
        run = getattr(scipy.sparse.linalg, kind.lower())
        return lambda x, count, watch: run(A, b, x, rtol=0, maxiter=count, callback=watch)
    if kind == "GMRES":
        run = partial(scipy.sparse.linalg.gmres, rtol=0, maxiter=1, callback_type="pr_norm")
        return lambda x, count, watch: run(A, b, x, restart=count, callback=watch)
    if scipy.sparse.issparse(A):
        rows, columns, values = map(torch.from_numpy, (A.indptr, A.indices, A.data))
        matrix = torch.sparse_csr_tensor(rows, columns, values, A.shape, check_invariants=True).to(
            device
        )
    else:
        matrix = torch.from_numpy(A).to(device)
    right = torch.from_numpy(b).to(device)

    def iterate(start: np.ndarray, count: int, watch: Watch) -> None:
        x, mixer = torch.from_numpy(start).to(device), Anderson(m, 1.0)
        callback = (lambda x: watch(x.cpu().numpy())) if watch else None
        if kind == "TGCR":
            tgcr(matrix, right, x, m=m, max_m=m, rtol=0, max_iter=count, callback=callback)
        for _ in range(count if kind == "Anderson" else 0):
            x = mixer.next(x, right - matrix @ x)
            if callback:
                callback(x)

    if kind not in ("TGCR", "Anderson"):
        raise BenchmarkError(f"No solver {name!r}. Use TGCR(m), Anderson(m), CG, MINRES or GMRES.")
    return iterate


class _Arrived(Exception):
    pass


def measure(name: str, system: System, starts: int, limit: int, device: torch.device) -> Columns:
    """Medians over random starts. A watched run finds the iterations; an unwatched one is timed."""
    solve, generator = solver(name, system, device), np.random.default_rng(1)
    first, histories = generator.standard_normal((starts, len(system.b))), []
    for start in first:
        histories.append(errors := [system.error(start)])

        def watch(x: Any, errors: list[float] = errors) -> None:
            errors.append(system.error(x) if np.ndim(x) else float(x))
            if not TOLERANCE < errors[-1] < HOPELESS:
                raise _Arrived

        with suppress(_Arrived):
            solve(start.copy(), limit, watch)
    counts = [len(errors) - 1 for errors in histories]
    typical = counts.index(statistics.median_low(counts))
    time = seconds(
        lambda: solve(first[typical].copy(), counts[typical], None), device, TIMING_SECONDS
    )
    shown = np.unique(np.linspace(0, counts[typical], CURVE_POINTS).astype(int)).tolist()
    return {
        "solved": f"{sum(errors[-1] <= TOLERANCE for errors in histories)} of {starts}",
        "iterations": counts[typical],
        # The first residual, and for TGCR the confirmation of the last.
        "products": counts[typical] + name.startswith("TGCR") + (not name.startswith("Anderson")),
        "error": stored(statistics.median(errors[-1] for errors in histories)),
        "seconds": stored(time),
        "curve": {"iterations": shown, "error": [stored(histories[typical][i]) for i in shown]},
    }
