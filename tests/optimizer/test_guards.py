"""Each setting that no ablation row defends: a run goes right with it, and wrong without it."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from benchmarks.ablations import Ablated
from nltgcr_torch import NLTGCR
from tests.helpers import batches, linear, mse, train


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


def test_a_run_that_has_stopped_swinging_is_averaged_again():
    def span(**settings):
        optimizer = Ablated([p := torch.zeros(64, requires_grad=True)], window=False, **settings)
        follow(optimizer, torch.randn(64))["swings"].fill_(3)
        entries = [follow(optimizer, p.detach() + torch.randn(64)) for _ in range(400)]
        return entries[-1]["span"]

    assert span() > 100 and span(forgiving=0.0) < 2


def test_a_cosine_decay_on_top_costs_no_distance():
    """The minimum is far, so a run that the decay slows down stops short of it."""

    def loss(decay, **settings):
        model, data = linear(), [(x, 20 * y) for x, y in batches(150, size=4)]
        optimizer = Ablated(model.parameters(), window=False, **settings)
        schedule = CosineAnnealingLR(optimizer, len(data) if decay else 10**9)
        for batch in data:
            train(model, optimizer, [batch], plain=True), schedule.step()
        return mse(model, [torch.cat(column) for column in zip(*data, strict=True)])

    assert loss(True) < 1.1 * loss(False) < loss(True, makes_up=False) / 2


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
