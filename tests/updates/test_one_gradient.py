from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR, LossClosure
from nltgcr_torch.buckets.entries import as_matrix
from nltgcr_torch.core.window import Window
from nltgcr_torch.updates.full_batch.direction import conjugate_direction
from tests.helpers import (
    batches,
    closure_of,
    linear,
    mse,
    network,
    train,
    trained,
    weights,
)

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("preconditioner", ["low-rank", "diagonal", "kronecker"])
@pytest.mark.parametrize("full", [False, True])
def test_it_trains_untuned_and_knows_a_full_batch(full, preconditioner, plain):
    model = network(torch.float32)
    optimizer = NLTGCR(model.parameters(), m=1, preconditioner=preconditioner)
    losses = train(model, optimizer, batches(300, torch.float32, full), plain=plain)
    assert losses[-1] < losses[0] / (5000 if full else 100)
    assert optimizer.stats.full_batch == full
    assert optimizer.stats.gradients == 300


def test_the_two_calls_mix_and_neither_calls_the_closure_twice():
    model, data, calls = network(), batches(120), []
    optimizer = NLTGCR(model.parameters())
    for i, batch in enumerate(data):
        last = train(
            model, optimizer, [batch], lambda m, b: calls.append(0) or mse(m, b), i % 3 == 1
        )
    assert len(calls) == optimizer.stats.gradients == 120 and last[0] < 0.05


@pytest.mark.parametrize(
    ("preconditioner", "shape", "ranks"),
    [
        ("low-rank", (200, 100), (32, 32)),
        ("low-rank", (200, 20), (20, 10)),
        ("low-rank", (3, 2), (1, 1)),
        ("kronecker", (200, 100), (100, 200)),
        ("kronecker", (2000, 40), (40, 20)),
    ],
)
def test_the_rank_follows_the_shorter_side(preconditioner, shape, ranks):
    weight = torch.randn(shape)
    weight.grad = torch.randn(shape)
    optimizer = NLTGCR([weight], preconditioner=preconditioner)
    optimizer.step()
    entry = optimizer.state[weight]
    assert (len(entry["input_basis"]), len(entry["output_basis"])) == ranks


def test_one_view_serves_convolutions_and_stacks_of_matrices():
    shapes = [(64, 32, 3, 3), (64, 3, 7, 7), (8, 512, 2048), (1, 197, 768)]
    assert list(map(as_matrix, shapes)) == [(64, 288), (64, 147), (4096, 2048), (197, 768)]


def test_an_exact_jvp_gives_a_full_batch_the_curvature_at_the_new_point():
    def curvature(jvp):
        model = nn.ParameterList([torch.ones(1, dtype=torch.float64)])
        optimizer = NLTGCR(model.parameters(), jvp=jvp, adam_lr=0.1)
        for _ in range(4):
            x = model[0].item()
            optimizer.step(LossClosure(model, lambda: model[0].pow(4).sum()))
        return optimizer.stats.curvature / (12 * x**2)

    assert curvature("forward") == pytest.approx(1) and curvature("finite-difference") > 1.05


def initial(*params):
    optimizer = NLTGCR(params)
    for p in params:
        p.grad = torch.zeros_like(p)
    optimizer.step()
    return [optimizer.state[p]["resting_step_size"] for p in params]


@pytest.mark.parametrize("width", [128, 512])
def test_trained_weights_start_lower_by_their_width_and_their_new_head_does_not(width):
    body, head = torch.randn(width, width) / 30, torch.randn(width, width // 2) / 30
    fresh = 0.04 * (max(1 / 30, (3 * width) ** -0.5) * max(1 / 30, (1.5 * width) ** -0.5)) ** 0.5
    assert initial(body, head) == pytest.approx([2 * fresh] * 2, rel=0.02)
    body += torch.randn(width, 1) * torch.randn(width) / 150
    expected = [0.04 / 30 * 32 / (width / 2**0.5), 0.04 / 30]
    assert initial(body, head) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("scale", [3, 10, 100])
@pytest.mark.parametrize("zeroed", [False, True])
@torch.no_grad()
def test_a_new_head_steps_by_its_own_size_among_larger_trained_weights(scale, zeroed):
    body, head = nn.Linear(2048, 2048).weight, nn.Linear(2048, 400).weight
    body.add_(torch.randn(2048, 1) * torch.randn(2048) / 300).mul_(scale)
    head.mul_(not zeroed)
    size = (12 * 2048) ** -0.5 if zeroed else head.std().item()
    assert initial(body, head)[1] == pytest.approx(0.04 * size, rel=0.01)


@pytest.mark.parametrize(
    ("std", "start", "resting"),
    [(0.2, 0.2, 0.4), (0.012, 0.012, 0.12), (0.005, 0.005, 1 / 12), (0.0, 1 / 12 / 30, 1 / 12)],
)
def test_the_step_size_starts_by_the_weights_scale_and_rests_by_their_width(std, start, resting):
    """It rests up to twice as high, but for that not above 0.4 of their std."""
    weight = std * torch.randn(96, 48)
    assert initial(weight.clone()) == pytest.approx([0.04 * resting], rel=0.03)
    before = weight.clone()
    weight.grad = torch.randn_like(weight)
    (optimizer := NLTGCR([weight])).step()
    assert (weight - before).std().item() == pytest.approx(0.04 * start, rel=0.03)
    highest = optimizer.state[weight]["highest_step_size"]
    assert highest == pytest.approx(30 * 0.04 * max(std, 1 / 12), rel=0.03)


def test_rows_that_no_batch_touches_stay():
    model = nn.Embedding(40, 2).double()
    before = model.weight.detach().clone()
    trained(NLTGCR, [(torch.randint(20, (16,)), y) for _, y in batches(30)], model, plain=True)
    assert torch.equal(model.weight[20:], before[20:]) and (model.weight[:20] != before[:20]).all()


@pytest.mark.parametrize("pairs", [1, 2, 5])
def test_the_full_batch_direction_equals_nested_projections(pairs):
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

    def direction(r):
        return conjugate_direction(window, 0 * r, lambda out: out.copy_(r), lambda x: x.div_(rms))

    torch.testing.assert_close(direction(r), nested(0, r))
    torch.testing.assert_close(direction(v[0]), p[0])  # the secant


def test_a_full_batch_that_changes_hands_over_for_good(plain):
    model = network()
    optimizer, seen = NLTGCR(model.parameters()), []
    for data in (batches(20, full=True), batches(100), batches(200, full=True)):
        losses = train(model, optimizer, data, plain=plain)
        seen.append(optimizer.stats.update)
    assert seen == ["full-batch", "one-gradient", "one-gradient"]
    assert losses[-1] < 1e-3


def test_after_the_first_steps_the_weights_never_pause_and_no_full_batch_is_looked_for(plain):
    model = network()
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, batches(8), plain=plain)
    for batch in batches(100, full=True):
        before = weights(model)
        train(model, optimizer, [batch], plain=plain)
        assert optimizer.stats.update == "one-gradient" and not torch.equal(weights(model), before)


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


@pytest.mark.parametrize(("stated", "goal"), [(True, 1e-6), (None, 5.0)])
def test_a_full_batch_run_follows_a_loss_that_changes(stated, goal, plain):
    """Unless the batch is said to be full, so early a change hands over to the slower update."""
    model, data = linear(), batches(40, full=True)
    optimizer = NLTGCR(model.parameters(), full_batch=stated)
    train(model, optimizer, data[:10], plain=plain)
    losses = train(model, optimizer, [(x, 3 - y) for x, y in data * 2], plain=plain)
    assert losses[-1] < min(goal, losses[0] / 2) and optimizer.stats.full_batch == bool(stated)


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
