"""Clamped weights and gradients that are clipped by value are noticed, and nothing else is."""

from functools import partial

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR
from tests.helpers import batches, close, closure_of, identical, mse, network, train

pytestmark = pytest.mark.usefixtures("device")


def flags(optimizer, key):
    return [bool(entry[key]) for entry in optimizer.state.values()]


def test_only_the_clamped_weight_is_marked_and_only_while_that_lasts():
    model = network()
    optimizer = NLTGCR(model.parameters())
    for batch in batches(45):
        train(model, optimizer, [batch], plain=True)
        model[0].weight.data.clamp_(-0.1, 0.1)
    assert flags(optimizer, "clamp_score") == [True, False, False, False]

    before = model[0].weight.detach().clone()
    optimizer.eval()
    identical(model[0].weight.data, before)  # its average may lie outside the bounds
    train(model, optimizer, batches(120), plain=True)
    assert not any(flags(optimizer, "clamp_score"))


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
            assert not any(flags(optimizer, "clamp_score"))
        return model

    close(run(0.05), run(0.0), 1e-3 if dtype == torch.float32 else 0.1)


def train_clipped(model, optimizer, data, clip_value):
    for batch in data:
        closure_of(optimizer, partial(mse, model, batch))()
        nn.utils.clip_grad_value_(model.parameters(), clip_value)
        optimizer.step()


def test_saturated_gradients_are_marked_only_while_the_clipping_lasts():
    model = network()
    optimizer = NLTGCR(model.parameters())
    train_clipped(model, optimizer, batches(45), 1e-3)
    assert optimizer.state[model[0].weight]["is_saturated"]
    train(model, optimizer, batches(20), plain=True)
    assert not any(flags(optimizer, "is_saturated"))


def test_clipping_a_few_entries_by_value_is_no_saturation():
    model = network()
    optimizer = NLTGCR(model.parameters())
    closure_of(optimizer, partial(mse, model, batches(1, size=256)[0]))()
    magnitudes = torch.cat([param.grad.abs().flatten() for param in model.parameters()])
    train_clipped(model, optimizer, batches(45, size=256), magnitudes.quantile(0.95).item())
    assert not any(flags(optimizer, "is_saturated"))
