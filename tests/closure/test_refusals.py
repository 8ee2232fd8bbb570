"""The caller chooses the window update. Where it cannot run, the first step says why."""

import random
import threading
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, closure_of, identical, mse, network, train, trained

pytestmark = pytest.mark.filterwarnings("error")


def from_an_iterator(model, batch):
    stream = iter(batches(5))
    return lambda: mse(model, next(stream))


def with_its_own_generator(model, batch):
    generator = random.Random(1)
    return lambda: mse(model, (batch[0], batch[1] + generator.random()))


def computed_beforehand(model, batch):
    loss = mse(model, batch)
    return lambda: loss


def without_a_forward_derivative(model, batch):
    return lambda: F.huber_loss(model(batch[0]), batch[1])


def assigning_to_data(model, batch):
    model.teacher = nn.Parameter(torch.zeros(2, dtype=torch.float64), requires_grad=False)

    def loss():
        model.teacher.data = model.teacher.data + model[-1].bias.data
        return mse(model, batch)

    return loss


@pytest.mark.parametrize(
    ("make_loss", "jvp", "message"),
    [
        (from_an_iterator, "finite-difference", "two different gradients.*its own batch.*window=F"),
        (with_its_own_generator, "finite-difference", "two different gradients.*generator"),
        (computed_beforehand, "finite-difference", "second call failed.*inside the closure"),
        (without_a_forward_derivative, "forward", "jvp='finite-difference' works"),
        (assigning_to_data, "forward", "jvp='finite-difference' works"),
    ],
)
def test_the_first_step_names_the_cause_and_changes_nothing(make_loss, jvp, message, device):
    def build():
        return network(torch.float64, nn.BatchNorm1d(8))

    model = build()
    optimizer = NLTGCR(model.parameters(), jvp=jvp)
    closure = LossClosure(model, make_loss(model, batches(1)[0]))
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.raises(RuntimeError, match=message):
        optimizer.step(closure)
    identical(model.state_dict(), before)
    assert not optimizer.state and optimizer.stats.steps == 0


def test_a_closure_that_computes_no_gradient_is_refused():
    model = network()
    mse(model, batches(1)[0]).backward()
    with pytest.raises(RuntimeError, match="computed no gradient.*backward inside"):
        NLTGCR(model.parameters(), window=True).step(lambda: None)
    close(model, network(), 0)


def test_the_window_needs_a_closure():
    with pytest.raises(TypeError, match=r"(?s)window=True.*needs a closure"):
        trained(NLTGCR, batches(1), plain=True, window=True)


def test_window_false_never_evaluates_twice(device):
    model = network()
    optimizer = NLTGCR(model.parameters(), window=False)
    for batch in batches(30):
        optimizer.step(LossClosure(model, computed_beforehand(model, batch)))
    close(model, trained(NLTGCR, batches(30), plain=True), 0)
    assert optimizer.stats.gradients == 30 and optimizer.stats.update == "one-gradient"


def test_the_closure_is_tested_at_the_first_step_that_can_show_something():
    model = network()
    optimizer = NLTGCR(model.parameters(), window=True)
    train(model, optimizer, batches(2), lambda m, b: 0 * mse(m, b))
    with pytest.raises(RuntimeError, match="two different gradients"):
        optimizer.step(closure_of(optimizer, from_an_iterator(model, None)))


def test_it_is_never_tested_again_not_even_after_a_checkpoint():
    model = network()
    optimizer, resumed = (NLTGCR(model.parameters(), window=True) for _ in range(2))
    train(model, optimizer, batches(3))
    resumed.load_state_dict(optimizer.state_dict())
    train(model, resumed, batches(120)[3:])
    assert resumed.stats.gradients == 2 * 120 + 1


def test_a_later_probe_that_is_not_finite_skips_its_step_and_no_more():
    model, data = network(), batches(20)
    optimizer = NLTGCR(model.parameters(), window=True)
    train(model, optimizer, data[:10])
    here = model[0].bias.detach().clone()
    train(model, optimizer, data[10:13], lambda m, b: mse(m, b) / (m[0].bias == here).all())
    with pytest.warns(RuntimeWarning, match="skipped"):
        train(model, optimizer, data[10:])
    close(model, trained(NLTGCR, data, window=True), 0)
    assert (optimizer.stats.skipped, optimizer.stats.update) == (3, "window")


def keeps_the_window(model, loss, steps=20):
    optimizer = NLTGCR(model.parameters(), window=True)
    train(model, optimizer, batches(steps, torch.float32), loss)
    return optimizer.stats.update == "window" and optimizer.stats.gradients >= 2 * steps


def test_a_lazy_layer_before_dropout_keeps_the_window():
    assert keeps_the_window(nn.Sequential(nn.LazyLinear(8), nn.Dropout(0.5), nn.Linear(8, 2)), mse)


def test_an_absolute_error_keeps_the_window():
    assert keeps_the_window(network(torch.float32), lambda m, b: F.l1_loss(m(b[0]), b[1] + 50))


def test_bfloat16_autocast_keeps_the_window():
    assert keeps_the_window(network(torch.float32), torch.autocast("cpu", torch.bfloat16)(mse))


def test_an_idle_thread_keeps_the_window():
    stop = threading.Event()
    (thread := threading.Thread(target=stop.wait)).start()
    try:
        assert keeps_the_window(network(torch.float32, nn.Dropout(0.1)), mse)
    finally:
        stop.set()
        thread.join()


def test_clamped_weights_keep_the_window():
    model = network()
    optimizer = NLTGCR(model.parameters())
    for batch in batches(30):
        optimizer.step(LossClosure(model, partial(mse, model, batch)))
        model[0].weight.data.clamp_(-0.05, 0.05)
    assert optimizer.stats.update == "window" and optimizer.stats.gradients == 61


def test_a_closure_that_silently_writes_the_same_gradient_again_is_not_refused():
    """So does the replay of a CUDA graph, after a warm-up on the same batch."""
    weight = torch.ones(3, requires_grad=True)
    weight.grad = 2 * weight.detach()
    optimizer = NLTGCR([weight], window=True, full_batch=False)
    optimizer.step(lambda: (weight.grad.data.copy_(2 * weight.data), None)[1])
    assert optimizer.stats.update == "window" and (weight < 1).all()
