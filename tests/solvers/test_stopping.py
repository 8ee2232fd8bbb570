"""`converged` is true of every equation and every unknown, and of functions with odd habits."""

import pytest
import torch

from nltgcr_torch import Status, fixed_point, least_squares, minimize, root, tgcr
from tests.solvers.problems import bratu, broyden_tridiagonal

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def laplacian(n, dtype=torch.float32):
    ones = torch.ones(n - 1, dtype=dtype)
    return 2 * torch.eye(n, dtype=dtype) - ones.diag(1) - ones.diag(-1)


@both_precisions
@pytest.mark.parametrize("method", ["auto", "nltgcr", "anderson"])
@pytest.mark.parametrize("scale", [1e6, 1e12])
def test_a_large_equation_does_not_excuse_a_small_one(scale, method, dtype):
    def F(x, c):
        return torch.stack([scale * (x[0] - 3.3), x[1] ** 2 + c])

    start = torch.ones(2, dtype=dtype)
    assert not root(lambda x: F(x, 1), start, method=method, max_iter=150).converged
    found = root(lambda x: F(x, -2), start)
    assert found.converged and found.x[1].item() == pytest.approx(2**0.5, rel=1e-3)


def rescaled(kind, seed, dtype):
    """The result on a problem whose solution is c, and its error in the problem's own units."""
    torch.manual_seed(seed)
    n, spread, limit = 2 + seed % 4, (2, 8, 8)[seed % 3], {"max_iter": 120}
    rows, units = 10 ** (spread * (2 * torch.rand(2, n, dtype=dtype) - 1))
    A = 2 * torch.eye(n, dtype=dtype) + torch.randn(n, n, dtype=dtype) / (2 * n**0.5)
    c, start = 1 + torch.rand(n, dtype=dtype), (seed % 2) * 0.5 * units

    def F(y):
        return rows * ((y / units - c) @ A.T + (y / units - c) ** 3 / 10)

    def impossible(y):
        return torch.cat([F(y)[:-1], rows[-1] * ((y / units)[-1:] ** 2 + 1)])

    result = {
        "root": lambda: root(F, start, **limit),
        "no root": lambda: root(impossible, start, **limit),
        "batch": lambda: root(F, start[None], batched=True, **limit),
        "minimum": lambda: minimize(lambda y: rows @ (y / units - c).cosh(), start, **limit),
        "linear": lambda: tgcr(rows[:, None] * A / units, rows * (A @ c), **limit),
        "fit": lambda: least_squares(F, start, **limit),
    }[kind]()
    return result.converged, (result.x / units - c).abs().max().item()


@both_precisions
@pytest.mark.parametrize("kind", ["root", "no root", "batch", "minimum", "linear", "fit"])
def test_no_success_is_false_however_equations_and_unknowns_are_scaled(kind, dtype):
    errors = [error for won, error in (rescaled(kind, s, dtype) for s in range(12)) if won]
    assert all(error < (1e-2 if dtype == torch.float32 else 1e-4) for error in errors)
    assert not errors if kind == "no root" else len(errors) >= (8 if kind == "root" else 1)


def test_a_minimum_is_not_claimed_along_a_flat_valley():
    result = minimize(lambda x: 1e6 * (x[0] - 1) ** 2 + 1e-3 * (x[1] - 50) ** 2, torch.zeros(2))
    assert result.converged and abs(result.x[1] - 50) < 0.1
    turned = minimize(lambda x: (x[0] - x[1]) ** 2 + 1e-11 * (x.sum() - 100) ** 2, double(1, 0))
    assert turned.converged and (turned.x - 50).abs().max() < 0.1


def test_single_precision_succeeds_by_the_backward_error_but_a_singular_system_does_not():
    A, b = laplacian(200), torch.ones(200)
    result = tgcr(A, b)
    assert result.converged and 1e-5 * b.norm() < (A @ result.x - b).norm()
    assert (A @ result.x - b).norm() <= 10 * (A @ torch.linalg.solve(A, b) - b).norm()
    A[0, 0] = A[-1, -1] = 1
    assert not tgcr(A, b + torch.randn(200)).converged


@both_precisions
def test_a_solution_that_falls_off_by_many_orders_is_a_success(dtype):
    A, b = laplacian(100, dtype) + 4 * torch.eye(100, dtype=dtype), torch.eye(100, dtype=dtype)[0]
    for result in (tgcr(A, b), root(lambda x: A @ x + x**3 - b, 0 * b)):
        assert result.converged and result.evaluations < 150


@both_precisions
@pytest.mark.parametrize("digits", [2, 5, 20])
def test_a_warm_start_costs_no_more_than_a_cold_one(digits, dtype):
    problems = [
        (root, bratu, torch.zeros(20, 20)),
        (root, broyden_tridiagonal, -torch.ones(10)),
        (fixed_point, lambda x: (x.roll(1) / 2 + torch.arange(40) / 20).tanh(), torch.zeros(40)),
        (minimize, lambda x: broyden_tridiagonal(x).square().sum(), -torch.ones(40)),
    ]
    for solve, function, start in problems:
        cold = solve(function, start.to(dtype))
        warm = solve(function, cold.x * (1 + 10.0**-digits))
        assert cold.converged and warm.converged and warm.evaluations <= cold.evaluations


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("habit", ["in place", "one buffer"])
def test_a_function_may_overwrite_its_argument_or_return_one_buffer(habit, batched):
    start = torch.zeros(2, 3, dtype=torch.float64)
    buffer, scales = start.clone(), double(0.5, 0.2, -0.3)

    def affine(x, shift):
        if habit == "in place":
            return x.mul_(scales).add_(shift)
        return torch.add(x.detach() * scales, shift, out=buffer)

    for result, expected in (
        (fixed_point(lambda x: affine(x, 1), start, batched=batched), 1 / (1 - scales)),
        (root(lambda x: affine(x, -1), start, batched=batched), 1 / scales),
        (least_squares(lambda x: affine(x, -1), start, batched=batched), 1 / scales),
        (tgcr(lambda x: affine(x, 0), start + 1, batched=batched), 1 / scales),
    ):
        assert result.converged and not start.any()
        torch.testing.assert_close(result.x, expected.expand(2, 3), rtol=1e-6, atol=0)
    lowest = minimize(lambda x: x.sub_(scales).square().sum(), start)
    torch.testing.assert_close(lowest.x, scales.expand(2, 3))


@pytest.mark.parametrize("solve", [minimize, least_squares])
@pytest.mark.parametrize(
    "pairs", [[(0, 1), (2, 3)], ((0, 1), (0, 1)), [[0, None], [2, 3]], [(0, 1), (2, 3), (4, 5)]]
)
def test_scipys_pairs_are_refused_with_the_right_form(solve, pairs):
    with pytest.raises(ValueError, match=r"bounds=.*\(lower, upper\).*torch.tensor"):
        solve(lambda x: (x - 10).square().sum(), torch.zeros(len(pairs)), bounds=pairs)


@pytest.mark.parametrize("bounds", [([0, 0], [1, 1]), (torch.tensor([0.0, 0.5]), torch.ones(2))])
def test_bounds_that_have_one_reading_are_taken(bounds):
    assert minimize(lambda x: (x - 10).square().sum(), torch.zeros(2), bounds=bounds).x.eq(1).all()


def test_an_iteration_limit_is_kept():
    result = root(bratu, torch.zeros(20, 20), max_iter=7)
    assert result.status is Status.MAX_ITER and result.iterations == 7
