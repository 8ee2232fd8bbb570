"""Where a second evaluation cannot be made or trusted, the one-gradient update trains on."""

import random
import threading
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, mse, network, train, trained


def run(make_loss, steps=30, **options):
    """`make_loss(model, batch)` runs once a step, and returns the function of a LossClosure."""
    model = network()
    optimizer = NLTGCR(model.parameters(), **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch in batches(steps):
            optimizer.step(LossClosure(model, make_loss(model, batch)))
    return model, optimizer.stats, [str(x.message) for x in caught if "NLTGCR" in str(x.message)]


def plainly(model, batch):
    return lambda: mse(model, batch)


@pytest.mark.parametrize("option", ["window", "probes"])
def test_it_can_be_told_never_to_evaluate_twice(option, device):
    model, stats, messages = run(plainly, **{option: False})
    close(model, trained(NLTGCR, batches(30), plain=True), 0)
    assert stats.gradients == 30 and stats.update == "one-gradient" and not messages


def test_a_closure_that_draws_from_an_iterator_loses_no_batch(device):
    stream = iter(batches(30))
    model, stats, (message,) = run(lambda model, _: lambda: mse(model, next(stream)))
    close(model, trained(NLTGCR, batches(30), plain=True), 0)
    assert "iterator" in message and "window=False" in message and stats.gradients == 30


def test_a_loss_that_was_computed_before_the_step(device):
    def precomputed(model, batch):
        loss = mse(model, batch)
        return lambda: loss

    model, stats, (message,) = run(precomputed)
    close(model, trained(NLTGCR, batches(30), plain=True), 0)
    assert "second call" in message and "second time" in message and stats.gradients == 31


@pytest.mark.parametrize(("cause", "extra_calls"), [("generator", 102), ("hidden state", 1)])
def test_a_closure_that_does_not_repeat(cause, extra_calls, device):
    """The generator's first two draws are close, so only the test at step 100 notices it."""
    generator, hidden = random.Random(0), [0.0]

    def loss(model, batch):
        hidden[0] = 0.2 - hidden[0]
        shift = generator.random() / 5 if cause == "generator" else hidden[0]
        return mse(model, (batch[0] + shift, batch[1]))

    model, stats, (message,) = run(lambda *given: partial(loss, *given), steps=120)
    assert cause in message and stats.update == "one-gradient"
    assert stats.gradients == 120 + extra_calls
    assert mse(model, batches(1)[0]) < mse(network(), batches(1)[0]) / 10


def test_a_loss_that_has_no_exact_product(device):
    def huber(model, batch):
        return F.huber_loss(model(batch[0]), batch[1])

    model, stats, (message,) = run(lambda *given: partial(huber, *given), jvp="forward")
    close(model, trained(NLTGCR, batches(30), loss=huber, plain=True), 0)
    assert "jvp='finite-difference' works" in message and stats.update == "one-gradient"


def test_a_loss_that_is_never_finite_at_the_second_evaluation(device):
    def only_here(model, batch):
        here = model[0].bias.detach().clone()
        return lambda: mse(model, batch) / (model[0].bias == here).all()

    model, stats, messages = run(only_here, steps=100)
    assert stats.skipped == 3 and stats.steps == 97 and stats.gradients < 125
    assert sum("keeps being NaN" in message for message in messages) == 1
    assert mse(model, batches(1)[0]) < mse(network(), batches(1)[0]) / 30


def test_it_returns_to_the_window_once_that_loss_is_finite_again():
    steps = []

    def at_first_only_here(model, batch):
        steps.append(None)
        here = model[0].bias.detach().clone()
        return lambda: mse(model, batch) / ((model[0].bias == here).all() | (len(steps) > 10))

    assert run(at_first_only_here)[1].update == "window"


def test_weights_that_other_code_clamps(device):
    def clamped(model, batch):
        model[0].weight.data.clamp_(-0.05, 0.05)
        return plainly(model, batch)

    _, stats, (message,) = run(clamped)
    assert "other code changes the weights" in message and stats.update == "one-gradient"


def test_the_window_was_asked_for_but_step_gets_no_closure():
    with pytest.warns(UserWarning, match="step got no closure") as caught:
        model = trained(NLTGCR, batches(20), plain=True, window=True, m=2)
    close(model, trained(NLTGCR, batches(20), plain=True), 0)
    assert len(caught) == 1


def with_dropout(model, batch):
    return lambda: mse(model, (F.dropout(batch[0], 0.1), batch[1]))


def test_a_thread_that_may_share_the_generator_is_an_obstacle():
    stop = threading.Event()
    (thread := threading.Thread(target=lambda: stop.wait())).start()
    try:
        _, stats, (message,) = run(with_dropout, steps=5)
        assert run(plainly, steps=5)[1].update == "window"
    finally:
        stop.set()
        thread.join()
    assert "another thread" in message and stats.gradients == 5


def test_the_threads_of_a_data_loader_are_none():
    model = network(torch.float64, nn.Dropout(0.1))
    optimizer = NLTGCR(model.parameters())
    for batch in DataLoader(batches(5), batch_size=None, num_workers=1):
        assert threading.active_count() > 1
        optimizer.step(LossClosure(model, partial(mse, model, batch)))
        assert optimizer.stats.update == "window"


def test_nor_are_those_that_the_compiler_leaves_behind():
    from torch._inductor import config
    from torch._inductor.async_compile import AsyncCompile

    with config.patch(compile_threads=2):
        AsyncCompile.pool().submit(int).result()
    assert threading.active_count() > 1 and run(with_dropout, steps=3)[1].update == "window"


def test_a_closure_is_not_tested_again_after_a_checkpoint():
    model = network()
    optimizer, resumed = (NLTGCR(model.parameters(), window=True) for _ in range(2))
    train(model, optimizer, batches(3))
    resumed.load_state_dict(optimizer.state_dict())
    train(model, resumed, batches(6)[3:])
    assert resumed.stats.gradients == 2 * 6 + 1
