"""The constants that guard against rare events, which no ablation on ordinary tasks shows."""

import math

import pytest
import torch
from torch import nn

from tests.helpers import never_pausing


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
    """The rows of these gradients sum to zero, as a classifier's do, except for rounding."""

    def stray(**settings):
        weight = torch.zeros(4, 40)
        optimizer = never_pausing([weight], momentum=0.0, **settings)
        shares = []
        for gradient in torch.randn(200, 4, 40):
            before = weight.clone()
            follow(optimizer, gradient - gradient.mean(0))
            shares.append((weight - before).sum(0).norm() / (weight - before).norm())
        return max(shares[100:])

    assert stray() < 0.05 < 0.1 < stray(matrix_floor=0.0)


def test_late_in_a_run_the_second_moment_still_follows_a_burst():
    """A mean that never forgets stands in for a long run."""

    def stride(**settings):
        p = torch.zeros(5000)
        settings |= {"averaging": 0.0, "min_scale_weight": 1.0}
        optimizer = never_pausing([p], momentum=0.0, adapt=False, **settings)
        for _ in range(800):
            follow(optimizer, torch.randn(5000))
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
        while optimizer.stats.step_size < 10:
            follow(optimizer, 1 + torch.randn(4000))
        for _ in range(600):
            follow(optimizer, torch.randn(4000))
        return optimizer.stats.step_size

    assert factor() < 3 and factor(pull_to_rest=0.0) > 8


def test_a_run_that_has_stopped_oscillating_is_averaged_again():
    def still_oscillates(**settings):
        p = torch.zeros(2000)
        optimizer = never_pausing([p], **settings)
        while optimizer.state[p].get("turns", 0) <= 2:
            follow(optimizer, (-1) ** (optimizer.stats.steps // 15) + torch.randn(2000))
        for _ in range(900):  # the suspension lasts about 700
            follow(optimizer, torch.randn(2000))
        return optimizer.state[p]["average_step"] < 100

    assert not still_oscillates() and still_oscillates(event_decay=0.0)


def test_a_basis_stays_orthonormal_and_turns_where_most_directions_have_no_variance():
    weight = torch.zeros(64, 40)
    direction = nn.init.orthogonal_(torch.empty(1, 40))
    optimizer = never_pausing([weight])
    for _ in range(10):
        entry = follow(optimizer, torch.randn(64, 1) * direction)
    basis = entry["input_basis"]
    torch.testing.assert_close(basis @ basis.T, torch.eye(32), rtol=0, atol=1e-4)
    assert (basis[0] @ direction[0]).abs() > 0.999


def test_gradients_that_have_fallen_to_rounding_noise_get_short_steps():
    def stride(**settings):
        p = torch.zeros(500)
        optimizer = never_pausing([p], adapt=False, momentum=0.0, min_scale_weight=0.5, **settings)
        for size in [1.0] * 50 + [1e-7] * 100:
            before = p.clone()
            follow(optimizer, size * torch.randn(500))
        return (p - before).std() / optimizer.stats.step_size

    assert stride() < 1e-3 and stride(scale_floor=0.0) > 0.5
