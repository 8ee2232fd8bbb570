"""Models of odd shapes and scales learn."""

import math
import statistics
from functools import partial

import torch
from torch import nn

from nltgcr_torch import NLTGCR


def median_error(problem, make, steps):
    """`problem` returns parameters, a noisy loss and the final error."""
    errors = []
    for seed in range(3):
        torch.manual_seed(seed)
        params, loss, error = problem()
        optimizer = make(params)
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
        errors.append(error().item())
    return statistics.median(errors)


def test_a_layer_with_one_output():
    def problem():
        model = nn.Linear(300, 1)
        truth = 0.3 * torch.randn(300, 1)

        def loss():
            x = torch.randn(64, 300)
            return (model(x) - x @ truth + 0.3 * torch.randn(64, 1)).square().mean()

        return model.parameters(), loss, lambda: (model.weight.T - truth).square().sum()

    assert median_error(problem, NLTGCR, 300) < 0.1  # it starts at 27


def test_outputs_whose_losses_weigh_a_millionth_of_anothers():
    def problem():
        model = nn.Linear(16, 4)
        truth = torch.randn(16, 4) / 4
        loss_weights = torch.tensor([1.0, 1e-6, 1e-6, 1e-6])

        def loss():
            x = torch.randn(64, 16)
            return (loss_weights * (model(x) - x @ truth + 0.2 * torch.randn(64, 4)) ** 2).mean()

        return model.parameters(), loss, lambda: (model.weight.T - truth)[:, 1:].norm() / 1.7

    assert median_error(problem, NLTGCR, 400) < 0.25  # it starts at 1.1


def test_a_sine_network():
    def problem():
        layers = nn.ModuleList(
            [nn.Linear(1, 64), nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 1)]
        )
        for layer in layers[1:]:
            bound = math.sqrt(6 / 64) / 30
            nn.init.uniform_(layer.weight, -bound, bound)

        def loss(count=128):
            hidden = 2 * torch.rand(count, 1) - 1
            signal = (11 * hidden).sin() + (23 * hidden).cos()
            for layer in layers[:-1]:
                hidden = (30 * layer(hidden)).sin()
            return (layers[-1](hidden) - signal).square().mean()

        return layers.parameters(), loss, partial(loss, 1000)

    assert median_error(problem, NLTGCR, 150) < 0.01  # it starts at 1


def test_an_embeddings_state_is_about_as_small_as_adams():
    table = torch.randn(20_000, 32)
    table.grad = torch.randn_like(table)
    optimizer = NLTGCR([table])
    optimizer.step()
    state = [value for value in optimizer.state[table].values() if torch.is_tensor(value)]
    assert sum(value.numel() for value in state) < 2.1 * table.numel()
