"""Batches, trees of unknowns, bounds, and the final value."""

import pytest
import scipy.optimize
import torch
from torch.autograd import gradcheck

from nltgcr_torch import Status, fixed_point, minimize, root, tgcr
from tests.reference import spd

pytestmark = pytest.mark.usefixtures("device")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def times(A, x):
    return (A @ x.unsqueeze(-1)).squeeze(-1)


SOLVES = {
    "tgcr": lambda A, b, **k: tgcr(A + 2 * torch.eye(b.shape[-1]), b, **k),
    "root": lambda A, b, **k: root(lambda x: 2 * x + times(A, x.sin()) - b, 0 * b.detach(), **k),
    "fixed_point": lambda A, b, **k: fixed_point(
        lambda x: (times(A, x) + b).tanh(), 0 * b.detach(), **k
    ),
    "minimize": lambda A, b, **k: minimize(
        lambda x: ((x - b).cosh() + times(A, x) ** 2).sum(-1), 0 * b, **k
    ),
}


@pytest.mark.parametrize("size", [4, 150])
@pytest.mark.parametrize("name", SOLVES)
def test_a_batch_equals_its_problems_one_by_one(name, size):
    A, b = randn(3, size, size) / (2 * size**0.5), randn(3, size) * torch.tensor([[1e-4], [1], [2]])
    together, alone = SOLVES[name](A, b, batched=True), list(map(SOLVES[name], A, b))
    assert together.statuses == (Status.CONVERGED,) * 3
    for row, result in zip(together.x, alone, strict=True):
        assert (row - result.x).norm() < 1e-6 * result.x.norm()
    assert together.evaluations < sum(result.evaluations for result in alone)


@pytest.mark.parametrize("name", ["tgcr", "root", "fixed_point"])
def test_a_batch_is_differentiable(name):
    inputs = (randn(3, 4, 4) / 4).requires_grad_(), randn(3, 4).requires_grad_()
    assert gradcheck(
        lambda A, b: SOLVES[name](A, b, batched=True, rtol=1e-13).x, inputs, fast_mode=True
    )


def test_each_problem_of_a_batch_has_its_own_status():
    c = torch.tensor([[4.0], [-1.0], [torch.nan], [1e6]])
    result = root(lambda x: x * x - c, torch.ones(4, 1), batched=True)
    solved = [status is Status.CONVERGED for status in result.statuses]
    assert solved == [True, False, False, True] and result.statuses[2] is Status.NON_FINITE
    assert not result.converged and result.x.isfinite().all()
    torch.testing.assert_close(
        result.x[[0, 3], 0].abs(), torch.tensor([2.0, 1e3]), rtol=1e-4, atol=0
    )
    A = torch.stack([torch.eye(2).flip(0), torch.zeros(2, 2), torch.full((2, 2), torch.nan)])
    statuses = tgcr(A, torch.eye(2)[[0, 0, 0]], batched=True).statuses
    assert statuses == (Status.CONVERGED, Status.BREAKDOWN, Status.NON_FINITE)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("jvp", ["finite-difference", "forward"])
def test_unknowns_may_be_a_dict_or_a_tuple(batched, jvp):
    c = torch.tensor([[8.0], [27.0]], dtype=torch.float64, requires_grad=True)
    x0 = {"a": torch.ones(2, 1).double(), "b": (torch.ones(2, 3, dtype=torch.complex128),)}

    def F(x):
        return {"b": (x["b"][0] - 1j * x["a"],), "a": x["a"] ** 3 - c}

    result = root(F, x0, batched=batched, jvp=jvp)
    torch.testing.assert_close(
        result.x["b"][0].imag[:, 0], torch.tensor([2.0, 3.0]).double(), rtol=0, atol=1e-6
    )
    result.x["a"].sum().backward()
    torch.testing.assert_close(c.grad, 1 / (3 * c.detach() ** (2 / 3)), rtol=1e-5, atol=0)
    pair = tgcr(
        lambda x: (2 * x[0], x[1] + x[0].sum(1, True)),
        (torch.ones(2, 2), torch.ones(2, 1)),
        batched=batched,
    )
    torch.testing.assert_close(pair.x, (torch.full((2, 2), 0.5), torch.zeros(2, 1)))


@pytest.mark.parametrize("size", [5, 200])
def test_bounds_agree_with_scipy_and_are_never_crossed(size):
    def f(x):
        assert (x >= 0).all() and (x <= upper).all()
        return x @ A @ x / 2 - b @ x + x.pow(4).sum()

    A, b, upper = spd(size, 30), 10 * randn(size), torch.linspace(0.1, 1, size).double()
    result = minimize(f, torch.full_like(b, 5), bounds=(0, upper))

    def both(x):
        gradient, value = torch.func.grad_and_value(f)(torch.tensor(x))
        return value.item(), gradient.cpu().numpy()

    limits = [(0, u) for u in upper.tolist()]
    theirs = scipy.optimize.minimize(both, [0.0] * size, jac=True, bounds=limits, tol=1e-14)
    assert result.converged and result.evaluations < 2 * theirs.nfev
    torch.testing.assert_close(result.x, torch.tensor(theirs.x), rtol=0, atol=1e-5)


def test_bounds_follow_a_tree_and_a_batch():
    x0 = {"a": torch.zeros(2, 2), "b": torch.zeros(2)}
    bounds = None, {"a": torch.tensor([1.0, 9.0]), "b": None}
    result = minimize(
        lambda x: (x["a"] - 3).square().sum(1) + (x["b"] - 2) ** 2, x0, bounds=bounds, batched=True
    )
    torch.testing.assert_close(
        result.x, {"a": torch.tensor([[1.0, 3]] * 2), "b": torch.full((2,), 2.0)}, rtol=0, atol=1e-4
    )
    torch.testing.assert_close(result.fun, torch.full((2,), 4.0))


@pytest.mark.parametrize("max_iter", [0, 1, None])
def test_the_result_has_the_functions_value(max_iter):
    x0 = torch.tensor([0.5, 2.0])
    for solve, function in (
        (root, torch.sinh),
        (fixed_point, torch.cos),
        (minimize, lambda x: x.cosh().sum()),
        (tgcr, lambda x: x.flip(0) + 3 * x),
    ):
        result = solve(function, x0, max_iter=max_iter)
        torch.testing.assert_close(result.fun, function(result.x))


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (torch.ones(()), {"batched": True}, "first dimension"),
        ((torch.ones(2), torch.ones(3)), {"batched": True}, r"\(2,\), \(3,\)"),
        ((torch.ones(2), torch.ones(2).double()), {}, "one dtype"),
        (torch.ones(2), {"batched": True, "update": "linear"}, "update='linear'"),
        (torch.ones(2), {"bounds": (1, 0)}, "lower ≤ upper"),
        (torch.ones(2), {"bounds": (torch.ones(3), None)}, "lower bound"),
        (torch.ones(2), {"m": 4, "max_m": 2}, "max_m=2"),
    ],
)
def test_bad_input_is_refused(x0, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(torch.sum, x0, **options)
