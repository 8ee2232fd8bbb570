"""Units, shifts and batches change neither an answer nor its derivative, unless the solver says so.

Each problem is a well-conditioned one in z, posed in the unknowns x = unit · (z + shift), with each
equation multiplied by a weight of its own.
"""

import random
from dataclasses import dataclass

import pytest
import torch

from nltgcr_torch import fixed_point, least_squares, minimize, root, tgcr

SOLVERS = ("tgcr", "root", "fixed_point", "minimize", "least_squares", "gauss-newton")
CHANGES = ("unknowns", "equations", "shift", "batch")


@dataclass
class Posing:
    units: torch.Tensor
    weights: torch.Tensor
    shift: torch.Tensor
    batched: bool = False


def solve(solver, M, c, posing):
    """Return the result and z. The solution has about M z + z³ / 10 = c."""
    units, weights, shift = posing.units, posing.weights, posing.shift
    options = {"batched": posing.batched, "max_iter": 600}
    x0 = (units * (shift + 0.5)).expand_as(c)
    one_weight = weights[0]  # other weights would change a minimum

    def to_z(x):
        return x / units - shift

    def equations(x):
        return to_z(x) @ M.T + to_z(x) ** 3 / 10 - c

    def objective(x):
        z = to_z(x)
        return one_weight * ((z @ M.T).square() / 2 + z**4 / 40 - c * z).sum(-1)

    def residuals(x):
        return one_weight * torch.cat([equations(x), to_z(x) / 3], -1)

    if solver == "tgcr":
        A = weights[:, None] * M / units
        result = tgcr(A, weights * (c + M @ shift), **options)
    elif solver == "root":
        result = root(lambda x: weights * equations(x), x0, **options)
    elif solver == "fixed_point":
        result = fixed_point(lambda x: x - units * equations(x) / 3, x0, **options)
    elif solver == "minimize":
        result = minimize(objective, x0, **options)
    else:
        method = "gauss-newton" if solver == "gauss-newton" else "levenberg-marquardt"
        result = least_squares(residuals, x0, method=method, **options)
    return result, to_z(result.x)


@pytest.mark.filterwarnings("ignore:This gradient is inexact")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_answer_and_its_derivative_are_the_same_or_it_fails_openly(solver, change):
    successes = 0
    for seed, size in enumerate((2, 3, 5, 40)):
        torch.manual_seed(seed)
        M = 2 * torch.eye(size).double() + torch.randn(size, size).double() / (2 * size**0.5)
        c = torch.randn(size).double().requires_grad_()
        ones = torch.ones(size).double()
        _, expected = solve(solver, M, c, Posing(ones, ones, 0 * ones))
        (expected_gradient,) = torch.autograd.grad(expected.sum(), c)

        spread = 10 ** (12 * torch.rand(size).double() - 6)
        posing = Posing(
            units=spread if change == "unknowns" else ones,
            weights=spread if change == "equations" else ones,
            shift=ones * (10 ** random.Random(seed).uniform(1, 3) if change == "shift" else 0),
            batched=change == "batch",
        )
        given = torch.stack([c, *torch.randn(2, size).double()]) if posing.batched else c
        result, z = solve(solver, M, given, posing)
        if not result.converged:
            continue
        successes += 1
        z = z[0] if posing.batched else z
        torch.testing.assert_close(z, expected, rtol=0, atol=1e-4)
        (gradient,) = torch.autograd.grad(z.sum(), c)
        torch.testing.assert_close(gradient, expected_gradient, rtol=0, atol=1e-3)

    # These two have no preconditioner of their own, so mixed units may be beyond them.
    may_fail = solver in ("tgcr", "minimize") and change in ("unknowns", "equations")
    assert successes >= (1 if may_fail else 3)
