"""Groups, schedulers, and every odd kind of parameter."""

from functools import cache, partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from nltgcr_torch import NLTGCR
from tests.helpers import (
    batches,
    close,
    identical,
    is_paper,
    linear,
    mse,
    network,
    train,
    trained,
    weights,
)

pytestmark = pytest.mark.usefixtures("device")
both_modes = pytest.mark.parametrize("full", [False, True])


def test_each_group_has_its_own_rate_and_decay(make):
    def step(**second):
        model = network()
        groups = [{"params": model[0].parameters()}, {"params": model[2].parameters()} | second]
        train(model, make(groups, lr=1.0), batches(1))
        return [weights(a) - weights(b) for a, b in zip(model[::2], network()[::2], strict=True)]

    plain, changed = step(), step(lr=0.5, weight_decay=2.0)
    identical(changed[0], plain[0])
    rate = (plain[1] / 2 - changed[1]) / weights(
        network()[2]
    )  # times lr · weight_decay, which is 1
    first_step_size = 1e-3 if is_paper(make) else 0.04 * 0.24  # 0.24 is the weights' typical std
    assert rate.tolist() == pytest.approx([first_step_size] * len(rate), rel=0.15)
    assert rate.std() < 1e-12


@both_modes
def test_lr_zero_holds_a_group_and_the_rest_finds_its_own_minimum(make, full):
    model, data = linear(), batches(200, full=full)
    train(
        model,
        make([{"params": model.weight, "lr": 0, "weight_decay": 1}, {"params": model.bias}]),
        data,
    )
    identical(model.weight, linear().weight)
    errors = torch.cat([y - x @ model.weight.T for x, y in data[-50:]])
    torch.testing.assert_close(model.bias, errors.mean(0), rtol=0, atol=1e-6 if full else 0.25)
    assert not torch.equal(model.bias, linear().bias)


@both_modes
@pytest.mark.parametrize("how", ["add", "unfreeze"])
def test_parameters_can_join_in_mid_run(make, how, full):
    model, data = linear(), batches(160, full=full)
    model.weight.requires_grad_(False)
    optimizer = make([model.bias] if how == "add" else model.parameters())
    train(model, optimizer, data[:10])
    model.weight.requires_grad_()
    if how == "add":
        optimizer.add_param_group({"params": model.weight})
    losses = train(model, optimizer, data[10:])
    assert losses[-1] < losses[0] / 100 and optimizer.stats.steps == 160


SCHEDULERS = [
    partial(lr_scheduler.StepLR, step_size=40),
    partial(lr_scheduler.CosineAnnealingLR, T_max=100),
    partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: min(1, step / 10)),
    partial(lr_scheduler.CyclicLR, base_lr=0.1, max_lr=0.5, step_size_up=10),
    partial(lr_scheduler.OneCycleLR, max_lr=0.5, total_steps=101, max_momentum=0.9),
]


@cache
def weights_without_a_scheduler(make, device):
    with device:
        return weights(trained(make, batches(100), linear()))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("schedule", SCHEDULERS)
def test_a_scheduler_equals_setting_the_options_by_hand(make, schedule, device):
    model, twin, data = linear(), linear(), batches(100)
    optimizer, by_hand = make(model.parameters()), make(twin.parameters())
    scheduler = schedule(optimizer)
    for batch in data:
        by_hand.param_groups[0] |= {k: optimizer.param_groups[0][k] for k in ("lr", "momentum")}
        train(model, optimizer, [batch]), train(twin, by_hand, [batch])
        scheduler.step()
    close(model, twin, 0)
    assert not torch.equal(weights(model), weights_without_a_scheduler(make, device))
    assert mse(model, data[0]) < mse(linear(), data[0]) / 10


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.tied = linear(), linear()
        self.tied.weight = self.first.weight
        self.frozen = nn.Parameter(torch.ones(2), requires_grad=False)
        self.unused, self.sometimes = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(2))
        self.empty, self.scalar = nn.Parameter(torch.ones(0, 3)), nn.Parameter(torch.tensor(0.5))
        self.half_precision = nn.Parameter(torch.zeros(2, dtype=torch.bfloat16))
        self.use = True

    def forward(self, x):
        shift = self.frozen + self.empty.sum() + self.scalar + self.half_precision
        return self.first(x) + self.tied(x) + shift + (self.sometimes / 20 if self.use else 0)


@both_modes
@pytest.mark.parametrize("normalize", [False, True])
def test_odd_parameters_train_and_those_without_a_gradient_stay(normalize, full):
    model = Odd()
    build = partial(NLTGCR.paper, lr=0.3, normalize=True) if normalize else NLTGCR
    optimizer, losses = build(model.parameters(), weight_decay=0.1), []
    for step, batch in enumerate(batches(150, full=full)):
        model.use, before = step % 3 == 0, model.sometimes.detach().clone()
        losses += train(model, optimizer, [batch])
        assert model.use or torch.equal(model.sometimes, before)
    assert (model.unused == 1).all() and (model.frozen == 1).all() and model.scalar != 0.5
    assert min(losses[-20:]) < losses[0] / 20


@both_modes
def test_channels_last_keeps_its_layout_and_storage(make, full):
    def build():
        torch.manual_seed(0)
        return nn.Sequential(nn.Conv2d(2, 2, (2, 1)), nn.Flatten()).double()

    data = [(x.view(-1, 2, 2, 1), y) for x, y in batches(10, full=full)]
    model = build().to(memory_format=torch.channels_last)
    before = model[0].weight.stride(), model[0].weight.data_ptr()
    close(trained(make, data, model), trained(make, data, build()))
    assert (model[0].weight.stride(), model[0].weight.data_ptr()) == before


def test_gradients_need_not_be_contiguous(make):
    model, data = linear(), batches(10)
    optimizer = make(model.parameters())

    def closure(batch):
        weight, bias = torch.autograd.grad(mse(model, batch), [model.weight, model.bias])
        model.weight.grad, model.bias.grad = weight.T.contiguous().T, bias.repeat_interleave(2)[::2]

    for batch in data:
        optimizer.step(partial(closure, batch))
    close(model, trained(make, data, linear()), 0)


def test_sparse_gradients_equal_dense_ones(make):
    def run(sparse):
        torch.manual_seed(0)
        data = [(torch.randint(9, (16,)), y) for _, y in batches(12)]
        return trained(make, data, nn.Embedding(9, 2, sparse=sparse).double())

    close(run(True), run(False))
    assert run(True).weight.grad.is_sparse


@both_modes
def test_complex_parameters_equal_real_pairs(make, full):
    def loss(model, batch):
        z = model[0] if model[0].is_complex() else torch.view_as_complex(model[0])
        return (
            (batch[0].to(z.dtype) @ z.conj() - torch.view_as_complex(batch[1]))
            .abs()
            .square()
            .mean()
        )

    z, data = torch.randn(4, dtype=torch.complex128), batches(12, full=full)
    pair = [nn.ParameterList([x.clone()]) for x in (z, torch.view_as_real(z))]
    first, second = (trained(make, data, model, loss)[0] for model in pair)
    torch.testing.assert_close(torch.view_as_real(first), second.data)
    assert not torch.equal(first, z)


def test_the_model_may_be_cast_after_the_optimizer_is_built(make):
    model = network(torch.float32)
    optimizer = make(model.parameters())
    train(model.double(), optimizer, batches(5))
    close(model, trained(make, batches(5), network(torch.float32).double()), 0)


def test_lr_may_be_a_tensor(make):
    data = batches(10)
    close(trained(make, data, lr=torch.tensor(0.5)), trained(make, data, lr=0.5), 1e-12)


@pytest.mark.parametrize("lr", [1e-3, 0.1, 0.3])
@pytest.mark.parametrize("how", ["argument", "scheduler", "by hand"])
def test_a_rate_meant_for_another_optimizer_gets_one_warning(how, lr):
    model = linear()
    optimizer = NLTGCR(model.parameters(), lr=lr if how == "argument" else 1.0)
    scheduler = lr_scheduler.OneCycleLR(optimizer, lr, 60) if how == "scheduler" else None
    if how == "by hand":
        optimizer.param_groups[0]["lr"] = lr
    with pytest.warns(UserWarning, match=rf"lr={lr}.*multiplier.*lr=1.0") as caught:
        for batch in batches(59):
            train(model, optimizer, [batch], plain=True)
            scheduler and scheduler.step()
    assert len(caught) == 1


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_warm_up_gets_none(by_hand, recwarn):
    model = linear()
    optimizer = NLTGCR(model.parameters())
    if not by_hand:
        lr_scheduler.LambdaLR(optimizer, lambda step: 1e-4)
    for step, batch in enumerate(batches(300), 1):  # the scheduler raises it once in an epoch
        optimizer.param_groups[0]["lr"] = step / 10_000 if by_hand else (1 + step // 140) / 100
        train(model, optimizer, [batch], plain=True)
    assert optimizer.stats.steps == step and not recwarn
