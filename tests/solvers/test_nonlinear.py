import pytest
import scipy.optimize
import torch

from nltgcr_torch import Status, fixed_point, minimize, root
from tests.reference import algorithm2, krylov_minimiser, spd
from tests.solvers.problems import MINIMA, ROOTS, bratu, broyden_tridiagonal

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
UPDATES = ["adaptive", "nonlinear", "linear"]


@both_precisions
@pytest.mark.parametrize("name", ROOTS)
def test_roots_agree_with_scipy(name, dtype, device):
    F, x0 = ROOTS[name]

    def flat(x):
        return F(torch.tensor(x).view(x0.shape)).flatten().cpu().numpy()

    result = root(F, x0.to(device, dtype))
    start = result.x.cpu() if name == "brown almost linear" else x0  # rounding picks its root
    expected = torch.tensor(scipy.optimize.root(flat, start.double().flatten().numpy()).x)
    assert result.converged and (result.x.shape, result.x.dtype) == (x0.shape, dtype)
    tolerance = 2e-3 if dtype == torch.float32 else 1e-5
    if name == "powell singular":  # a double root is known to the square root of the residual
        tolerance **= 0.5
    torch.testing.assert_close(result.x.double().flatten(), expected, rtol=0, atol=tolerance)


@both_precisions
@pytest.mark.parametrize("name", MINIMA)
def test_minima_agree_with_scipy(name, dtype, device):
    f, x0 = MINIMA[name]
    result = minimize(
        f, x0.to(device, dtype), rtol=0, atol=1e-3 if dtype == torch.float32 else 1e-7
    )
    theirs = scipy.optimize.minimize(lambda x: f(torch.tensor(x)).item(), x0.double().numpy())
    assert result.converged
    tolerance = 5e-3 if dtype == torch.float32 else 1e-4
    torch.testing.assert_close(result.x.double(), torch.tensor(theirs.x), rtol=0, atol=tolerance)


@pytest.mark.parametrize("jvp", ["finite-difference", "forward", "own"])
@pytest.mark.parametrize("update", UPDATES)
def test_each_update_works_with_each_product(update, jvp, device):
    def H(u):
        return u - bratu(u)

    product = (lambda u, v: torch.func.jvp(H, (u,), (v,))[1]) if jvp == "own" else jvp
    start = torch.zeros(8, 8, dtype=torch.float64)
    result = fixed_point(H, start, update=update, jvp=product)
    assert result.converged and bratu(result.x).norm() <= 1.01e-8 * bratu(start).norm()


@pytest.mark.parametrize("m", [1, 2, 5])
def test_the_nonlinear_update_is_algorithm_2(m):
    x0, path = -torch.ones(20, dtype=torch.float64), []
    options = {"update": "nonlinear", "jvp": "forward", "line_search": False}
    root(broyden_tridiagonal, x0, m=m, max_iter=8, callback=path.append, **options)
    torch.testing.assert_close(path, algorithm2(broyden_tridiagonal, x0, m, 8))


def test_the_linearised_update_is_newton_gcr():
    F, x, path = broyden_tridiagonal, -torch.ones(20, dtype=torch.float64), []
    options = {"update": "linear", "jvp": "forward", "line_search": False, "eta": 0.01}
    root(F, x, m=None, callback=path.append, **options)
    expected = []
    for _ in range(3):
        J, r, d, k = torch.func.jacrev(F)(x), -F(x), 0 * x, 0
        while (r - J @ d).norm() > 0.01 * r.norm():
            d = krylov_minimiser(J, r, k := k + 1)
            expected.append(x + d)
        x = x + d
    torch.testing.assert_close(path[: len(expected)], expected)


def test_bratu_takes_at_most_260_evaluations():
    calls = []
    result = root(lambda u: calls.append(0) or bratu(u), torch.zeros(100, 100, dtype=torch.float64))
    assert result.converged and result.evaluations == len(calls) <= 260


@pytest.mark.parametrize("update", UPDATES)
def test_minimize_leaves_a_saddle_that_root_finds(update):
    def f(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    start = torch.tensor([1.0, 0.01], dtype=torch.float64)
    assert f(root(torch.func.grad(f), start).x) == pytest.approx(1)
    assert f(minimize(f, start, update=update).x) < 1e-12


def test_the_line_search_and_the_residual_check_guard_the_iteration():
    start, A = torch.tensor([3.0], dtype=torch.float64), spd(30)
    assert root(torch.atan, start).converged
    assert not root(torch.atan, start, line_search=False).converged
    plain, restarting = (
        root(lambda x: A @ x - 1, 0 * A[0], update="nonlinear", eta=eta) for eta in (None, 0.1)
    )
    assert plain.converged and restarting.iterations > 3 * plain.iterations


def test_a_skew_game_and_a_complex_root():
    A = spd(10, 5)
    game = root(lambda w: torch.stack([A @ w[1] - 1, 2 - A @ w[0]]), torch.zeros(2, 10).double())
    torch.testing.assert_close(A @ game.x[1], torch.ones(10).double(), rtol=0, atol=1e-6)
    result = root(lambda z: z * z + 1, torch.tensor([0.5 + 1j]))
    torch.testing.assert_close(result.x, torch.tensor([1j]), rtol=0, atol=1e-4)


HOPELESS = {
    "no root": lambda x: x * x + 1,
    "constant": torch.ones_like,
    "nan": lambda x: x * torch.nan,
    "nan near the root": lambda x: torch.where(x > 0.5, x, torch.nan),
}


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("name", HOPELESS)
def test_no_false_success_and_the_best_iterate_is_returned(name, update):
    F, start = HOPELESS[name], torch.tensor([2.0, 3.0])
    result = root(F, start, update=update, max_iter=100)
    assert not result.converged and result.x.isfinite().all()
    if name == "nan":
        assert result.status is Status.NON_FINITE
    else:
        assert result.residuals[-1] == pytest.approx(F(result.x).norm().item())
        assert F(result.x).norm() <= F(start).norm()


def test_an_unbounded_function_has_no_minimum():
    assert not minimize(lambda x: -x.square().sum(), torch.ones(2), max_iter=300).converged


@pytest.mark.parametrize(
    ("solve", "function", "options", "message"),
    [
        (root, torch.sum, {}, r"F\(x\) is \(\)"),
        (fixed_point, torch.Tensor.double, {}, "float64"),
        (minimize, torch.sin, {}, "one real number"),
        (root, torch.sin, {"update": "newton"}, "update='newton'"),
        (root, torch.sin, {"jvp": "exact"}, "jvp='exact'"),
        (root, torch.sin, {"eta": 2}, "eta=2"),
    ],
)
def test_bad_input_is_refused(solve, function, options, message):
    with pytest.raises(ValueError, match=message):
        solve(function, torch.ones(3), **options)


def test_minimize_differentiates_mse_loss_twice():
    b = torch.tensor([0.1, -0.5], dtype=torch.float64)
    result = minimize(lambda x: torch.nn.functional.mse_loss(x.tanh(), b), 0 * b, jvp="forward")
    torch.testing.assert_close(result.x, b.atanh())


@pytest.mark.parametrize("batched", [False, True])
def test_a_minimum_behind_nan_gradients_is_reported_as_such(batched):
    """The value is smooth, but below 1 autograd's gradient of the unused branch is NaN."""

    def f(x):
        return torch.where(x > 5, (x - 1).sqrt(), x.square()).sum(-1)

    start = torch.tensor([[3.0], [2.0]] if batched else [3.0], dtype=torch.float64)
    result = minimize(f, start, batched=batched)
    assert set(result.statuses) == {Status.NON_FINITE} and (result.x >= 1).all()


def test_a_nan_that_the_search_gets_round_is_not_reported():
    start = torch.tensor([0.3, 0.5], dtype=torch.float64)
    result = minimize(lambda x: (100 * x - x.log()).sum(), start)
    assert result.converged and result.x.tolist() == pytest.approx([0.01, 0.01])
