import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, network, train
from tests.reference import algorithm2, krylov_minimiser, spd

pytestmark = pytest.mark.usefixtures("device")
BACK_ENDS = ["finite-difference", "forward", "double-backward"]


def iterates(f, x0, steps, **options):
    model = nn.ParameterList([x0[:3].clone(), x0[3:].clone()])
    optimizer, path = NLTGCR.paper(model.parameters(), **options), []
    for _ in range(steps):
        optimizer.step(LossClosure(model, lambda: f(torch.cat(list(model)))))
        path.append(torch.cat(list(model)).detach())
    return path, optimizer.stats


@pytest.fixture
def convex():
    A, b = spd(12, 20), torch.randn(12, dtype=torch.float64)
    return (lambda x: x @ A @ x / 2 - b @ x + x.pow(4).sum()), torch.randn_like(b) / 2


@pytest.mark.parametrize("jvp", BACK_ENDS)
@pytest.mark.parametrize("m", [1, 2, 5])
def test_iterates_are_those_of_algorithm_2(convex, m, jvp):
    f, x0 = convex
    path, stats = iterates(f, x0, 9, m=m, jvp=jvp)
    tolerance = 1e-6 if jvp == "finite-difference" else 1e-12
    expected = algorithm2(torch.func.grad(f), x0, m, 9)
    torch.testing.assert_close(path, expected, rtol=0, atol=tolerance)
    assert (stats.steps, stats.gradients, stats.restarts) == (9, 18, 0)


@pytest.mark.parametrize("m", [1, 2, 5])
def test_a_quadratic_gives_the_krylov_minimiser(m):
    A, b = spd(30), torch.randn(30, dtype=torch.float64)
    path, _ = iterates(lambda x: x @ A @ x / 2 - b @ x, 0 * b, 8, m=m, jvp="forward")
    torch.testing.assert_close(path, [krylov_minimiser(A, b, k) for k in range(1, 9)])


def test_momentum_adds_a_share_of_the_last_step(convex):
    f, x0 = convex
    plain, heavy = (iterates(f, x0, 2, momentum=momentum)[0] for momentum in (0, 0.3))
    torch.testing.assert_close(heavy[1] - plain[1], 0.3 * (plain[0] - x0))
    assert f(plain[0]) < f(x0)


def test_a_failed_residual_check_takes_a_gradient_step(convex):
    f, x0 = convex
    path, stats = iterates(f, x0, 1, lr=0.01, eta=0.01)
    torch.testing.assert_close(path[0], x0 - 0.01 * torch.func.grad(f)(x0))
    r = -torch.func.grad(f)(x0)
    v = torch.autograd.functional.hessian(f, x0) @ r
    assert stats.residual_check == pytest.approx(
        ((r - v * (v @ r) / (v @ v)).norm() / r.norm()).item()
    )


def test_a_periodic_restart_starts_afresh(convex):
    f, x0 = convex
    path, stats = iterates(f, x0, 6, m=2, restart_every=3)
    torch.testing.assert_close(path[3:], iterates(f, path[2], 3, m=2)[0])
    assert stats.restarts == 1


def test_the_line_search_leaves_the_maximum_that_attracts_the_printed_method():
    def f(x):
        return (x**2 - 1).square().sum()

    x0 = torch.linspace(0.1, 0.2, 5, dtype=torch.float64)
    assert iterates(f, x0, 30)[0][-1].abs().max() < 1e-6
    losses = torch.stack([f(x) for x in iterates(f, x0, 60, line_search=True)[0]])
    assert losses.diff().max() <= 0 and losses[-1] < 1e-10


def test_the_normalisation_is_the_authors():
    def F(w):
        return nn.functional.normalize(torch.func.grad(f)(w), dim=0)

    def f(w):
        return (x @ w).tanh().sub(0.5).square().sum()

    x, w0 = torch.randn(9, 4, dtype=torch.float64), torch.randn(4, 3, dtype=torch.float64)
    model = nn.ParameterList([w0.clone()])
    NLTGCR.paper(model.parameters(), normalize=True).step(LossClosure(model, lambda: f(model[0])))
    r = -F(w0)
    epsilon = 0.1 * r.norm() / w0.norm()
    v = (F(w0 + epsilon * r) + r) / epsilon
    torch.testing.assert_close(model[0].detach(), w0 + r * (v * r).sum() / v.square().sum())


def test_the_normalised_method_trains_a_network():
    model = network()
    losses = train(model, NLTGCR.paper(model.parameters(), 0.1, normalize=True), batches(200))
    assert losses[-1] < losses[0] / 10
