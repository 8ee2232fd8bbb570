"""Problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), from their formulas and usual starts.

Each maps a vector to its residuals. The square ones serve as systems, and the sum of squares of
every one as a function to minimise.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, stack
from torch.nn.functional import pad

Problem = tuple[Callable[[Tensor], Tensor], list[float]]


def count(n: int, like: Tensor) -> Tensor:
    return torch.arange(1, n + 1).to(like)


def neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    padded = pad(x, (1, 1))
    return padded[..., :-2], padded[..., 2:]


def rosenbrock(x: Tensor) -> Tensor:
    return stack([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]], 1).flatten()


def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])


def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Tensor) -> Tensor:
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - stack([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x: Tensor) -> Tensor:
    i = count(10, x)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


def helical_valley(x: Tensor) -> Tensor:
    angle = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * angle), 10 * (x[:2].norm() - 1), x[2]])


def bard(x: Tensor) -> Tensor:
    y = [14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]
    u = count(15, x)
    return x.new_tensor(y) / 100 - x[0] - u / ((16 - u) * x[1] + torch.minimum(u, 16 - u) * x[2])


def box_3d(x: Tensor) -> Tensor:
    t = count(10, x) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    rows = [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    return stack(rows, 1).flatten()


def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def brown_dennis(x: Tensor) -> Tensor:
    t = count(20, x) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def biggs_exp6(x: Tensor) -> Tensor:
    t = count(13, x) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


def watson(x: Tensor) -> Tensor:
    powers = (count(29, x) / 29)[:, None] ** (count(len(x), x) - 1)
    slope = powers[:, :-1] @ (count(len(x) - 1, x) * x[1:])
    return torch.cat([slope - (powers @ x) ** 2 - 1, stack([x[0], x[1] - x[0] ** 2 - 1])])


def penalty_1(x: Tensor) -> Tensor:
    return torch.cat([1e-5**0.5 * (x - 1), x.square().sum()[None] - 0.25])


def variably_dimensioned(x: Tensor) -> Tensor:
    total = count(len(x), x) @ (x - 1)
    return torch.cat([x - 1, stack([total, total**2])])


def trigonometric(x: Tensor) -> Tensor:
    return len(x) - x.cos().sum() + count(len(x), x) * (1 - x.cos()) - x.sin()


def brown_almost_linear(x: Tensor) -> Tensor:
    return torch.cat([(x + x.sum() - len(x) - 1)[:-1], x.prod()[None] - 1])


def boundary_value(x: Tensor) -> Tensor:
    (left, right), h = neighbours(x), 1 / (len(x) + 1)
    return 2 * x - left - right + h**2 * (x + h * count(len(x), x) + 1) ** 3 / 2


def integral_equation(x: Tensor) -> Tensor:
    t = count(len(x), x) / (len(x) + 1)
    kernel = torch.minimum(t[:, None], t) * (1 - torch.maximum(t[:, None], t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def broyden_tridiagonal(x: Tensor) -> Tensor:
    left, right = neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def broyden_banded(x: Tensor) -> Tensor:
    band = torch.ones(len(x), len(x)).tril(1).triu(-5).fill_diagonal_(0).to(x)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def linear_full_rank(x: Tensor) -> Tensor:
    return x - 2 * x.mean() - 1


def chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return stack(polynomials[1:]).mean(1) - x.new_tensor(integrals)


def stationary(residuals: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The gradient of half the sum of squares, which is how MINPACK makes a square system."""
    return torch.func.grad(lambda x: residuals(x).square().sum() / 2)


_ARCH = [t / 11 * (t / 11 - 1) for t in range(1, 11)]
SQUARE: dict[str, Problem] = {
    "Rosenbrock": (rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": (freudenstein_roth, [0.5, -2]),
    "Powell badly scaled": (powell_badly_scaled, [0, 1]),
    "helical valley": (helical_valley, [-1, 0, 0]),
    "Powell singular": (powell_singular, [3, -1, 0, 1]),
    "extended Rosenbrock": (rosenbrock, [-1.2, 1] * 20),
    "trigonometric": (trigonometric, [0.1] * 10),
    "extended Powell": (powell_singular, [3, -1, 0, 1] * 3),
    "Brown almost linear": (brown_almost_linear, [0.5] * 10),
    "boundary value": (boundary_value, _ARCH),
    "integral equation": (integral_equation, _ARCH),
    "Broyden tridiagonal": (broyden_tridiagonal, [-1] * 50),
    "Broyden banded": (broyden_banded, [-1] * 10),
    "Chebyquad": (chebyquad, [j / 8 for j in range(1, 8)]),
}
TALL: dict[str, Problem] = {
    "Wood": (wood, [-3, -1, -3, -1]),
    "Watson": (watson, [0] * 6),
    "variably dimensioned": (variably_dimensioned, [1 - j / 10 for j in range(1, 11)]),
    "Brown badly scaled": (brown_badly_scaled, [1, 1]),
    "Beale": (beale, [1, 1]),
    "Jennrich and Sampson": (jennrich_sampson, [0.3, 0.4]),
    "Bard": (bard, [1, 1, 1]),
    "Box": (box_3d, [0, 10, 20]),
    "Brown and Dennis": (brown_dennis, [25, 5, -5, -1]),
    "Biggs EXP6": (biggs_exp6, [1, 2, 1, 1, 1, 1]),
    "penalty I": (penalty_1, list(range(1, 11))),
}
SYSTEMS = SQUARE | {
    name: (stationary(TALL[name][0]), TALL[name][1]) for name in ("Wood", "variably dimensioned")
}
LEAST_SQUARES = SQUARE | TALL
