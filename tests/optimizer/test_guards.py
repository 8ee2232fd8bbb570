"""Guards that no ablation row defends. Each of these tests fails without its guard."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from benchmarks.ablations import Ablated
from nltgcr_torch import NLTGCR
from tests.helpers import closure_of


def follow(optimizer, gradient):
    (p,) = optimizer.param_groups[0]["params"]
    p.grad = gradient
    optimizer.step()
    return optimizer.state[p]


def test_the_ceiling_bounds_a_step_size_that_feedback_has_yet_to_reach():
    def factor(**settings):
        optimizer = Ablated([torch.zeros(8, requires_grad=True)], **settings)
        entries = [follow(optimizer, 1 + torch.randn(8) / 2) for _ in range(200)]
        return entries[-1]["step_factor"]

    assert factor() == 30 and factor(ceiling=math.inf) > 1000


def test_the_floor_keeps_rounding_from_being_whitened_into_a_step():
    """These gradients have rank one, so all else in them is rounding."""
    left, right = torch.randn(48, 1), torch.randn(1, 40)

    def stray(**settings):
        weight = torch.zeros(48, 40, requires_grad=True)
        optimizer = Ablated([weight], window=False, **settings)
        for _ in range(30):
            follow(optimizer, (1 + torch.randn(())) * left * right)
        first, *rest = torch.linalg.svdvals(weight.detach())
        return rest[0] / first

    assert stray() < 0.2 < 0.5 < stray(floor=0.0)


def test_late_in_a_run_the_second_moment_still_follows_a_burst():
    def stride(**settings):
        optimizer = Ablated([p := torch.zeros(500, requires_grad=True)], window=False, **settings)
        entries = [follow(optimizer, torch.randn(500)) for _ in range(20)]
        for count in ("age", "calls"):
            entries[-1][count] += 100_000
        before = p.detach().clone()
        follow(optimizer, 1000 * torch.randn(500))
        return (p - before).abs().max() / optimizer.stats.step_size

    assert stride() < 5 and stride(least_share=0.0) > 25


def test_under_pure_noise_the_step_size_returns_to_its_start():
    def factor(**settings):
        optimizer = Ablated([torch.zeros(4000, requires_grad=True)], window=False, **settings)
        follow(optimizer, torch.randn(4000))["step_factor"].fill_(10)
        return [follow(optimizer, torch.randn(4000)) for _ in range(600)][-1]["step_factor"]

    assert factor() < 3 and factor(pull=0.0) > 8


def test_a_run_that_has_stopped_swinging_is_averaged_again():
    def span(**settings):
        optimizer = Ablated([p := torch.zeros(2000, requires_grad=True)], window=False, **settings)
        follow(optimizer, torch.randn(2000))["swings"].fill_(3)
        entries = [follow(optimizer, p.detach() + torch.randn(2000)) for _ in range(400)]
        return entries[-1]["span"]

    assert span() > 100 and span(forgiving=0.0) < 2


def test_a_cosine_decay_on_top_costs_little_distance():
    def distance(decay, **settings):
        optimizer = Ablated([p := torch.zeros(2000, requires_grad=True)], window=False, **settings)
        schedule = CosineAnnealingLR(optimizer, 200 if decay else 10**9)
        for _ in range(200):
            follow(optimizer, torch.randn(2000) - 0.1), schedule.step()
        return p.mean()

    assert distance(True, makes_up=False) < 0.55 * distance(False) < 0.7 * distance(True)


@pytest.mark.parametrize(("adapt", "later"), [(True, 1.0), (False, 0.1)])
def test_a_cut_of_lr_acts_at_once_and_lasts_only_if_the_step_size_is_held(adapt, later):
    optimizer = NLTGCR([torch.zeros(500, requires_grad=True)], adapt=adapt, adam_lr=0.01)

    def multiplier(steps):
        entries = [follow(optimizer, torch.randn(500)) for _ in range(steps)]
        return optimizer.stats.step_size / 0.01 / (entries[-1]["step_factor"] if adapt else 1)

    near = partial(pytest.approx, rel=0.07)
    assert multiplier(5) == near(1)
    optimizer.param_groups[0]["lr"] = 0.1
    assert (multiplier(1), multiplier(50)) == (near(0.1), near(later))


def test_a_basis_stays_orthonormal_and_turns_where_most_directions_have_no_variance():
    weight, direction = (
        torch.zeros(48, 40, requires_grad=True),
        nn.init.orthogonal_(torch.empty(1, 40)),
    )
    optimizer = Ablated([weight], window=False)
    entries = [follow(optimizer, torch.randn(48, 1) * direction) for _ in range(10)]
    basis = entries[-1]["input_basis"]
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
        return (2 - x / 100 + 5 * torch.sigmoid(300 * (x - 1))).sum()

    closed, plain = (walk(f, torch.zeros(1).double(), 60, plain)[-1] for plain in (False, True))
    assert 0.9 < closed < 1 < plain


def test_a_full_batch_takes_back_a_step_into_a_wall():
    """Secant steps alone would run into it again and again."""
    x = walk(lambda x: (30 * (x - 0.3)).exp().sum() - x.sum(), torch.zeros(1).double(), 22, True)
    assert x[-5:].flatten().tolist() == pytest.approx([0.3 - math.log(30) / 30] * 5, abs=0.005)


def test_a_full_batch_that_goes_well_is_still_checked_every_100_steps():
    curvatures, mixing = torch.logspace(0, -4, 300), nn.init.orthogonal_(torch.empty(300, 300))
    x = walk(lambda x: (mixing @ x - 1).square() @ curvatures, torch.zeros(300), 220, True)
    assert ((x[1:] == x[:-1]).all(1).nonzero().flatten() + 2).tolist()[-2:] == [102, 202]
