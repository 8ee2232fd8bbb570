from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR
from nltgcr_torch.rules import full_batch, prior
from nltgcr_torch.vectors import Layout
from nltgcr_torch.window import Window
from tests.helpers import batches, closure_of, linear, mse, network, train, trained, weights
from tests.reference import minibatch_steps

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("preconditioner", ["low-rank", "diagonal", "kronecker"])
@pytest.mark.parametrize("full", [False, True])
def test_it_trains_untuned_and_knows_a_full_batch(full, preconditioner, plain):
    model = network(torch.float32)
    optimizer = NLTGCR(model.parameters(), m=1, preconditioner=preconditioner)
    losses = train(model, optimizer, batches(300, torch.float32, full), plain=plain)
    assert losses[-1] < losses[0] / (5000 if full else 100)
    assert optimizer.stats.calm == full
    assert optimizer.stats.gradients == 300 + (0 if plain else 2 if full else 5)


def test_the_minibatch_step_equals_the_plain_reference():
    def build():
        torch.manual_seed(0)
        layers = [
            nn.Linear(4, 12),
            nn.Tanh(),
            nn.Linear(12, 12),
            nn.Linear(12, 12),
            nn.Linear(12, 2),
        ]
        return nn.Sequential(*layers).double()

    data = [
        (x, y + 2 * (-1) ** i * torch.randn_like(y))
        for i, (x, y) in enumerate(batches(45, size=12))
    ]
    with mock.patch("nltgcr_torch.rules.minibatch.ALIKE", 2):  # the reference takes no pauses
        model = trained(NLTGCR, data, build(), plain=True)
    minibatch_steps(twin := build(), data, mse)
    torch.testing.assert_close(weights(model), weights(twin), rtol=0, atol=1e-7)
    assert (weights(model) - weights(build())).abs().max() > 0.01


def test_the_two_calls_mix_and_probes_can_be_turned_off():
    model, data, calls = network(), batches(120), []
    optimizer = NLTGCR(model.parameters(), probes=False)
    for i, batch in enumerate(data):
        last = train(
            model, optimizer, [batch], lambda m, b: calls.append(0) or mse(m, b), i % 3 == 1
        )
    assert len(calls) == optimizer.stats.gradients == 120 and last[0] < 0.05


def test_the_loss_bounds_the_gain_and_a_probe_excuses_a_shifted_one():
    def gain(kept, **options):
        model = network()
        optimizer = NLTGCR(model.parameters(), **options)
        train(
            model, optimizer, batches(60), lambda m, b: (f := mse(m, b)) - (1 - kept) * f.detach()
        )
        return optimizer.stats.step_size

    assert gain(1e-4, probes=False) < gain(1) / 2 and gain(1e-4) == pytest.approx(gain(1))


@torch.no_grad()
def test_trained_weights_get_a_small_prior_and_their_new_head_does_not():
    body, head = nn.Linear(64, 64).weight, nn.Linear(64, 10).weight
    fresh, factors = prior.prior(Layout([body, head], stacked=True))
    assert fresh == pytest.approx(prior.FRESH / (3 * 64) ** 0.5, rel=0.05) and factors == [1, 1]
    body += torch.randn(64, 1) * torch.randn(64) / 30
    small, factors = prior.prior(Layout([body, head], stacked=True))
    assert (
        small < fresh / 4
        and factors[0] == 1
        and small * factors[1] == pytest.approx(fresh, rel=0.1)
    )


@pytest.mark.parametrize("scale", [3, 10, 100])
@pytest.mark.parametrize("zeroed", [False, True])
@torch.no_grad()
def test_a_new_head_steps_by_its_own_size_among_larger_trained_weights(scale, zeroed):
    body, head = nn.Linear(64, 64).weight, nn.Linear(64, 10).weight
    body.add_(torch.randn(64, 1) * torch.randn(64) / 30).mul_(scale)
    head.mul_(not zeroed)
    gain, factors = prior.prior(Layout([body, head], stacked=True))
    size = (prior.SMALLEST / 64) ** 0.5 if zeroed else head.std().item()
    assert factors[0] == 1 and gain * factors[1] == pytest.approx(prior.FRESH * size, rel=0.01)


def test_rows_that_no_batch_touches_stay():
    model = nn.Embedding(40, 2).double()
    before = model.weight.detach().clone()
    trained(NLTGCR, [(torch.randint(20, (16,)), y) for _, y in batches(30)], model, plain=True)
    assert torch.equal(model.weight[20:], before[20:]) and (model.weight[:20] != before[:20]).all()


@pytest.mark.parametrize("pairs", [1, 2, 5])
def test_the_calm_direction_equals_nested_projections(pairs):
    def nested(i, r):
        if i == pairs:
            return r / rms / (v[0] @ (v[0] / rms))
        y = p[i] @ r
        rest = nested(i + 1, r - y * v[i])
        return rest + (y - v[i] @ rest) * p[i]

    p, v = torch.randn(2, pairs, 20, dtype=torch.float64)
    v /= (p * v).sum(1, keepdim=True)
    r, rms = torch.randn_like(p[0]), torch.rand_like(p[0]) + 0.5
    window = Window(p.flip(0), v.flip(0), pairs, conjugate=True)
    direction = partial(
        full_batch.direction, window, precondition=lambda x: (x / rms, x @ (x / rms))
    )
    torch.testing.assert_close(direction(r), nested(0, r))
    torch.testing.assert_close(direction(v[0]), p[0])  # the secant


def test_it_follows_a_loop_from_one_batch_to_many_and_back(plain):
    model = network()
    optimizer, seen = NLTGCR(model.parameters()), []
    for data in (batches(20, full=True), batches(100), batches(200, full=True)):
        losses = partial(train, plain=plain)(model, optimizer, data)
        seen.append(optimizer.stats.calm)
    assert seen == [True, False, True]
    assert losses[-1] < 1e-3


def test_a_solved_separable_problem_stays_solved(plain):
    x = torch.randn(60, 4)
    model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 4))
    data = [(x, x.argmax(1))] * 600
    losses = partial(train, plain=plain)(
        model, NLTGCR(model.parameters()), data, lambda m, b: F.cross_entropy(m(b[0]), b[1])
    )
    assert torch.tensor(losses[200:]).quantile(0.9) < (1e-5 if plain else 1e-7)


def test_weights_that_the_user_sets_are_not_taken_back(plain):
    model, data = linear(), batches(60, full=True)
    optimizer = NLTGCR(model.parameters())
    partial(train, plain=plain)(model, optimizer, data)
    nn.init.constant_(model.weight, 50.0)
    partial(train, plain=plain)(model, optimizer, data[:1])
    assert model.weight.min() > 40
    assert partial(train, plain=plain)(model, optimizer, data)[-1] < 1e-6


def test_a_calm_run_follows_a_loss_that_changes(plain):
    model, data = linear(), batches(40, full=True)
    optimizer = NLTGCR(model.parameters())
    partial(train, plain=plain)(model, optimizer, data[:10])
    assert (
        partial(train, plain=plain)(model, optimizer, [(x, 3 - y) for x, y in data * 2])[-1] < 1e-6
    )


def test_lr_multiplies_the_step():
    start, data = weights(network()), batches(1)
    whole, half = (weights(trained(NLTGCR, data, lr=lr)) - start for lr in (1.0, 0.5))
    torch.testing.assert_close(half, whole / 2)


def test_without_momentum_a_zero_gradient_moves_nothing():
    for momentum in (0.0, 0.9):
        model = network()
        optimizer = NLTGCR(model.parameters(), momentum=momentum)
        train(model, optimizer, batches(12))
        before = weights(model)
        train(model, optimizer, batches(1), lambda m, b: 0 * mse(m, b))
        assert torch.equal(weights(model), before) == (momentum == 0)


def test_weight_decay_equals_that_of_adamw(make):
    ours, theirs = network(), network()
    optimizers = (
        make(ours.parameters(), lr=1.0, weight_decay=0.1),
        torch.optim.AdamW(theirs.parameters(), lr=1e-3, weight_decay=0.1),
    )
    for model, optimizer in zip((ours, theirs), optimizers, strict=True):
        train(model, optimizer, batches(40), lambda m, b: 0 * mse(m, b))
    torch.testing.assert_close(weights(ours), weights(theirs))
    assert weights(ours).norm() < 0.997 * weights(network()).norm()


def test_stats_report_the_curvature(make):
    x = nn.Parameter(torch.ones(5, dtype=torch.float64))
    optimizer = make([x])
    for _ in range(4):
        optimizer.step(closure_of(optimizer, lambda: 3.5 * x.square().sum()))
    assert optimizer.stats.curvature == pytest.approx(7, rel=1e-5)
    assert optimizer.stats.steps == 4 and optimizer.stats.step_size > 0


def test_a_deep_network_survives_tiny_batches(plain):
    """Long steps saturate it; its loss then looks flat, which must not invite longer ones."""
    layers = [m for _ in range(14) for m in (nn.Linear(32, 32), nn.Tanh())]
    model = nn.Sequential(*layers, nn.Linear(32, 8))
    for layer in model[::2]:
        nn.init.xavier_normal_(layer.weight)
    centres, labels = torch.randn(8, 32), torch.randint(8, (400, 4))
    data = [(centres[y] + torch.randn(4, 32), y) for y in labels]
    optimizer = NLTGCR(model.parameters())
    losses = partial(train, plain=plain)(
        model, optimizer, data, lambda m, b: F.cross_entropy(m(b[0]), b[1])
    )
    assert sum(losses[-100:]) / 100 < 0.7  # chance is 2.1
