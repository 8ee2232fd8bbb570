"""`stats.guesses` shows what the optimizer has concluded about a loop, and only that."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, closure_of, linear, mse, network, train


def test_an_ordinary_loop_gives_no_guess(make):
    model = network()
    optimizer = make(model.parameters())
    assert optimizer.stats.guesses == ()
    train(model, optimizer, batches(45, size=256))
    assert optimizer.stats.guesses == ()


def test_repeated_batches():
    model = network()
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, [batch for batch in batches(8) for _ in range(6)], plain=True)
    assert "repeated batches" in optimizer.stats.guesses


def test_a_rough_loss_ends_the_full_batch_update_with_one_warning():
    model = network()
    optimizer = NLTGCR(model.parameters())
    with pytest.warns(UserWarning, match="do not fit a smooth loss.*max_grad_norm") as caught:
        data = batches(100, full=True)
        train(model, optimizer, data, lambda m, b: (m(b[0]) - b[1]).abs().mean(), plain=True)
    assert len(caught) == 1
    assert "rough loss" in optimizer.stats.guesses and optimizer.stats.update == "one-gradient"


def test_clamped_weights_get_one_warning_and_the_guess_ends_with_the_clamp():
    model = network()
    optimizer = NLTGCR(model.parameters())
    with pytest.warns(UserWarning, match="other code changes the weights") as caught:
        for batch in batches(45):
            train(model, optimizer, [batch], plain=True)
            model[0].weight.data.clamp_(-0.1, 0.1)
    assert len(caught) == 1 and "modified weights" in optimizer.stats.guesses
    train(model, optimizer, batches(25), plain=True)
    assert "modified weights" not in optimizer.stats.guesses


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_rounding_that_sam_leaves_is_no_change(dtype):
    def run(radius):
        model = network(dtype)
        optimizer = NLTGCR(model.parameters())
        for batch in batches(45, dtype):
            closure_of(optimizer, partial(mse, model, batch))()
            for param in model.parameters():
                ascent = radius * param.grad / param.grad.norm()
                param.data.add_(ascent).sub_(ascent)
            optimizer.step()
        assert "modified weights" not in optimizer.stats.guesses
        return model

    with warnings.catch_warnings(action="error"):
        close(run(0.05), run(0.0), 1e-3 if dtype == torch.float32 else 0.1)


def test_a_closure_that_clips_loses_the_window_until_a_test_finds_that_it_has_ceased():
    def closure(batch, max_norm=1e-3):
        loss = closure_of(optimizer, partial(mse, model, batch))()
        nn.utils.clip_grad_norm_(model.parameters(), max_norm)
        return loss

    model = network()
    optimizer = NLTGCR(model.parameters(), window=True)
    with pytest.warns(UserWarning, match="seems to clip"):
        for batch in batches(20):
            optimizer.step(partial(closure, batch))
    assert "clipping closure" in optimizer.stats.guesses
    assert optimizer.stats.update == "one-gradient" and optimizer.stats.gradients < 30

    for batch in batches(90):
        optimizer.step(partial(closure, batch, max_norm=1e9))
    assert "clipping closure" not in optimizer.stats.guesses
    assert optimizer.stats.update == "window"


@pytest.mark.filterwarnings("ignore:NLTGCR")
def test_the_guess_that_a_closure_clips_ends_when_step_gets_none():
    def closure(batch):
        loss = closure_of(optimizer, partial(mse, model, batch))()
        nn.utils.clip_grad_norm_(model.parameters(), 1e-3)
        return loss

    model = network()
    optimizer = NLTGCR(model.parameters(), window=True)
    for batch in batches(20):
        optimizer.step(partial(closure, batch))
    assert "clipping closure" in optimizer.stats.guesses
    closure(batch)
    optimizer.step()
    assert "clipping closure" not in optimizer.stats.guesses


def test_a_hook_that_clips_under_a_loss_closure():
    model = network()
    for param in model.parameters():
        param.register_hook(lambda gradient: gradient.clamp(-1e-3, 1e-3))
    optimizer = NLTGCR(model.parameters(), preconditioner="diagonal")
    with pytest.warns(UserWarning, match="seems to clip"):
        for batch in batches(20):
            optimizer.step(LossClosure(model, partial(mse, model, batch)))
    assert optimizer.stats.guesses == ("clipping closure",)


def train_clipped(model, optimizer, data, clip_value):
    for batch in data:
        closure_of(optimizer, partial(mse, model, batch))()
        nn.utils.clip_grad_value_(model.parameters(), clip_value)
        optimizer.step()


def test_saturated_gradients_get_one_warning_and_the_guess_ends_with_the_clipping():
    model = network()
    optimizer = NLTGCR(model.parameters())
    with pytest.warns(UserWarning, match="same magnitude.*max_grad_norm") as caught:
        train_clipped(model, optimizer, batches(45), 1e-3)
    assert len(caught) == 1 and "saturated gradients" in optimizer.stats.guesses
    assert "input_basis" not in optimizer.state[model[0].weight]

    resumed = NLTGCR(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert "saturated gradients" in resumed.stats.guesses
    train(model, resumed, batches(20), plain=True)
    assert "saturated gradients" not in resumed.stats.guesses
    assert "input_basis" in resumed.state[model[0].weight]


@pytest.mark.filterwarnings("error")
def test_clipping_a_few_entries_by_value_is_no_saturation():
    model = network()
    optimizer = NLTGCR(model.parameters())
    closure_of(optimizer, partial(mse, model, batches(1, size=256)[0]))()
    magnitudes = torch.cat([param.grad.abs().flatten() for param in model.parameters()])
    train_clipped(model, optimizer, batches(45, size=256), magnitudes.quantile(0.95).item())
    assert optimizer.stats.guesses == ()


def test_the_window_update_stays_at_rest_on_repeated_batches():
    model = linear()
    optimizer = NLTGCR(model.parameters())
    for batch in [(x, 30 * y) for x, y in batches(12) for _ in range(6)]:
        optimizer.step(LossClosure(model, partial(mse, model, batch)))
    assert optimizer.stats.update == "window" and "repeated batches" in optimizer.stats.guesses
    assert optimizer.stats.step_size <= optimizer.state[model.weight]["resting_step_size"] * 1.001


def test_an_oscillation():
    model = linear()
    optimizer = NLTGCR(model.parameters())
    data = [(x, y + 3 * (-1) ** (step // 15)) for step, (x, y) in enumerate(batches(90))]
    train(model, optimizer, data, plain=True)
    assert optimizer.stats.guesses == ("turned", "oscillation")


@pytest.mark.parametrize(
    ("factor", "expected"), [(0.99, ("lr decay",)), (0.5, ("lr cut",)), (1.01, ())]
)
@pytest.mark.parametrize("adapt", [True, False])
def test_a_schedule(factor, expected, adapt):
    model = network()
    optimizer = NLTGCR(model.parameters(), adapt=adapt)
    scheduler = lr_scheduler.ExponentialLR(optimizer, factor)
    for batch in batches(4):
        train(model, optimizer, [batch], plain=True)
        scheduler.step()
    assert optimizer.stats.guesses == (expected if adapt else ())
