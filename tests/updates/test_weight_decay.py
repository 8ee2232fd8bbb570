"""Weight decay in every update: the L2 term of torch's SGD and Adam, and AdamW's decoupled kind."""

from functools import partial

import pytest
import torch

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, linear, mse, network, train, trained, weights

pytestmark = pytest.mark.usefixtures("device")
L2 = {"weight_decay": 0.05, "decoupled_weight_decay": False}


def penalised(model, batch):
    return mse(model, batch) + 0.05 / 2 * sum(p.square().sum() for p in model.parameters())


@pytest.mark.parametrize("full", [False, True])
def test_it_equals_a_penalty_in_the_loss(make, full):
    data = batches(12, full=full)
    close(trained(make, data, linear(), **L2), trained(make, data, linear(), penalised))


@pytest.mark.parametrize("jvp", ["forward", "double-backward"])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("build", [NLTGCR, partial(NLTGCR.paper, line_search=True)])
def test_exact_products_and_the_line_search_include_it(build, full, jvp):
    def run(loss, **options):
        optimizer = build((model := network()).parameters(), jvp=jvp, **options)
        for batch in batches(10, full=full):
            optimizer.step(LossClosure(model, partial(loss, model, batch)))
        return model

    close(run(mse, **L2), run(penalised), 1e-9)


def test_a_full_batch_ends_at_the_ridge_solution(plain):
    model, data = linear(), batches(60, full=True)
    train(model, optimizer := NLTGCR(model.parameters(), **L2), data, plain=plain)
    slopes = torch.autograd.grad(penalised(model, data[0]), list(model.parameters()))
    assert optimizer.stats.full_batch and max(each.abs().max() for each in slopes) < 1e-7


def test_it_shrinks_the_weights_under_maximize_too(make):
    data = batches(12)
    climbed = trained(make, data, loss=lambda m, b: -mse(m, b), maximize=True, **L2)
    close(climbed, trained(make, data, **L2), 0)


def test_each_group_has_its_own_kind(make):
    def loss(model, batch):
        return mse(model, batch) + 0.05 / 2 * model.weight.square().sum()

    def run(loss, **options):
        model = linear()
        groups = [{"params": model.weight} | options, {"params": model.bias, "weight_decay": 2.0}]
        train(model, make(groups), batches(12), loss)
        return model

    close(run(mse, **L2), run(loss))


def test_it_is_added_after_clipping_and_leaves_grad_alone():
    model, twin = linear(), linear()
    optimizer = NLTGCR(model.parameters(), max_grad_norm=0.1, **L2)
    by_hand = NLTGCR(twin.parameters())
    for batch in batches(12):
        expected = torch.autograd.grad(mse(model, batch), model.weight)[0]
        train(model, optimizer, [batch], plain=True)
        assert torch.equal(model.weight.grad, expected)
        LossClosure(twin, partial(mse, twin, batch))()
        torch.nn.utils.clip_grad_norm_(twin.parameters(), 0.1)
        for param in twin.parameters():
            param.grad += 0.05 * param.detach()
        by_hand.step()
    close(model, twin)


def test_a_scaler_does_not_scale_it(make, device):
    def closure(batch):
        return LossClosure(model, lambda: scaler.scale(mse(model, batch)))()

    model, data = network(torch.float32), batches(12, torch.float32)
    optimizer, scaler = make(model.parameters(), **L2), torch.amp.GradScaler(device.type)
    for batch in data:
        optimizer.step(partial(closure, batch), scaler=scaler)
        scaler.update()
    close(model, trained(make, data, **L2), 0)


@pytest.mark.filterwarnings("ignore")
def test_a_skipped_step_has_none(make):
    model, data = linear(), batches(12)
    train(model, optimizer := make(model.parameters(), **L2), data)
    before = weights(model)
    train(model, optimizer, [(data[0][0] * torch.nan, data[0][1])])
    assert torch.equal(weights(model), before)


@pytest.mark.parametrize("window", [False, True])
def test_the_decoupled_kind_is_adamws_with_the_step_size_as_its_rate(window):
    ours, theirs = network(), network()
    options = {"lr": 0.5, "adam_lr": 0.01, "adapt": False, "momentum": 0.0, "window": window}
    optimizers = (
        NLTGCR(ours.parameters(), weight_decay=0.3, **options),
        torch.optim.AdamW(theirs.parameters(), lr=0.005, weight_decay=0.3),
    )
    for model, optimizer in zip((ours, theirs), optimizers, strict=True):
        train(model, optimizer, batches(40), lambda m, b: 0 * mse(m, b))
    close(ours, theirs, 1e-12)
    assert weights(ours).norm() < 0.95 * weights(network()).norm()


def test_the_papers_method_decays_as_adamws_default_does():
    ours, theirs = network(), network()
    for model, build in ((ours, NLTGCR.paper), (theirs, torch.optim.AdamW)):
        optimizer = build(model.parameters(), weight_decay=0.1)
        train(model, optimizer, batches(40), lambda m, b: 0 * mse(m, b))
    close(ours, theirs, 1e-12)
    assert weights(ours).norm() < 0.997 * weights(network()).norm()


def test_on_a_full_batch_the_rate_is_the_size_of_the_step():
    start, data = weights(network()), batches(1)
    plain, decayed = (trained(NLTGCR, data, full_batch=True, weight_decay=x) for x in (0, 0.3))
    step_size = (weights(plain) - start).square().mean().sqrt()
    torch.testing.assert_close(weights(decayed), weights(plain) - 0.3 * step_size * start)
