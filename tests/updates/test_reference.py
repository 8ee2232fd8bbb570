"""Both minibatch updates equal the slow reference, on runs that reach each of its branches."""

import math
from functools import partial

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, linear, mse, network, weights
from tests.reference import Minibatch

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.filterwarnings("ignore:NLTGCR skip")]
both_updates = pytest.mark.parametrize("m", [None, 1, 3])


def compare(build, losses, m, rates=None, decay=0.0, beta=0.8, adam_lr=None):
    """Train with both, check that they agree, and return the branches that acted."""
    model, twin = build(), build()
    options = {"momentum": beta, "weight_decay": decay, "adam_lr": adam_lr, "full_batch": False}
    optimizer = NLTGCR(model.parameters(), m=m or 1, window=m is not None, **options)
    reference = None
    for loss, lr in zip(losses, rates or [1.0] * len(losses), strict=True):
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(LossClosure(model, partial(loss, model)))
        if reference is None:  # the step sizes that the weights suggest have their own tests
            entry = optimizer.state[next(model.parameters())]
            resting, highest = entry["resting_step_size"], entry["highest_step_size"]
            measured = {} if adam_lr else {"start": first_step_size(twin), "highest": highest}
            reference = Minibatch(twin, adam_lr or resting, m, beta, decay, **measured)
        reference.step(loss, lr)

    close(model, twin, 1e-7)
    assert (weights(model) - weights(build())).abs().max() > 0.01
    branches = +reference.branches
    assert optimizer.stats.restarts == branches["misfit"] + branches["negative curvature"]
    return set(branches)


def first_step_size(model):
    optimizer = NLTGCR(model.parameters(), adapt=False)
    optimizer.step(LossClosure(model, lambda: 0 * weights_sum(model)))
    return optimizer.stats.step_size


def weights_sum(model):
    return sum(param.sum() for param in model.parameters())


def on(data, factors=None):
    """Return the loss on each batch, times its factor."""
    pairs = zip(data, factors or [1] * len(data), strict=True)
    return [
        lambda model, batch=batch, factor=factor: factor * mse(model, batch)
        for batch, factor in pairs
    ]


@pytest.mark.parametrize("m", [None, 1])
@pytest.mark.parametrize(("width", "gain"), [(12, 1), (70, 8)])
def test_with_sides_of_full_half_and_the_highest_rank(width, gain, m):
    """The gain spreads the wide layer's inputs.

    Without it, most directions of its basis would hold only rounding, which the two ways of
    orthonormalising make differently.
    """

    def build():
        torch.manual_seed(0)
        with torch.device("cpu"):
            hidden = (layer for n in (4, width) for layer in (nn.Linear(n, width), nn.Tanh()))
            model = nn.Sequential(*hidden, nn.Linear(width, 1), nn.Linear(1, 2)).double()
        model[0].weight.data *= gain
        model[2].weight.data *= gain**0.5
        return model.to(torch.get_default_device())

    generator = torch.Generator().manual_seed(2)
    data = []
    for i, (x, y) in enumerate(batches(65, size=100)):
        noise = torch.randn(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
        data.append((x, y + 2 * (-1) ** i * noise))
    assert "below rest" in compare(build, on(data), m, adam_lr=0.002)


@pytest.mark.parametrize(("m", "beta"), [(1, 0.8), (3, 0.8), (2, 0.0)])
def test_with_batches_that_do_not_fit_the_window(m, beta):
    factors = [1] * 44 + [-0.1, 1, -0.1, 1]  # the last batches curve downwards
    branches = compare(network, on(batches(48, size=3), factors), m, beta=beta, adam_lr=0.02)
    assert branches >= {"misfit", "negative curvature", "full window"}


def test_with_a_loss_so_sharp_that_the_corrections_are_shortened():
    factors = [30 ** (step % 3) for step in range(8)]
    branches = compare(network, on(batches(8, size=1), factors), 2, adam_lr=0.3)
    assert branches >= {"sharpness shortened", "correction shortened"}


@both_updates
def test_with_weight_decay_under_a_schedule(m):
    rates = [min(1, (step + 1) / 8) * 0.97**step * (0.3 if step > 30 else 1) for step in range(45)]
    assert "below rest" in compare(network, on(batches(45)), m, rates, decay=0.5)


@both_updates
def test_with_a_target_that_swings(m):
    data = [(x, y + 9 * math.sin(step / 8)) for step, (x, y) in enumerate(batches(180))]
    assert compare(linear, on(data), m) >= {"turn", "back to rest", "oscillating"}


@both_updates
def test_with_gradients_that_surge(m):
    data = [(x, y + 20) for x, y in batches(80)]
    factors = [100.0 ** (step // 16) for step in range(80)]
    assert "surging" in compare(network, on(data, factors), m, adam_lr=1e-3)


@both_updates
def test_with_a_target_so_distant_that_the_step_size_reaches_its_ceiling(m):
    data = [(x, y + 20) for x, y in batches(40)]
    assert "ceiling" in compare(linear, on(data), m, adam_lr=1e-4)


@both_updates
def test_with_a_vector_that_outweighs_the_matrices(m):
    def tilted(loss):
        return lambda model: loss(model) + 300 * (model[2].bias - 1).square().sum()

    assert "vector limited" in compare(network, list(map(tilted, on(batches(30)))), m)


@both_updates
@pytest.mark.parametrize("before", [5, 25])
def test_with_steps_that_keep_being_skipped(before, m):
    factors = [1] * before + [torch.nan] * 6 + [1] * 8
    assert "retreat" in compare(network, on(batches(len(factors)), factors), m)
