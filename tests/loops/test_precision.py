from functools import partial

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR
from tests.helpers import (
    batches,
    close,
    closure_of,
    failing,
    identical,
    linear,
    mse,
    network,
    snapshot,
    train,
    trained,
)

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_train_on_float32_state(make, dtype, full):
    model = linear(dtype)
    optimizer = make(model.parameters())
    losses = train(model, optimizer, batches(150, dtype, full))
    assert losses[-1] < losses[0] / 200
    assert (
        model.weight.dtype == dtype and optimizer.state[model.weight]["p0"].dtype == torch.float32
    )


@pytest.mark.parametrize("around_the_step", [False, True])
def test_autocast_measures_the_true_curvature(make, device, around_the_step):
    autocast = partial(torch.autocast, device.type, torch.bfloat16)
    model, scale = nn.Linear(64, 64, bias=False), 8
    x = torch.linalg.qr(torch.randn(30, 64, 64)).Q * scale  # every batch has the same Hessian
    optimizer, curvatures, losses = make(model.parameters()), [], []
    for batch in zip(x, torch.randn_like(x) / 10, strict=True):
        with autocast(enabled=around_the_step):
            losses += train(model, optimizer, [batch], autocast()(mse))
        curvatures.append(optimizer.stats.curvature)
    assert curvatures == pytest.approx([2 * scale**2 / 64**2] * 30, rel=0.25)
    assert losses[-1] < losses[0] / 2 and optimizer.stats.lost_probes == 0


def test_a_probe_lost_in_rounding_is_noticed(make):
    x = nn.Parameter(torch.full((4,), 100.0))
    optimizer = make([x])

    def loss():
        rounded = x + (x.bfloat16().float() - x).detach()
        return (rounded - 99.123).square().sum() * 1.2345

    optimizer.step(closure_of(optimizer, loss))
    assert optimizer.stats.lost_probes == 1 and optimizer.stats.curvature == 0
    assert (x - 100).abs().max() < 3


def scaled_closure(model, optimizer, scaler, batch):
    optimizer.zero_grad()
    loss = mse(model, batch)
    scaler.scale(loss).backward()
    return loss


@pytest.mark.parametrize("full", [False, True])
def test_a_grad_scaler_changes_nothing_even_as_its_scale_grows(make, device, full):
    model, data = network(torch.float32), batches(12, torch.float32, full)
    optimizer, scaler = (
        make(model.parameters()),
        torch.amp.GradScaler(device.type, growth_interval=3),
    )
    for batch in data:
        optimizer.step(partial(scaled_closure, model, optimizer, scaler, batch), scaler=scaler)
        scaler.update()
    twin = trained(make, data)
    close(model, twin, 0)
    identical(model[0].weight.grad, twin[0].weight.grad)
    assert scaler.get_scale() == 2.0**20


@pytest.mark.parametrize("call", [1, 2])
def test_an_overflow_skips_the_step_and_lowers_the_scale(make, device, call):
    model, batch = network(torch.float32), batches(1, torch.float32)[0]
    optimizer, scaler = make(model.parameters()), torch.amp.GradScaler(device.type)
    before, closure = (
        snapshot(model, optimizer),
        partial(scaled_closure, model, optimizer, scaler, batch),
    )
    optimizer.step(
        failing(closure, call, lambda _: model[2].bias.grad.fill_(torch.inf)[0]), scaler=scaler
    )
    scaler.update()
    identical(snapshot(model, optimizer), before)
    assert scaler.get_scale() == 2.0**15 and optimizer.stats.skipped == 1


def test_float16_autocast_trains_with_a_scaler(make, device):
    def closure(batch):
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.float16):
            loss = mse(model, batch)
        scaler.scale(loss).backward()
        return loss

    model, losses = linear(torch.float32), []
    optimizer, scaler = make(model.parameters()), torch.amp.GradScaler(device.type, 2.0**24)
    for batch in batches(150, torch.float32):
        losses.append(optimizer.step(partial(closure, batch), scaler=scaler).item())
        scaler.update()
    assert optimizer.stats.skipped > 0 and losses[-1] < losses[0] / 200


def test_reduced_precision_matrix_products_train(make):
    torch.set_float32_matmul_precision("high")  # TF32 where the device has it
    try:
        model = linear(torch.float32)
        losses = train(model, make(model.parameters()), batches(150, torch.float32))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert losses[-1] < losses[0] / 200


def test_an_exact_back_end_refuses_a_scaler(device):
    optimizer = NLTGCR(network().parameters(), jvp="forward")
    with pytest.raises(RuntimeError, match="finite-difference"):
        optimizer.step(lambda: None, scaler=torch.amp.GradScaler(device.type))
