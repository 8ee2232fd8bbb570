"""A probe is evidence only if the closure repeats itself, and it leaves no trace."""

import gc
import random
import threading
import types
from functools import partial

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, closure_of, identical, mse, network, train, trained

pytestmark = pytest.mark.usefixtures("device")


def unrepeatable(cause):
    """A loss that differs between calls on the same batch."""
    stream, generator = iter(batches(200)), random.Random(0)
    hidden = [torch.zeros(16, 4, dtype=torch.float64)]

    def carrying(model, batch):
        hidden[0] = hidden[0] / 2 + batch[0]
        return mse(model, (hidden[0], batch[1]))

    return {
        "iterator": lambda model, _: mse(model, next(stream)),
        "generator": lambda model, batch: mse(model, (batch[0] + generator.random(), batch[1])),
        "hidden state": carrying,
    }[cause]


@pytest.mark.parametrize("cause", ["iterator", "generator", "hidden state"])
def test_a_closure_that_does_not_repeat_is_named_once(paper, cause):
    model = network()
    optimizer = paper(model.parameters())
    with pytest.warns(
        RuntimeWarning, match=f"another gradient.*{cause.split()[0].replace('iterator', 'batch')}"
    ) as caught:
        train(model, optimizer, batches(20), unrepeatable(cause))
    assert len(caught) == 1 and optimizer.stats.gradients == 41


def test_a_running_total_is_not_taken_for_the_loss():
    def closure():
        totals.append(totals[-1] + closure_of(optimizer, partial(mse, model, batch))().item())
        return totals[-1]

    model, batch, totals = network(), batches(1)[0], [0.0]
    optimizer = NLTGCR(model.parameters())
    for _ in range(150):
        optimizer.step(closure)
    assert mse(model, batch) < 1e-3


@pytest.mark.parametrize("home", ["cell", "attribute", "module", "class", "partial"])
def test_another_network_keeps_the_buffers_and_gradients_of_one_call(twice, home):
    def build():
        torch.manual_seed(1)
        return nn.Sequential(nn.utils.spectral_norm(nn.Linear(2, 2)), nn.BatchNorm1d(2)).double()

    model, critic, twin = network(), build(), build()
    holder = types.SimpleNamespace(parts={"critic": [critic]})
    scope = {"settings": types.ModuleType("settings")}
    scope["settings"].critic = critic
    judge = {
        "cell": lambda x: critic(x),
        "attribute": lambda x: holder.parts["critic"][0](x),
        "module": eval("lambda x: settings.critic(x)", scope),
        "class": type("Judge", (), {"net": critic, "__call__": lambda self, x: self.net(x)})(),
        "partial": partial(nn.Module.__call__, critic),
    }[home]
    optimizer = twice(model.parameters())
    for x, y in batches(10):
        nn.functional.mse_loss(twin(model(x).detach()), y).backward()
        train(model, optimizer, [(x, y)], lambda m, b: mse(lambda z: judge(m(z)), b))
        identical([*critic.buffers(), critic[1].bias.grad], [*twin.buffers(), twin[1].bias.grad])
    assert optimizer.stats.gradients > 10


def test_a_module_that_joins_later_and_a_metric_count_once(make):
    metric = pytest.importorskip("torchmetrics").SumMetric()
    model, data = network(), batches(12)
    optimizer = make(model.parameters())
    train(model, optimizer, data[:2])
    late = nn.BatchNorm1d(4, affine=False).double()
    train(model, optimizer, data[2:], lambda m, b: metric.update(1.0) or mse(m, (late(b[0]), b[1])))
    assert late.num_batches_tracked == metric.compute() == 10


def test_a_captured_graphs_buffers_are_used_in_place(make):
    def replay(batch):
        loss = mse(model, batch)
        for buffer, gradient in zip(buffers, torch.autograd.grad(loss, params), strict=True):
            buffer.copy_(gradient)
        return output.copy_(loss.detach())

    model, data, output = network(), batches(12), torch.zeros((), dtype=torch.float64)
    params, optimizer = list(model.parameters()), make(model.parameters())
    buffers = [torch.zeros_like(p) for p in params]
    for param, buffer in zip(params, buffers, strict=True):
        param.grad = buffer
    for batch in data:
        expected = mse(model, batch).item()
        assert optimizer.step(partial(replay, batch)).item() == expected
        assert all(p.grad is buffer for p, buffer in zip(params, buffers, strict=True))
    close(model, trained(make, data), 0)


def test_odd_and_large_buffers(make):
    model = network()
    model.register_buffer("table", torch.ones(4).to(torch.float8_e4m3fn))
    model.register_buffer("mask", torch.ones(2**17, dtype=torch.bool))
    close(trained(make, batches(10), model), trained(make, batches(10)), 0)


def exactly(model, loss, steps):
    """The default on a full batch, where an exact jvp evaluates the loss again."""
    optimizer = NLTGCR(model.parameters(), jvp="double-backward")
    for batch in batches(steps, full=True):
        optimizer.step(LossClosure(model, partial(loss, model, batch)))
    return optimizer.stats.gradients


def test_a_large_buffer_that_changes_is_not_probed_until_it_can_be_put_back():
    model = network()
    model.register_buffer("queue", torch.zeros(2**17))
    gradients = exactly(model, lambda m, b: (m.queue.add_(1), mse(m, b))[1], 10)
    assert (model.queue == 10).all() and gradients == exactly(network(), mse, 10) - 1 > 10


def test_no_probe_rewinds_a_generator_that_another_thread_uses():
    def draw():
        while turn.acquire() and len(numbers) < 12:
            numbers.append(random.random())
            done.release()

    numbers, turn, done = [], threading.Semaphore(0), threading.Semaphore(0)
    (thread := threading.Thread(target=draw, daemon=True)).start()
    exactly(network(), lambda m, b: (turn.release(), done.acquire(timeout=1), mse(m, b))[2], 12)
    turn.release(), thread.join()
    assert len(set(numbers)) == 12


def test_the_heap_is_never_searched(make, monkeypatch):
    monkeypatch.delattr(gc, "get_objects"), monkeypatch.delattr(gc, "get_referrers")
    model = trained(make, batches(9), network(torch.float64, nn.BatchNorm1d(8)))
    assert model[1].num_batches_tracked == 9
