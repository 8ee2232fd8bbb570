"""Standard problems of Moré, Garbow and Hillstrom (1981), with their usual starts, and Bratu's."""

import math

import torch
from torch.nn.functional import pad


def neighbours(x):
    padded = pad(x, (1, 1))
    return padded[:-2], padded[2:]


def mesh(x):
    return torch.arange(1, len(x) + 1).to(x) / (len(x) + 1)


def rosenbrock(x):
    return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def extended_rosenbrock(x):
    return rosenbrock(x.view(-1, 2).T).T.reshape(-1)


def helical_valley(x):
    angle = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return torch.stack([10 * (x[2] - 10 * angle), 10 * (x[:2].norm() - 1), x[2]])


def powell_singular(x):
    first = [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3])]
    return torch.stack([*first, (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])


def brown_almost_linear(x):
    return torch.cat([(x + x.sum() - len(x) - 1)[:-1], x.prod()[None] - 1])


def boundary_value(x):
    left, right = neighbours(x)
    return 2 * x - left - right + (x + mesh(x) + 1) ** 3 / (2 * (len(x) + 1) ** 2)


def integral_equation(x):
    t = mesh(x)
    kernel = torch.minimum(t[:, None], t) * (1 - torch.maximum(t[:, None], t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def broyden_tridiagonal(x):
    left, right = neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def broyden_banded(x):
    band = torch.ones(len(x), len(x)).tril(1).triu(-5).fill_diagonal_(0).to(x)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def linear_full_rank(x):
    return x - 2 * x.mean() - 1


def bratu(u):
    p = pad(u, (1, 1, 1, 1))
    laplacian = 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2]
    return laplacian - 0.5 * u.exp() / (len(u) + 1) ** 2


def beale(x):
    powers = torch.stack([x[1], x[1] ** 2, x[1] ** 3])
    return (x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - powers)).square().sum()


def wood(x):
    valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
    coupling = 10 * (x[1] + x[3] - 2) ** 2 + 0.1 * (x[1] - x[3]) ** 2
    return valleys + (1 - x[0]) ** 2 + (1 - x[2]) ** 2 + coupling


def squares(F):
    return lambda x: F(x).square().sum()


_t = mesh(torch.zeros(10))
ROOTS = {
    "rosenbrock": (rosenbrock, torch.tensor([-1.2, 1])),
    "extended rosenbrock": (extended_rosenbrock, torch.tensor([-1.2, 1] * 5)),
    "helical valley": (helical_valley, torch.tensor([-1.0, 0, 0])),
    "powell singular": (powell_singular, torch.tensor([3.0, -1, 0, 1])),
    "brown almost linear": (brown_almost_linear, torch.full((10,), 0.5)),
    "boundary value": (boundary_value, _t * (_t - 1)),
    "integral equation": (integral_equation, _t * (_t - 1)),
    "broyden tridiagonal": (broyden_tridiagonal, -torch.ones(20)),
    "broyden banded": (broyden_banded, -torch.ones(20)),
    "linear full rank": (linear_full_rank, torch.ones(10)),
    "bratu": (bratu, torch.zeros(8, 8)),
}
MINIMA = {
    "rosenbrock": (squares(rosenbrock), torch.tensor([-1.2, 1])),
    "helical valley": (squares(helical_valley), torch.tensor([-1.0, 0, 0])),
    "beale": (beale, torch.tensor([1.0, 1])),
    "wood": (wood, torch.tensor([-3.0, -1, -3, -1])),
    "broyden tridiagonal": (squares(broyden_tridiagonal), -torch.ones(20)),
}
