import numpy as np
import pytest
import scipy.sparse.linalg
import torch

from nltgcr_torch import Status, tgcr
from nltgcr_torch.core.window import Window
from tests.reference import krylov_minimiser, spd

pytestmark = pytest.mark.usefixtures("device")
N = 40


def matrix(kind, dtype=torch.float64):
    noise, eye = torch.randn(N, N, dtype=dtype) / N**0.5, torch.eye(N, dtype=dtype)
    signs = torch.block_diag(*[torch.tensor([[0.0, 1], [1, 0]])] * (N // 2)).to(dtype)
    turns = signs.triu() - signs.tril()
    return {
        "spd": spd(N, dtype=dtype),
        "indefinite": signs + (noise + noise.mH) / 4,
        "nonsymmetric": 2 * eye + noise,
        "skew": turns + (noise - noise.mH) / 4,
    }[kind]


def relative_residual(A, b, x):
    return ((b - A @ x).norm() / b.norm()).item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", ["spd", "indefinite", "nonsymmetric", "skew"])
def test_every_kind_is_solved_at_the_default_m(kind, dtype):
    A, b = matrix(kind, dtype), torch.randn(N, dtype=dtype)
    result = tgcr(A, b)
    assert result.converged and (result.x.dtype, result.x.device) == (dtype, b.device)
    assert relative_residual(A, b, result.x) <= (1e-5 if dtype == torch.float32 else 1e-8)
    assert len(result.residuals) == result.iterations + 1


@pytest.mark.parametrize("kind", ["spd", "indefinite"])
@pytest.mark.parametrize("m", [1, 3, None])
def test_on_a_symmetric_matrix_any_window_gives_the_krylov_minimiser(kind, m):
    A, b, path = matrix(kind), torch.randn(N, dtype=torch.float64), []
    tgcr(A, b, m=m, max_iter=10, callback=path.append)
    torch.testing.assert_close(path, [krylov_minimiser(A, b, k) for k in range(1, 11)])


def test_full_gcr_has_the_residuals_of_gmres():
    A, b, theirs = matrix("nonsymmetric"), torch.randn(N, dtype=torch.float64), []
    options = {"restart": 20, "maxiter": 1, "callback": theirs.append, "callback_type": "pr_norm"}
    scipy.sparse.linalg.gmres(A.cpu().numpy(), b.cpu().numpy(), rtol=0, **options)
    ours = np.array(tgcr(A, b, m=None, rtol=0, max_iter=20).residuals)
    np.testing.assert_allclose(ours[1:] / ours[0], theirs, rtol=1e-6)


def test_the_root_kappa_bound_holds():
    residuals = tgcr(spd(300, condition=100), torch.randn(300, dtype=torch.float64)).residuals
    assert len(residuals) > 40
    assert all(r <= 2 * (9 / 11) ** k * residuals[0] for k, r in enumerate(residuals))


@pytest.mark.parametrize("m", [1, 4])
def test_the_window_is_orthonormal_and_meets_the_secant_equations(m):
    A, window = matrix("nonsymmetric"), Window.like(torch.zeros(N, dtype=torch.float64), m)
    for p in torch.randn(7, N, dtype=torch.float64):
        p, v = window.orthogonalize(p, A @ p)
        window.push(p, v, v.norm())
    P, V = window.p.T, window.v.T
    torch.testing.assert_close(V.T @ V, torch.eye(m, dtype=torch.float64))
    torch.testing.assert_close(A @ P, V)
    torch.testing.assert_close(P @ V.T @ V, P)


@pytest.mark.parametrize("form", ["to_sparse", "to_sparse_csr", "to_sparse_csc"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_matrices(form):
    A, b = matrix("spd"), torch.randn(N, dtype=torch.float64)
    assert relative_residual(A, b, tgcr(getattr(A, form)(), b).x) <= 1e-8


def test_a_function_keeps_the_shape_and_its_calls_are_counted():
    A, b, calls = matrix("spd"), torch.randn(N, 3, dtype=torch.float64), []
    start = torch.ones_like(b)
    result = tgcr(lambda x: calls.append(x.shape) or A @ x, b, start)
    assert calls == [b.shape] * result.evaluations and (start == 1).all()
    assert relative_residual(A, b, result.x) <= 1e-8


def test_a_changing_preconditioner_helps():
    scales = torch.logspace(0, 3, N, dtype=torch.float64)
    A, b = spd(N, 2) + scales.diag(), torch.randn(N, dtype=torch.float64)
    result = tgcr(
        A, b, m=None, preconditioner=lambda r: r / A.diag() * (1 + torch.rand_like(r) / 9)
    )
    assert result.converged and result.iterations < tgcr(A, b, m=None).iterations * 0.6


@pytest.mark.parametrize("m", [1, None])
@pytest.mark.parametrize("fault", ["inconsistent", "zero", "nan in A", "nan in b", "inf in b"])
def test_no_false_success(fault, m):
    A, b = torch.diag(torch.arange(5.0)), torch.ones(5)
    if fault == "zero":
        A.zero_()
    elif fault != "inconsistent":
        (A[1] if fault.endswith("A") else b)[1] = float(fault[:3])
    result = tgcr(A, b, m=m)
    assert not result.converged and result.x.isfinite().all()
    assert (result.status is Status.NON_FINITE) == (" in " in fault)
    if fault == "inconsistent":
        assert (b - A @ result.x).norm().item() == pytest.approx(1, rel=1e-3)


def test_easy_corners_are_true_successes():
    singular = torch.diag(torch.arange(5.0))
    assert tgcr(singular, torch.arange(5.0)).converged
    assert not tgcr(singular, torch.zeros(5), torch.ones(5)).x.any()
    tiny = tgcr(torch.eye(5) * 2, torch.full((5,), 1e-25))
    torch.testing.assert_close(tiny.x * 1e25, torch.full((5,), 0.5))


def test_limits_are_reported_with_a_remedy():
    A, b = matrix("spd", torch.float32), torch.randn(N)
    assert "Raise max_iter" in str(tgcr(A, b, max_iter=3).status)
    result = tgcr(A, b, rtol=1e-12)
    assert result.status is Status.STAGNATION
    assert result.residuals[-1] == pytest.approx((b - A @ result.x).norm().item(), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": torch.eye(4)}, r"shape \(4, 4\)"),
        ({"A": torch.eye(3).double()}, "float64"),
        ({"A": np.eye(3)}, "A is a ndarray"),
        ({"A": lambda x: x[:2]}, r"A\(x\) is \(2,\)"),
        ({"b": torch.ones(3).long()}, "int64"),
        ({"x0": torch.ones(2)}, "x0 is"),
        ({"m": 0}, "m=0"),
        ({"rtol": -1}, "rtol=-1"),
        ({"max_iter": 1.5}, "max_iter=1.5"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    given = {"A": torch.eye(3, device="cpu"), "b": torch.ones(3, device="cpu")} | arguments
    with pytest.raises((TypeError, ValueError), match=message):
        tgcr(**given)
