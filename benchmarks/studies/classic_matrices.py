"""Matrices from textbook problems and from Higham's gallery, dense and in double precision."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

eye = partial(torch.eye, dtype=torch.float64)
rand = partial(torch.rand, dtype=torch.float64)
randn = partial(torch.randn, dtype=torch.float64)


def toeplitz(n: int, diagonals: dict[int, float]) -> Tensor:
    bands = [value * eye(n).diag()[abs(k) :].diag(k) for k, value in diagonals.items()]
    return torch.stack(bands).sum(0)


def grid(side: int, wind: float = 0.0, across: float = 1.0) -> Tensor:
    """Diffusion on a square, with centred convection along one axis."""
    along = toeplitz(side, {-1: -1 - wind, 0: 2, 1: wind - 1})
    other = across * toeplitz(side, {-1: -1, 0: 2, 1: -1})
    return torch.kron(along, eye(side)) + torch.kron(eye(side), other)


def scaled(A: Tensor, decades: float) -> Tensor:
    scale = 10 ** (decades * rand(len(A)))
    return scale[:, None] * A * scale


def diffusion(n: int, decades: float) -> Tensor:
    differences = toeplitz(n + 1, {-1: -1, 0: 1})[:, :n]
    return differences.T * 10 ** (decades * rand(n + 1)) @ differences


def network(n: int) -> Tensor:
    """A weighted graph's Laplacian, a little shifted."""
    weights = (10 ** (2 * rand(n, n)) * (rand(n, n) < 4 / n)).triu(1)
    weights = weights + weights.T
    return (weights.sum(1) + 0.01).diag() - weights


def gram(n: int, rows: int) -> Tensor:
    X = randn(rows, n)
    return scaled(X.T @ X, 1)


def kernel(n: int, noise: float) -> Tensor:
    points = rand(n, 2)
    return (-30 * torch.cdist(points, points) ** 2).exp() + (noise * (1 + 9 * rand(n))).diag()


def page_rank(n: int, damping: float) -> Tensor:
    return eye(n) - damping * eye(n)[torch.randint(n, (n,))].T


def saddle_point(side: int) -> Tensor:
    B = randn(side, side**2) / side
    return torch.cat([torch.cat([grid(side), B.T], 1), torch.cat([-B, 0 * eye(side)], 1)])


SPD: dict[str, Callable[[], Tensor]] = {
    "diffusion, contrast 100": partial(diffusion, 100, 2),
    "diffusion, contrast 1,000": partial(diffusion, 200, 3),
    "Poisson": partial(grid, 20),
    "Poisson, anisotropic": partial(grid, 20, across=0.01),
    "Poisson, scaled by 100": lambda: scaled(grid(14), 2),
    "Poisson, scaled by 10": lambda: scaled(grid(24), 1),
    "graph of 200": partial(network, 200),
    "graph of 500": partial(network, 500),
    "normal equations, 100": partial(gram, 100, 150),
    "normal equations, 300": partial(gram, 300, 400),
    "Gaussian kernel, noise 0.1": partial(kernel, 300, 0.1),
    "Gaussian kernel, noise 0.01": partial(kernel, 200, 0.01),
    "biharmonic": lambda: scaled(grid(12) @ grid(12), 1),
}
GENERAL: dict[str, Callable[[], Tensor]] = {
    "random, 15": lambda: randn(15, 15),
    "random, 60": lambda: randn(60, 60),
    "random, shifted by 1.1": lambda: randn(300, 300) / 300**0.5 + 1.1 * eye(300),
    "random, shifted by 0.9": lambda: randn(300, 300) / 300**0.5 + 0.9 * eye(300),
    "PageRank, 0.95": partial(page_rank, 100, 0.95),
    "PageRank, 0.99": partial(page_rank, 500, 0.99),
    "convection, 0.5": partial(grid, 20, 0.5),
    "convection, 5": partial(grid, 20, 5),
    "Grcar": partial(toeplitz, 200, {-1: -1, 0: 1, 1: 1, 2: 1, 3: 1}),
    "Jordan block": partial(toeplitz, 200, {0: 1, 1: 0.95}),
    "cyclic shift": lambda: eye(40).roll(1, 0),
    "saddle point": partial(saddle_point, 12),
    "Helmholtz with convection": lambda: grid(16, 0.2) - 0.5 * eye(256),
}
