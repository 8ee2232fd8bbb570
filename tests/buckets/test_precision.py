from functools import partial

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import (
    CALLS,
    MAKERS,
    batches,
    close,
    closure_of,
    failing,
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


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_train_on_float32_state(make, dtype, full):
    model = linear(dtype)
    optimizer = make(model.parameters())
    losses = train(model, optimizer, batches(150, dtype, full))
    assert losses[-1] < losses[0] / 200
    entry = optimizer.state[model.weight]
    assert (
        model.weight.dtype == dtype
        and entry.get("p0", entry.get("average_offset")).dtype == torch.float32
    )


@pytest.mark.parametrize("around_the_step", [False, True])
def test_autocast_measures_the_true_curvature(twice, device, around_the_step):
    autocast = partial(torch.autocast, device.type, torch.bfloat16)
    model, scale = nn.Linear(64, 64, bias=False), 8
    x = torch.linalg.qr(torch.randn(30, 64, 64)).Q * scale  # every batch has the same Hessian
    optimizer, curvatures, losses = twice(model.parameters()), [], []
    for batch in zip(x, torch.randn_like(x) / 10, strict=True):
        with autocast(enabled=around_the_step):
            losses += train(model, optimizer, [batch], autocast()(mse))
        curvatures.append(optimizer.stats.curvature)
    assert curvatures == pytest.approx([2 * scale**2 / 64**2] * 30, rel=0.25)
    assert losses[-1] < losses[0] / 2 and optimizer.stats.lost_probes == 0


def test_a_probe_lost_in_rounding_is_noticed(paper):
    x = nn.Parameter(torch.full((4,), 100.0))
    optimizer = paper([x])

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


@pytest.mark.parametrize(("method", "call"), [*CALLS, ("window", 3)])
def test_an_overflow_skips_the_step_and_lowers_the_scale(method, device, call):
    make = MAKERS[method]
    model, batch = network(torch.float32), batches(1, torch.float32)[0]
    optimizer, scaler = make(model.parameters()), torch.amp.GradScaler(device.type)
    closure = partial(scaled_closure, model, optimizer, scaler, batch)
    call += method == "window" and call == 2  # its second call of all only tests the closure
    optimizer.step(
        failing(closure, call, lambda _: model[2].bias.grad.fill_(torch.inf)[0]), scaler=scaler
    )
    scaler.update()
    identical(weights(model), weights(network(torch.float32)))
    assert optimizer.stats.steps == 0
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
    """A CPU ignores the setting, so the layer rounds its weights to TF32's ten bits itself."""

    def loss(model, batch):
        rounded = model.weight + (model.weight.half().float() - model.weight).detach()
        return nn.functional.mse_loss(batch[0] @ rounded.T, batch[1])

    def last_loss(precision):
        torch.manual_seed(0)
        model, x = nn.Linear(64, 10, bias=False), torch.randn(256, 64) * torch.logspace(0, -1, 64)
        data = [(x, x @ torch.randn(64, 10) + 0.01 * torch.randn(256, 10))] * 100
        torch.set_float32_matmul_precision(precision)
        try:
            return train(model, make(model.parameters()), data, loss)[-1]
        finally:
            torch.set_float32_matmul_precision("highest")

    assert last_loss("high") < 0.005
    if is_paper(make):  # unannounced, the rounding drowns the paper's short difference
        assert last_loss("highest") > 0.05


def test_the_papers_probe_outweighs_autocast_beside_a_float32_penalty(device):
    def last_loss(enabled):
        def loss(model, batch):
            with torch.autocast(device.type, torch.bfloat16, enabled=enabled):
                fit = nn.functional.cross_entropy(model(batch[0]), batch[1])
            return fit + 1e-4 * model.weight.square().sum()

        torch.manual_seed(1)
        model, x = nn.Linear(48, 8), torch.randn(400, 48) * torch.logspace(0, -1, 48) + 0.3
        data = [(x, (x @ torch.randn(48, 8) + torch.randn(400, 8)).argmax(1))] * 80
        first, *_, last = train(model, NLTGCR.paper(model.parameters()), data, loss)
        assert last < first / 2
        return last

    assert last_loss(True) < 1.5 * last_loss(False)


def test_a_normalised_probe_that_sees_only_rounding_is_lost():
    model, x = nn.Linear(8, 2), torch.randn(200, 32, 8)
    optimizer = NLTGCR.paper(model.parameters(), lr=0.01, normalize=True)
    model.bias.data += 5  # a longer x shortens the probe, so that it flips no sign
    data = list(zip(x, (x.sum(2) > 0).long(), strict=True))
    train(model, optimizer, data, lambda m, b: nn.functional.cross_entropy(m(b[0]), b[1]))
    assert optimizer.stats.lost_probes > 0 and weights(model).abs().max() < 10


def test_the_scalers_own_step_works(device):
    model, data = network(torch.float32), batches(30, torch.float32)
    optimizer, scaler = (
        NLTGCR(model.parameters()),
        torch.amp.GradScaler(device.type, growth_interval=7),
    )
    for batch in data:
        scaled_closure(model, optimizer, scaler, batch)
        scaler.step(optimizer), scaler.update()
    close(model, trained(NLTGCR, data, plain=True), 0)


def test_autocast_around_the_loop_sees_each_steps_weights(device):
    autocast, data = (
        partial(torch.autocast, device.type, torch.bfloat16),
        batches(12, torch.float32),
    )
    with autocast():
        model = trained(NLTGCR, data, plain=True)
    close(model, trained(NLTGCR, data, loss=autocast()(mse), plain=True), 0)


def test_an_exact_back_end_refuses_a_scaler(device):
    optimizer = NLTGCR((model := network()).parameters(), jvp="forward")
    closure = LossClosure(model, partial(mse, model, batches(1)[0]))
    with pytest.raises(RuntimeError, match="GradScaler.*finite-difference"):
        optimizer.step(closure, scaler=torch.amp.GradScaler(device.type))
