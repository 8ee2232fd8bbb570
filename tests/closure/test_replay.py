"""The second call of a closure starts where the first did, and leaves no trace."""

import copy
import random
from functools import partial

import pytest
import torch
import torch._dynamo.testing
from torch import nn

from benchmarks.memory import torch_bytes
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


def test_another_network_keeps_the_buffers_and_gradients_of_one_call(twice):
    def build():
        torch.manual_seed(1)
        return nn.Sequential(nn.utils.spectral_norm(nn.Linear(2, 2)), nn.BatchNorm1d(2)).double()

    model, critic, twin = network(), build(), build()
    optimizer = twice(model.parameters())
    for x, y in batches(10):
        nn.functional.mse_loss(twin(model(x).detach()), y).backward()
        train(model, optimizer, [(x, y)], lambda m, b: mse(lambda z: critic(m(z)), b))
        identical([*critic.buffers(), critic[1].bias.grad], [*twin.buffers(), twin[1].bias.grad])
    assert optimizer.stats.gradients > 10


def test_a_metric_counts_once_and_so_does_a_module_that_joins_the_model_later(make):
    model = nn.ModuleList([network(), pytest.importorskip("torchmetrics").SumMetric()])
    optimizer = make(model.parameters())

    def loss(x, y):
        model[1].update(1.0)
        return mse(model[0], (model[-1](x) if len(model) > 2 else x, y))

    for step, batch in enumerate(batches(12)):
        if step == 2:
            model.append(nn.BatchNorm1d(4, affine=False).double())
        optimizer.step(LossClosure(model, partial(loss, *batch)))
    assert model[2].num_batches_tracked == 10 and model[1].compute() == 12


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


class Writing(nn.Module):
    """Runs `write(self, x)` in its forward pass."""

    def __init__(self, write, size):
        super().__init__()
        self.write = write
        self.register_buffer("buffer", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("constant", torch.arange(8.0).expand(16, 8))
        self.frozen = nn.Parameter(torch.zeros(size, dtype=torch.float64), requires_grad=False)
        self.pair = (torch.zeros(size, dtype=torch.float64), None)
        self.memory = {"recent": [torch.zeros(size, dtype=torch.float64)]}
        self.hidden = None

    def forward(self, x):
        self.write(self, x.detach().mean())
        return x + sum(tensor.flatten()[0].item() for tensor in self.tensors()) / 10

    def tensors(self):
        hidden = [] if self.hidden is None else [self.hidden]
        return [self.buffer, self.frozen, self.pair[0], *self.memory["recent"], *hidden]


WRITES = {
    "through .data": lambda self, x: self.buffer.data.add_(x),
    "to .data": lambda self, x: setattr(self.frozen, "data", self.frozen.data + x),
    "to a frozen parameter": lambda self, x: self.frozen.data.lerp_(x, 0.1),
    "to a tensor in a tuple": lambda self, x: self.pair[0].add_(x),
    "a new tuple": lambda self, x: setattr(self, "pair", (self.pair[0] + x, None)),
    "to a list": lambda self, x: self.memory["recent"].append(x),
    "over None": lambda self, x: setattr(self, "hidden", x + (self.hidden or 0)),
}


@pytest.mark.parametrize("size", [4, 2**15])
@pytest.mark.parametrize("how", WRITES)
@pytest.mark.parametrize("closure", ["LossClosure", "outside its model", "ordinary"])
def test_the_second_call_leaves_no_trace_however_the_model_writes(closure, how, size):
    model, writer, twin = network(), Writing(WRITES[how], size), Writing(WRITES[how], size)
    optimizer = NLTGCR(model.parameters(), window=True)
    for x, y in batches(4):
        twin(model(x))
        loss = partial(mse, lambda x: writer(model(x)), (x, y))
        if closure == "ordinary":
            optimizer.step(closure_of(optimizer, loss))
        else:
            optimizer.step(
                LossClosure([model, writer] if closure == "LossClosure" else model, loss)
            )
        identical(writer.tensors(), twin.tensors())
    assert optimizer.stats.gradients == 2 * 4 + 1


@pytest.mark.parametrize("jvp", ["finite-difference", "forward", "double-backward"])
@pytest.mark.parametrize("width", [4, 200])
def test_a_teacher_that_starts_as_a_copy_moves_once_a_step(width, jvp):
    student = nn.Linear(width, width).double()
    teacher, expected = (copy.deepcopy(student).requires_grad_(False) for _ in range(2))
    optimizer = NLTGCR(student.parameters(), jvp=jvp)

    def follow(model):
        for slow, fast in zip(model.parameters(), student.parameters(), strict=True):
            slow.detach().lerp_(fast.detach(), 0.1)

    def loss(x):
        follow(teacher)
        return mse(student, (x, x)) + mse(student, (x, teacher(x)))

    for x in torch.randn(4, 8, width, dtype=torch.float64):
        follow(expected)
        optimizer.step(LossClosure([student, teacher], partial(loss, x)))
        identical(teacher.state_dict(), expected.state_dict())


def test_a_fused_observer_sees_each_batch_once():
    twin = pytest.importorskip("torch.ao.quantization").FusedMovingAvgObsFakeQuantize()
    model = nn.Sequential(copy.deepcopy(twin), network(torch.float32))
    data = [(x * (1 + step), y) for step, (x, y) in enumerate(batches(6, torch.float32))]
    train(model, NLTGCR(model.parameters(), window=True), data)
    for x, _ in data:
        twin(x)
    identical(model[0].state_dict(), twin.state_dict())


def test_a_large_buffer_that_begins_to_change_in_mid_run_leaves_no_trace():
    model = network()
    model.register_buffer("queue", torch.zeros(2**17))
    optimizer = NLTGCR(model.parameters(), window=True)
    train(model, optimizer, batches(3))
    train(model, optimizer, batches(5), lambda m, b: (m.queue.add_(1), mse(m, b))[1])
    assert (model.queue == 5).all()


def test_a_large_frozen_model_is_not_copied_at_each_step():
    backbone = nn.Sequential(nn.Linear(4, 600), nn.Linear(600, 600), nn.Linear(600, 4))
    model = nn.Sequential(backbone.requires_grad_(False), network(torch.float32))
    optimizer = NLTGCR(model[1].parameters(), window=True)
    data = batches(3, torch.float32, size=2)
    train(model, optimizer, data[:1])
    peak, _ = torch_bytes(lambda: train(model, optimizer, data[1:]))
    assert peak < backbone[1].weight.nbytes / 10


def test_nothing_of_the_first_calls_memory_is_used_after_the_second(twice):
    """So it is with a model that is compiled to reduce overhead."""
    model, data, earlier = network(), batches(6), []
    optimizer = twice(model.parameters())

    def closure(batch):
        for tensor in earlier:
            tensor.data.fill_(torch.nan)
        loss = closure_of(optimizer, partial(mse, model, batch))()
        earlier[:] = [loss, *(param.grad for param in model.parameters())]
        return loss

    for batch in data:
        expected = mse(model, batch)
        (gradient,) = torch.autograd.grad(expected, model[0].weight)
        identical(optimizer.step(partial(closure, batch)), expected)
        identical(model[0].weight.grad, gradient)
    close(model, trained(twice, data), 0)


def test_a_compiled_module_is_compiled_once():
    backend = torch._dynamo.testing.CompileCounter()
    model = network(torch.float64, nn.BatchNorm1d(8))
    compiled, outside = torch.compile(model, backend=backend), nn.BatchNorm1d(2).double()
    optimizer = NLTGCR(model.parameters())
    for batch in batches(3):
        optimizer.step(LossClosure(compiled, partial(mse, lambda x: outside(compiled(x)), batch)))
    assert backend.frame_count == 1
    assert model[1].num_batches_tracked == outside.num_batches_tracked == 3
