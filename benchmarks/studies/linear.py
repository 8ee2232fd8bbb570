"""Linear systems (section 4.1 of the paper and its appendix), and a large sparse one."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch

from ..baselines.krylov import System, measure
from ..data.source import DataSource
from ..study_rows import Columns, Row


def gram(normal: np.ndarray) -> np.ndarray:
    """AᵀA + αI at unit norm, with α chosen for a condition number of about 1,000."""
    product = normal.T @ normal
    return unit(unit(product) + 1e-3 * np.eye(len(normal)))


def unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.linalg.norm(matrix, 2)


@cache
def system(kind: str, n: int) -> System:
    generator = np.random.default_rng(0)
    b = generator.standard_normal(n)
    if kind == "poisson-3d":
        grid = (round(n ** (1 / 3)),) * 3
        laplacian = scipy.sparse.linalg.LaplacianNd(grid, boundary_conditions="dirichlet")
        return System(-laplacian.tosparse().tocsr().astype(float), b)
    normal = generator.standard_normal((n, n))
    shifted = normal + 1.5 * n**0.5 * np.eye(n)  # its symmetric part is only just definite
    matrices = {
        "spd": lambda: gram(normal),
        "indefinite": lambda: unit(normal + normal.T),
        "nonsymmetric": lambda: unit(shifted),
        "quadratic": lambda: unit(shifted + shifted.T),  # the Hessian of ½xᵀAx − bᵀx
    }
    return System(matrices[kind](), b)


def rows(data: DataSource, device: torch.device, systems: list[dict[str, Any]]) -> Iterator[Row]:
    def row(name: str, kind: str, n: int, starts: int, limit: int, solvers: object) -> Columns:
        return measure(name, system(kind, n), starts, limit, device)

    for entry in systems:
        for name in entry["solvers"]:
            yield Row(f"{entry['kind']}-{entry['n']}", name, partial(row, name, **entry))
