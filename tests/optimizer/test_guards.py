"""The constants that guard against rare events, which no ablation on ordinary tasks shows."""

import math

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR
from tests.helpers import closure_of, never_pausing


def follow(optimizer, gradient):
    (p,) = optimizer.param_groups[0]["params"]
    p.grad = gradient
    optimizer.step()
    return optimizer.state[p]


def test_the_ceiling_bounds_a_step_size_that_feedback_has_yet_to_reach():
    def factor(**settings):
        optimizer = never_pausing([torch.zeros(8)], adam_lr=1.0, **settings)
        for _ in range(200):
            follow(optimizer, 1 + torch.randn(8) / 2)
        return optimizer.stats.step_size

    assert factor() == pytest.approx(30) and factor(ceiling=math.inf) > 1000


def test_rounding_is_not_whitened_into_a_step():
    """These gradients have rank one, so all else in them is rounding."""
    left, right = torch.randn(48, 1), torch.randn(1, 40)

    weight = torch.zeros(48, 40)
    optimizer = never_pausing([weight])
    for _ in range(30):
        follow(optimizer, (1 + torch.randn(())) * left * right)
    first, second, *_ = torch.linalg.svdvals(weight)
    assert second < 0.2 * first


def test_late_in_a_run_the_second_moment_still_follows_a_burst():
    def stride(**settings):
        p = torch.zeros(5000)
        optimizer = never_pausing([p], **settings)
        for _ in range(20):
            entry = follow(optimizer, torch.randn(5000))
        for count in ("ema_step", "host_step"):
            entry[count] += 100_000
        before = p.clone()
        follow(optimizer, torch.cat([torch.randn(4999), torch.tensor([1000.0])]))
        return (p - before).abs().max() / optimizer.stats.step_size

    assert stride() < 10 < 25 < stride(min_ema_weight=0.0)


def test_a_burst_of_the_whole_gradient_at_most_doubles_the_update():
    p = torch.zeros(500)
    optimizer = never_pausing([p], momentum=0.0, adapt=False, adam_lr=1.0)
    for _ in range(200):
        follow(optimizer, torch.randn(500))
    before = p.clone()
    follow(optimizer, 1000 * torch.randn(500))
    assert (p - before).square().mean().sqrt().item() == pytest.approx(2, rel=1e-3)


def test_under_pure_noise_the_step_size_returns_to_rest():
    def factor(**settings):
        optimizer = never_pausing([torch.zeros(4000)], adam_lr=1.0, **settings)
        follow(optimizer, torch.randn(4000))["log_step_scale"].fill_(math.log(10))
        for _ in range(600):
            follow(optimizer, torch.randn(4000))
        return optimizer.stats.step_size

    assert factor() < 3 and factor(pull_to_rest=0.0) > 8


def test_a_run_that_has_stopped_oscillating_is_averaged_again():
    def span(**settings):
        p = torch.zeros(2000)
        optimizer = never_pausing([p], **settings)
        follow(optimizer, torch.randn(2000))["oscillations"].fill_(3)
        for _ in range(400):
            entry = follow(optimizer, p + torch.randn(2000))
        return entry["average_step"]

    assert span() > 100 and span(oscillation_decay=0.0) < 2


def test_a_basis_stays_orthonormal_and_turns_where_most_directions_have_no_variance():
    weight = torch.zeros(64, 40)
    direction = nn.init.orthogonal_(torch.empty(1, 40))
    optimizer = never_pausing([weight])
    for _ in range(10):
        entry = follow(optimizer, torch.randn(64, 1) * direction)
    basis = entry["input_basis"]
    torch.testing.assert_close(basis @ basis.T, torch.eye(32), rtol=0, atol=1e-4)
    assert (basis[0] @ direction[0]).abs() > 0.999


def walk(f, x, steps, plain):
    """The iterates on a full batch."""
    optimizer, points = NLTGCR([x.requires_grad_()]), []
    for _ in range(steps):
        closure = closure_of(optimizer, lambda: f(x))
        (closure(), optimizer.step()) if plain else optimizer.step(closure)
        points.append(x.detach().clone())
    return torch.stack(points)


def test_a_full_batch_takes_back_a_step_over_a_ridge_that_only_the_loss_shows():
    def f(x):
        return (2 - x / 100 + 5 * torch.sigmoid(3000 * (x - 1))).sum()

    closed, plain = (walk(f, torch.zeros(1).double(), 60, plain)[-1] for plain in (False, True))
    assert 0.9 < closed < 1 < plain


def test_a_full_batch_takes_back_a_step_into_a_wall():
    """Secant steps alone would run into it again and again."""
    x = walk(lambda x: (30 * (x - 0.3)).exp().sum() - x.sum(), torch.zeros(1).double(), 22, True)
    assert x[-5:].flatten().tolist() == pytest.approx([0.3 - math.log(30) / 30] * 5, abs=0.005)


def test_a_full_batch_that_goes_well_is_still_checked_now_and_then():
    curvatures, mixing = torch.logspace(0, -4, 300), nn.init.orthogonal_(torch.empty(300, 300))
    x = walk(lambda x: (mixing @ x - 1).square() @ curvatures, torch.zeros(300), 260, True)
    pauses = (x[111:] == x[110:-1]).all(1).sum()
    assert 1 <= pauses <= 3
