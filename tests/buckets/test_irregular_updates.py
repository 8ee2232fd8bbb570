"""Parameters that live their own lives. Adam, at a rate that suits each loop, is the measure."""

import copy
import statistics
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR
from tests.helpers import identical


def adam(lr):
    return partial(torch.optim.Adam, lr=lr)


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )


def error(model, size=32, flipped=False):
    x = torch.randn(size, 3)
    y = x[:, :1] * x[:, 1:2] + x[:, 2:].sin()
    return F.mse_loss(model(x), 1 - y if flipped else y)


def step(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def test_a_head_that_has_a_gradient_at_one_step_in_forty_learns():
    def last(make):
        model, head = mlp(), nn.Linear(32, 1)
        seldom = nn.Sequential(model[:4], head)
        optimizer = make([*model.parameters(), *head.parameters()])
        for t in range(1, 1201):
            step(optimizer, error(model) if t % 40 else error(seldom, flipped=True))
        assert optimizer.state[head.bias]["step"] == 30
        return error(seldom, 2000, flipped=True)

    # The head shares the step size that suits the rest, so a higher rate would train it faster.
    assert last(NLTGCR) < min(last(adam(lr)) for lr in (1e-3, 3e-3))


@pytest.mark.parametrize("shape", [(8, 12), (40, 36), (4, 3, 3, 3), (6, 5, 8), (24,)])
@pytest.mark.parametrize("full", [False, True])
def test_weights_whose_gradient_is_always_masked_stay_exactly(shape, full):
    weight, target = nn.Parameter(torch.randn(shape)), torch.randn(shape)
    kept, before = torch.rand(shape) < 0.5, weight.detach().clone()
    optimizer = NLTGCR([weight])
    for _ in range(50):
        noise = 0 if full else torch.randn(shape)
        step(optimizer, ((weight - target + noise) * kept).cosh().sum())
    identical(weight.data[~kept], before[~kept])
    assert (weight - target)[kept].norm() < 0.9 * (before - target)[kept].norm()


@pytest.mark.parametrize("steps", [3, 5])
def test_optimizers_that_live_for_a_few_steps_train(steps):
    def last(make):
        server = mlp()
        for _ in range(150 // steps):
            clients = [copy.deepcopy(server) for _ in range(2)]
            for model in clients:
                optimizer = make(model.parameters())
                for _ in range(steps):
                    step(optimizer, error(model))
            for own, *others in zip(*(m.parameters() for m in (server, *clients)), strict=True):
                own.data.copy_(torch.stack(others).mean(0))
        return error(server, 2000)

    assert last(NLTGCR) < 1.5 * last(adam(1e-2))


def test_a_lone_scalar_whose_feedback_comes_late_settles():
    temperature, felt, errors = torch.zeros((), requires_grad=True), 1.5, []
    optimizer = NLTGCR([temperature])
    for _ in range(1200):
        felt += 0.015 * (temperature.item() + 1.5 - felt)
        step(optimizer, temperature * (felt + 0.3 * torch.randn(())))
        errors.append(abs(temperature.item() + 1.5))
    assert max(errors[700:]) < 0.4


@pytest.mark.parametrize("start", [3, 32, 50])  # as many rows as columns, and as the rank
def test_rows_can_be_added_and_pruned_with_their_state(start):
    def last(make):
        torch.manual_seed(0)
        points = nn.Parameter(torch.randn(start, 3))
        optimizer = make([points])

        def loss(size):
            return (
                torch.cdist(2 * F.normalize(torch.randn(size, 3)), points).amin(1).square().mean()
            )

        for t in range(1, 300):
            step(optimizer, loss(128))
            if t % 25 == 0:
                rows = torch.arange(len(points))
                rows = rows[1:] if t % 100 == 0 else torch.cat([rows, rows[:10]])
                entry = optimizer.state.pop(points)
                for key, value in entry.items():
                    if torch.is_tensor(value) and value.shape[:1] == points.shape[:1]:
                        entry[key] = value[rows]
                points = nn.Parameter(points.data[rows] + 1e-3 * torch.randn(len(rows), 3))
                optimizer.param_groups[0]["params"], optimizer.state[points] = [points], entry
        assert optimizer.state[points]["step"] == 299
        return loss(4000)

    assert last(NLTGCR) < 1.3 * last(adam(3e-2))


@pytest.mark.filterwarnings("ignore")
def test_gradients_that_opacus_clips_and_noises_train():
    opacus = pytest.importorskip("opacus")

    def last(make, seed):
        model = opacus.GradSampleModule(mlp())
        torch.manual_seed(seed)
        optimizer = opacus.optimizers.DPOptimizer(
            make(model.parameters()),
            noise_multiplier=1.0,
            max_grad_norm=1.0,
            expected_batch_size=64,
        )
        for _ in range(300):
            step(optimizer, error(model, 64))
        return error(model, 2000)

    assert over_seeds(last, NLTGCR) < 1.3 * over_seeds(last, adam(1e-2))


def over_seeds(last, make):
    """One seed's loss would be drawn anew by any change of the rule."""
    return statistics.geometric_mean(last(make, seed).item() for seed in range(3))


def test_one_optimizer_for_each_parameter_trains():
    def last(make, seed):
        model = mlp()
        torch.manual_seed(seed)
        optimizers = {p: make([p]) for p in model.parameters()}

        def hook(p):
            optimizers[p].step()
            optimizers[p].zero_grad()

        for p in optimizers:
            p.register_post_accumulate_grad_hook(hook)
        for _ in range(300):
            error(model).backward()
        return error(model, 2000)

    assert over_seeds(last, NLTGCR) < over_seeds(last, adam(1e-2))
