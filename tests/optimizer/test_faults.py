"""Random models, options and faults. A faulty run must equal the clean one, bit for bit."""

import copy
import random
from contextlib import suppress
from functools import partial

import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR
from tests.checkpoint.test_checkpoints import through_a_file
from tests.helpers import batches, closure_of, failing, identical, mse, weights


def draw_model(draw):
    layers, width = [], 4
    for _ in range(draw.randint(0, 3)):
        layers.append(nn.Linear(width, width := draw.randint(2, 7), bias=draw.random() < 0.8))
        kinds = [nn.ReLU(), nn.Tanh(), nn.Dropout(0.2), nn.BatchNorm1d(width), nn.LayerNorm(width)]
        layers += draw.sample(kinds, draw.randint(0, 2))
    model = nn.Sequential(*layers, nn.Linear(width, 2))
    for param in list(model.parameters())[:-1]:
        param.requires_grad_(draw.random() < 0.9)
    return model


def draw_builder(draw):
    options = {"m": draw.choice([1, 2, 4]), "max_grad_norm": draw.choice([None, 0.5])}
    if draw.random() < 0.6:
        build = partial(NLTGCR, preconditioner=draw.choice(["low-rank", "diagonal", "kronecker"]))
    else:
        guards = {"eta": draw.choice([None, 0.9]), "restart_every": draw.choice([None, 3])}
        flags = {name: draw.random() < 0.4 for name in ("line_search", "normalize")}
        build = partial(NLTGCR.paper, **guards, **flags)
    choices = {"lr": [0.1, 1.0, 1.0, 0], "momentum": [0, 0.5], "weight_decay": [0, 0.1]}
    groups = [{k: draw.choice(v) for k, v in choices.items()} for _ in range(draw.randint(1, 2))]

    def builder(model):
        params = list(model.parameters())[::-1]
        parts = [g | {"params": params[i :: len(groups)]} for i, g in enumerate(groups)]
        return build(parts, **options)

    return builder


def interrupt(loss):
    raise KeyboardInterrupt


def poison(model, loss):
    for param in model.parameters():
        if param.grad is not None:
            param.grad.fill_(torch.nan)
    return loss


def clamp(model, optimizer):
    for param in model.parameters():
        param.data.clamp_(-0.3, 0.3)


def reload(model, optimizer):
    model.load_state_dict(
        {key: value.flip(0) if value.ndim else value for key, value in model.state_dict().items()}
    )


def reset(model, optimizer):
    optimizer.state.clear()


def freeze(model, optimizer):
    first = next(model.parameters())
    first.requires_grad_(not first.requires_grad)


def move(optimizer):
    for entry in optimizer.state.values():
        entry |= {key: value.clone() for key, value in entry.items() if torch.is_tensor(value)}


@pytest.mark.filterwarnings("ignore:NLTGCR skipped")
@pytest.mark.parametrize("seed", range(60))
def test_faults_leave_no_trace(seed, device):
    draw = random.Random(seed)
    dtype = draw.choice([torch.float64, torch.float32, torch.float32, torch.bfloat16])
    clean, builder = draw_model(draw).to(dtype), draw_builder(draw)
    model = copy.deepcopy(clean)
    reference, optimizer = builder(clean), builder(model)

    default = optimizer.defaults["method"] == "default"

    def step(model, optimizer, batch, number, wrap=lambda closure: closure):
        torch.manual_seed(number)
        closure = wrap(closure_of(optimizer, partial(mse, model, batch)))
        if plain:
            closure()
        optimizer.step(None if plain else closure)

    full = draw.random() < 0.5
    for number, batch in enumerate(batches(22, dtype, full=full)):
        plain, disturb = default and draw.random() < 0.5, None
        if draw.random() < 0.1:  # these change the run, and so come to both
            disturb = draw.choice([clamp, reload, reset, freeze])
            disturb(model, optimizer), disturb(clean, reference)
            batch = batch[0], batch[1] * draw.choice([1, -2])
        elif draw.random() < 0.2:
            saved, optimizer = through_a_file(optimizer.state_dict()), builder(model)
            optimizer.load_state_dict(saved)
        elif draw.random() < 0.1:
            move(optimizer)
        taken = optimizer.stats.steps
        # A parameter that comes back at a step that the device skips counts as back from then on.
        if draw.random() < 0.4 and taken and not (default and disturb is freeze):
            before, fault = weights(model), draw.choice([interrupt, partial(poison, model)])
            wrap = partial(failing, call=draw.randint(1, 2), fault=fault)
            with suppress(KeyboardInterrupt):
                step(model, optimizer, batch, number, wrap)
            if optimizer.stats.steps == taken:  # a step without a probe has no second call to fail
                identical(weights(model), before)
        if optimizer.stats.steps == taken:
            step(model, optimizer, batch, number)
        step(clean, reference, batch, number)
        identical(weights(model), weights(clean))
        assert weights(model).isfinite().all()
