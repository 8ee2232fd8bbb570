"""What a scheduler does to the step, and how a user sees and caps the step size."""

import copy
import math
import warnings
from functools import partial

import pytest
import torch
from torch.optim import lr_scheduler

from nltgcr_torch import NLTGCR
from tests.helpers import batches, close, identical, linear, network, never_pausing, train, weights


def step_sizes_under(schedule, steps, **options):
    """On a slope with noise, where the hypergradient always asks for a longer step."""
    torch.manual_seed(0)
    x = torch.zeros(2000)
    optimizer = never_pausing([x], adam_lr=0.01, **options)
    scheduler = schedule(optimizer)
    sizes = []
    for _ in range(steps):
        x.grad = torch.randn(2000) - 0.1
        optimizer.step()
        sizes.append(optimizer.stats.step_size)
        scheduler.step()
    return sizes, x


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.ExponentialLR(o, 0.97),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 110),
        lambda o: lr_scheduler.MultiStepLR(o, [30], 0.1),
    ],
)
@pytest.mark.parametrize("update", ["one-gradient", "window", "paper"])
def test_lr_multiplies_each_step_exactly_as_given(update, schedule):
    model, data = network(), batches(101)
    build = NLTGCR.paper if update == "paper" else partial(NLTGCR, window=update == "window")
    optimizer = build(model.parameters(), weight_decay=0.1)
    scheduler = schedule(optimizer)
    for batch in data[:100]:
        train(model, optimizer, [batch])
        scheduler.step()

    twin, unscheduled = copy.deepcopy((model, optimizer))
    unscheduled.param_groups[0]["lr"] = 1.0
    before, lr = weights(model), optimizer.param_groups[0]["lr"]
    train(model, optimizer, data[100:]), train(twin, unscheduled, data[100:])
    assert lr < 0.11
    torch.testing.assert_close(weights(model) - before, lr * (weights(twin) - before))


def test_the_step_size_adapts_more_slowly_under_a_low_lr():
    def growth(lr):
        sizes, _ = step_sizes_under(lambda o: lr_scheduler.ConstantLR(o, lr, 99), 12)
        return math.log(sizes[-1] / sizes[0])

    assert growth(0.25) == pytest.approx(growth(1.0) / 2, rel=0.1)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.CosineAnnealingLR(o, 60),
        lambda o: lr_scheduler.MultiStepLR(o, [20], 0.25),
        lambda o: lr_scheduler.LinearLR(o, 0.1, total_iters=10),
    ],
)
def test_a_tensor_lr_acts_as_the_same_number_does(schedule):
    def run(lr):
        model = network()
        optimizer = NLTGCR(model.parameters(), lr, weight_decay=0.5)
        scheduler = schedule(optimizer)
        for batch in batches(50):
            train(model, optimizer, [batch], plain=True)
            scheduler.step()
        return model

    close(run(torch.tensor(1.0, dtype=torch.float64)), run(1.0), 1e-9)


def test_each_group_reports_its_step_size_and_keeps_under_its_cap():
    free, capped, still = torch.zeros(3, 500).unbind()
    groups = [
        {"params": [free]},
        {"params": [capped], "max_step_size": 0.002, "lr": 0.5},
        {"params": [still], "lr": 0},
    ]
    optimizer = never_pausing(groups, adam_lr=0.01, momentum=0.0)
    assert optimizer.step_sizes() == [0, 0, 0]
    for _ in range(100):
        before = capped.clone()
        for x in (free, capped, still):
            x.grad = torch.randn(500) / 10 - 1
        optimizer.step()
        assert (capped - before).square().mean().sqrt() < 0.0011
    assert optimizer.step_sizes() == pytest.approx([0.3, 0.001, 0], rel=1e-5)


def test_the_cap_holds_on_a_full_batch():
    model = linear()
    optimizer = NLTGCR(model.parameters(), max_step_size=1e-3, full_batch=True)
    train(model, optimizer, batches(20, full=True))
    assert 0.005 < (weights(model) - weights(linear())).square().mean().sqrt() <= 20 * 1e-3


SLOW_DECAYS = [  # each takes 0.001 of `weight_decay` in a step, which 16 bits alone would lose
    partial(NLTGCR, adam_lr=1e-3, adapt=False),
    partial(NLTGCR, adam_lr=1e-3, adapt=False, momentum=0.0, window=True),
    NLTGCR.paper,
]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("make", SLOW_DECAYS)
def test_under_a_schedule_16_bit_weights_decay_as_float64_ones_do(make, dtype):
    def run(dtype):
        weight = torch.ones(8, dtype=dtype, requires_grad=True)
        optimizer = make([weight], weight_decay=0.5)
        scheduler = lr_scheduler.PolynomialLR(optimizer, 400)
        for _ in range(300):
            optimizer.step(lambda: setattr(weight, "grad", torch.zeros_like(weight)))
            scheduler.step()
        return weight.tolist()

    expected = run(torch.float64)
    assert expected[0] < 0.92 and run(dtype) == pytest.approx(expected, abs=0.004)


def test_a_bfloat16_model_stays_fitted_when_a_tiny_lr_returns_to_one(make):
    model, data = network(torch.bfloat16), batches(260, torch.bfloat16)
    optimizer = make(model.parameters())
    first = train(model, optimizer, data[:120])[0]
    lr = optimizer.param_groups[0]["lr"]
    optimizer.param_groups[0]["lr"] = lr / 1000
    before = train(model, optimizer, data[120:220])
    optimizer.param_groups[0]["lr"] = lr
    assert max(train(model, optimizer, data[220:])) < max(before) + first / 10


def test_each_rise_of_a_cyclic_schedule_acts():
    def schedule(optimizer):
        return lr_scheduler.CyclicLR(optimizer, 0.3, 1.0, step_size_up=40, cycle_momentum=False)

    sizes, _ = step_sizes_under(schedule, 121, max_step_size=0.01)
    assert sizes[100] / sizes[81] == pytest.approx(0.65 / 0.3175, rel=0.02)


def test_three_bad_batches_change_nothing_and_many_leave_the_weights_at_their_average(plain):
    model, data = network(), batches(130)
    optimizer = NLTGCR(model.parameters(), lr=0.5)
    train(model, optimizer, data[:100], plain=plain)
    before, step_size = weights(model), optimizer.stats.step_size
    optimizer.eval()
    average = weights(model)
    optimizer.train()

    bad = [(x * torch.nan, y) for x, y in data[100:]]
    with pytest.warns(RuntimeWarning, match="skipped"):
        train(model, optimizer, bad[:3], plain=plain)
        assert optimizer.stats.step_size == step_size
    identical(weights(model), before)
    train(model, optimizer, bad[3:], plain=plain)
    torch.testing.assert_close(weights(model), average)


@pytest.mark.parametrize("peak", [4e-3, 1.0])
def test_a_schedule_with_a_peak_of_its_own_gets_a_warning_if_that_is_adams(peak):
    model = network()
    optimizer = NLTGCR(model.parameters())
    factors = [peak * min(step / 20, (20 / step) ** 0.5) for step in range(1, 72)]
    noam = lr_scheduler.LambdaLR(optimizer, factors.__getitem__)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch in batches(70):
            train(model, optimizer, [batch], plain=True)
            noam.step()
    assert ["got lr=0.004" in str(each.message) for each in caught] == [True] * (peak < 1)
