"""No state is a dead end, and games train. Adam, at a rate that suits each, is the measure."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR
from tests.helpers import batches, linear, mse, network, train

pytestmark = pytest.mark.filterwarnings("ignore:NLTGCR skipped")
both_modes = pytest.mark.parametrize("full", [False, True])


def adam(lr, **options):
    return partial(torch.optim.Adam, lr=lr, **options)


@pytest.mark.parametrize("start", [0.3, 2.0])
def test_on_a_full_batch_weights_that_reach_a_wall_of_nan_come_back(start, plain):
    """The fit of a variance, whose square root is NaN below zero."""

    def loss(model, x):
        deviation = model[0][1].sqrt()
        return deviation.log() + ((x - model[0][0]) / deviation).square().mean() / 2

    model, x = nn.ParameterList([torch.tensor([0.0, start])]), 1 + 0.1 * torch.randn(600, 64)
    train(model, NLTGCR(model.parameters()), [x[0]] * 600, loss, plain)
    best = x[0].std(correction=0).log() + 0.5
    assert loss(model, x[0]) < best + 0.1


@both_modes
def test_training_goes_on_after_a_stretch_of_bad_data(full, plain):
    model, data = network(), batches(200, full=full)
    optimizer = NLTGCR(model.parameters())
    before = train(model, optimizer, data[:100], plain=plain)
    train(model, optimizer, [(x * torch.nan, y) for x, y in data[:50]], plain=plain)
    after = train(model, optimizer, data[100:160], plain=plain)
    assert optimizer.stats.skipped == 50
    assert sum(after[-10:]) < sum(before[-10:]) < sum(before[:10]) / 10


@both_modes
def test_it_follows_a_change_late_in_a_run(full, plain):
    trained, data = linear(), batches(600, full=full)
    trained_optimizer = NLTGCR(trained.parameters())
    train(trained, trained_optimizer, data, plain=plain)

    def last_over_first(new_data, scale=1, weights=None):
        model, optimizer = copy.deepcopy((trained, trained_optimizer))
        if weights:
            model.load_state_dict(weights)
        losses = train(model, optimizer, new_data[:100], lambda m, b: scale * mse(m, b), plain)
        return losses[-1] / losses[0]

    other_targets = [(x, 0.5 - y) for x, y in data]
    assert last_over_first(other_targets) < 0.1
    assert last_over_first(other_targets, scale=1e-3) < 0.1
    assert last_over_first(data, weights=linear().state_dict()) < 0.1


def test_a_stream_after_one_overfitted_batch(plain):
    def last(make):
        model = network()
        optimizer = make(model.parameters())
        train(model, optimizer, batches(200, full=True, size=4), plain=plain)
        return sum(train(model, optimizer, batches(200), plain=plain)[-20:])

    assert last(NLTGCR) < last(adam(1e-2))


@both_modes
@pytest.mark.parametrize("window", [False, True])
def test_clamped_matrices_reach_the_constrained_minimum(window, full):
    def last(make):
        torch.manual_seed(0)
        model, x = nn.Linear(12, 3, bias=False), torch.randn(64, 12) + torch.randn(64, 1)
        y, optimizer = x @ torch.randn(12, 3) / 2, make(model.parameters())
        for _ in range(400):
            rows = slice(None) if full else torch.randint(64, (32,))
            train(model, optimizer, [(x[rows], y[rows])])
            model.weight.data.clamp_(min=0)
        return mse(model, (x, y))

    assert last(partial(NLTGCR, window=window)) < 1.03 * last(adam(1e-2))


def test_a_primal_dual_pair_finds_its_saddle(plain):
    """The nearest point to c whose entries sum to one. Each player sees a deterministic loss."""

    def distance(make):
        c, x = torch.tensor([1.0, 2.0, -0.5]), nn.ParameterList([torch.zeros(3)])
        price = nn.ParameterList([torch.zeros(1)])
        primal, dual = make(x.parameters()), make(price.parameters())

        def lagrangian(*_):
            return (x[0] - c).square().sum() + (price[0] * (x[0].sum() - 1)).sum()

        for _ in range(600):
            train(x, primal, [None], lagrangian, plain)
            train(price, dual, [None], lambda *_: -lagrangian(), plain)
        return (x[0] - (c - 0.5)).norm()

    assert distance(NLTGCR) < distance(adam(1e-2)) + 0.05


@pytest.mark.parametrize("clipped", [0, 0.01, 0.05], ids=["gan", "wgan-0.01", "wgan-0.05"])
def test_a_generator_learns_a_distribution(clipped):
    def mlp(inputs):
        return nn.Sequential(nn.Linear(inputs, 24), nn.ReLU(), nn.Linear(24, 1))

    def real(count):
        return 2 + 0.5 * torch.randn(count, 1)

    def distance(make, seed):
        torch.manual_seed(seed)
        generator, critic, cost = mlp(2), mlp(1), (lambda x: x) if clipped else F.softplus
        making, judging, distances = make(generator.parameters()), make(critic.parameters()), []
        for step in range(500):
            z = torch.randn(64, 2)
            pair = real(64), generator(z).detach()
            train(
                critic, judging, [pair], lambda m, b: (cost(m(b[1])) + cost(-m(b[0]))).mean(), True
            )
            for weight in critic.parameters() if clipped else ():
                weight.data.clamp_(-clipped, clipped)
            train(generator, making, [z], lambda m, z: cost(-critic(m(z))).mean(), True)
            if step > 350 and step % 10 == 0:
                fake = generator(torch.randn(500, 2)).detach()
                distances.append((fake.msort() - real(500).msort()).abs().mean())
        return sum(distances) / len(distances)

    ours, adams = (
        sorted(distance(make, seed) for seed in range(7))
        for make in (NLTGCR, adam(1e-3, betas=(0.5, 0.999)))
    )
    assert ours[3] < adams[3] + 0.2 and ours[-1] < 1  # it starts at 2


@pytest.mark.parametrize("seed", range(3))
def test_an_actor_follows_its_critic(seed):
    """A bandit whose best action is sin(state). The actor sees only the learnt critic."""

    def regret(make):
        torch.manual_seed(seed)
        actor, critic = (
            nn.Sequential(nn.Linear(n, 32), nn.Tanh(), nn.Linear(32, 1)) for n in (1, 2)
        )
        actor.append(nn.Tanh())  # or it runs off to where the critic has seen no data
        acting, judging = make(actor.parameters()), make(critic.parameters())
        for state in torch.randn(400, 64, 1):
            action = actor(state).detach() + 0.5 * torch.randn(64, 1)
            seen = torch.cat([state, action], 1), -(action - state.sin()).square()
            train(critic, judging, [seen], plain=True)
            train(
                actor, acting, [state], lambda m, s: -critic(torch.cat([s, m(s)], 1)).mean(), True
            )
        return (actor(state) - state.sin()).square().mean()

    assert regret(NLTGCR) < 0.03  # it starts at 0.7


@pytest.mark.parametrize("window", [False, True])
def test_batches_that_are_sorted_by_class(window):
    """Within a class the gradients agree, which would drive the step size up."""
    labels = torch.arange(4).repeat_interleave(480)
    x = torch.randn(4, 12)[labels] + torch.randn(len(labels), 12)
    model = nn.Sequential(nn.Linear(12, 48), nn.ReLU(), nn.Linear(48, 4))
    data = list(zip(x.split(32), labels.split(32), strict=True))
    optimizer = NLTGCR(model.parameters(), window=window)
    train(model, optimizer, data * 5, lambda m, b: F.cross_entropy(m(b[0]), b[1]))
    assert F.cross_entropy(model(x), labels) < 0.5  # chance is 1.4
