"""What the defaults do on hard starts, scales and matrices."""

import pytest
import torch

from benchmarks.studies import classic, classic_matrices
from benchmarks.studies import classic_problems as problems
from nltgcr_torch import fixed_point, minimize, root, tgcr
from nltgcr_torch.core.window import Window

UPDATES = ["auto", "adaptive", "nonlinear", "linear"]


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_a_bad_start_is_no_excuse(scale, update):
    found = root(lambda x: scale * (x.exp() - 2), double(25), update=update)
    assert found.converged and (found.x - double(2).log()).abs() < 0.02
    lowest = minimize(lambda x: scale * x.cosh().sum(), double(25, 1), update=update)
    assert lowest.converged and lowest.x.norm() < 0.02


def test_a_tolerance_that_is_passed_keeps_its_meaning():
    result = root(lambda x: x.exp() - 2, double(25), rtol=1e-8)
    assert result.converged and 1 < result.fun < 1e-8 * double(25).exp()
    assert not root(lambda x: x * x - 2, double(2).sqrt(), rtol=1e-8).converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [10, 200])
def test_a_warm_start_is_a_success(size, dtype):
    F = problems.broyden_tridiagonal
    x0 = root(F, -torch.ones(size, dtype=torch.float64), rtol=1e-16).x.to(dtype)
    for result in (
        root(F, x0),
        fixed_point(lambda x: x - F(x), x0),
        minimize(lambda x: F(x).square().sum(), x0),
    ):
        assert result.converged and (result.x - x0).abs().max() < 100 * torch.finfo(dtype).eps


def test_a_jump_is_not_taken_for_rounding():
    assert not root(lambda x: torch.where(x < 1, -1.0, 1.0).to(x) + (x - 1), double(3)).converged


@pytest.mark.parametrize("solve", [root, fixed_point])
@pytest.mark.parametrize("update", UPDATES)
def test_a_lost_tangent_is_not_a_zero_jacobian(solve, update):
    def F(x):
        return 3 - 2 * x.detach() if solve is fixed_point else x.detach() ** 3 - 1

    result = solve(F, double(0.5, 3), jvp="forward", update=update)
    torch.testing.assert_close(result.x, double(1, 1), rtol=0, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 60])
@pytest.mark.parametrize(
    ("F", "solution", "start"),
    [
        (lambda x, c: x - c + (x - c).sin() / 2, [1e4, 2e4, 3e4], 0),
        (lambda x, c: (x / c) ** 3 + x / c - 2, [1e3, 1.0, 1e-3], 2),
        (lambda x, c: x.log() - c.log(), [1e-6, 2e-6, 3e-6], 2),
    ],
    ids=["offset", "mixed", "domain"],
)
def test_differences_suit_the_unknowns_scale(F, solution, start, copies):
    c = torch.tensor(solution * copies)
    result = root(lambda x: F(x, c), start * c)
    assert result.converged and (result.x / c - 1).abs().max() < 1e-3


@pytest.mark.parametrize("name", ["Rosenbrock", "Powell badly scaled", "helical valley"])
def test_valleys_take_no_more_evaluations_than_minpack(name):
    row = classic.system(problems.SYSTEMS[name], 1)
    assert row["solved"] and row["ours"] <= 1.2 * row["SciPy"]


@pytest.mark.parametrize("name", ["diffusion, contrast 100", "Poisson, scaled by 100"])
def test_jacobi_keeps_the_short_recurrence(name, monkeypatch):
    monkeypatch.delattr(Window, "widen")
    row = classic.linear(classic_matrices.SPD[name], jacobi=True)
    assert row["solved"] and row["ours"] <= 1.05 * row["SciPy"]


@pytest.mark.parametrize("kind", ["nonsymmetric", "indefinite"])
def test_a_preconditioner_that_gives_no_inner_product_still_helps(kind):
    A, b = classic_matrices.grid(6), torch.randn(36, dtype=torch.float64)
    M = A.tril().inverse() if kind == "nonsymmetric" else torch.randn_like(b).sign().diag()
    assert tgcr(A, b, preconditioner=M).converged


def test_the_window_widens_within_its_bound_or_is_held(monkeypatch):
    sizes, widen = [], Window.widen
    monkeypatch.setattr(Window, "widen", lambda self, m: sizes.append(m) or widen(self, m))
    A, b = torch.randn(15, 15, dtype=torch.float64), torch.ones(15, dtype=torch.float64)
    assert not tgcr(A, b, m=2, max_m=2).converged and not sizes
    assert not tgcr(A, b, max_m=5).converged and max(sizes) == 5
    assert tgcr(A, b).evaluations <= 18


def test_a_start_symmetric_about_a_saddle_ends_on_it():
    """As docs/solvers.md warns."""
    result = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, double(1, 0))
    assert result.converged and result.fun == pytest.approx(1)
