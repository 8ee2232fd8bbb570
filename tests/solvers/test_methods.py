"""A method can be named, the result names it, and a batch drops its finished problems."""

import pytest
import torch

from nltgcr_torch import fixed_point, minimize, root, tgcr
from nltgcr_torch.core.window import Window
from tests.solvers.problems import broyden_tridiagonal

START = -torch.ones(12, dtype=torch.float64)
SOLVES = {
    "powell": lambda **k: root(broyden_tridiagonal, START, **k),
    "anderson": lambda **k: fixed_point(lambda x: x - broyden_tridiagonal(x) / 8, START, **k),
    "lbfgs": lambda **k: minimize(lambda x: broyden_tridiagonal(x).square().sum(), START, **k),
}


@pytest.mark.parametrize("name", SOLVES)
def test_the_default_names_its_method_and_the_papers_can_be_asked_for(name):
    default, named, papers = (SOLVES[name](method=m) for m in ("auto", name, "nltgcr"))
    assert (default.method, papers.method) == (name, "nltgcr") and papers.converged
    assert named.residuals == default.residuals != papers.residuals
    assert SOLVES[name](update="adaptive").residuals == papers.residuals
    torch.testing.assert_close(papers.x, default.x, rtol=0, atol=1e-6)


def test_a_fallback_that_gives_the_answer_is_the_one_named():
    def H(x):
        return x - torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]) * 1e3

    result = fixed_point(H, torch.tensor([-1.2, 1.0]).double())
    assert result.converged and result.method == "powell"


@pytest.mark.parametrize(
    "options",
    [{"method": "lbfgs"}, {"method": "powell", "eta": 0.1}, {"method": "nltgcr", "batched": True}],
)
def test_a_method_that_does_not_fit_is_refused(options):
    with pytest.raises(ValueError, match=f"method='{options['method']}'"):
        root(torch.sin, START, **options)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(("drift", "method"), [(0.0, "tgcr"), (0.5, "bicgstab")])
def test_a_large_sparse_matrix_gets_bicgstab_unless_it_is_symmetric(drift, method):
    n = 10_000
    bands = torch.tensor([[-1 - drift], [3.0], [-1 + drift]]).double().expand(3, n)
    A = torch.sparse.spdiags(bands, torch.tensor([-1, 0, 1]), (n, n))
    b = torch.randn(n, dtype=torch.float64)
    for result, name in ((tgcr(A, b), method), (tgcr(A, b, method="nltgcr"), "tgcr")):
        assert result.method == name and (A @ result.x - b).norm() <= 1e-8 * b.norm()


@pytest.mark.parametrize("solve", ["tgcr", "fixed_point", "minimize"])
def test_finished_problems_cost_no_window_work(solve, monkeypatch):
    rows, push = [], Window.push
    monkeypatch.setattr(
        Window, "push", lambda self, p, *rest: rows.append(len(p)) or push(self, p, *rest)
    )
    bends = torch.ones(50, 30).double()
    bends[0] = torch.linspace(0.2, 1, 30)  # the only hard one
    result = {
        "tgcr": lambda: tgcr(lambda x: bends * x, bends, batched=True),
        "fixed_point": lambda: fixed_point(lambda x: x - bends * (x - 1), 0 * bends, batched=True),
        "minimize": lambda: minimize(
            lambda x: (bends * (x - 1) ** 2).sum(1), 0 * bends, batched=True
        ),
    }[solve]()
    assert result.converged and (result.x - 1).abs().max() < 1e-6
    assert len(rows) > 10 and set(rows[4:]) == {1}


def test_bicgstab_does_not_blow_up_in_a_strong_flow():
    line = torch.eye(60) * 2 - 1.5 * torch.ones(59).diag(-1) - 0.5 * torch.ones(59).diag(1)

    def flow(u):
        return line.double() @ u + u @ line.double().T

    result = tgcr(flow, torch.ones(60, 60, dtype=torch.float64), method="bicgstab")
    assert result.converged and max(result.residuals) < 1e4 * result.residuals[0]
