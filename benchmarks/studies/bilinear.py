"""The game min over x, max over y, of xᵀAy + bᵀx + cᵀy. The error is the distance to its saddle."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ..baselines.krylov import System, measure
from ..data.source import DataSource
from ..study_rows import Row
from .linear import gram, unit


def game(A: np.ndarray, b: np.ndarray, c: np.ndarray, sign: int) -> System:
    """With sign −1 the skew field of gradient descent-ascent; with +1 the gradient itself."""
    matrix = np.block([[0 * A, A], [sign * A.T, 0 * A]])
    right = -np.concatenate([b, sign * c])
    return System(matrix, right, np.linalg.solve(matrix, right))


def rows(
    data: DataSource, device: torch.device, n: int, starts: int, limit: int, solvers: list[str]
) -> Iterator[Row]:
    generator = np.random.default_rng(0)
    normal, (b, c) = generator.standard_normal((n, n)), generator.standard_normal((2, n))
    for table, A in (("spd", gram(normal)), ("random", unit(normal))):
        run = partial(measure, starts=starts, limit=limit, device=device)
        for name in solvers:
            yield Row(table, name, partial(run, name, game(A, b, c, -1)))
        yield Row(table, "TGCR(1), symmetric form", partial(run, "TGCR(1)", game(A, b, c, 1)))
