"""A config or a habit from AdamW either works, or is told what to change."""

import copy
import warnings

import pytest
import torch

from nltgcr_torch import NLTGCR
from tests.helpers import (
    batches,
    close,
    identical,
    is_paper,
    linear,
    mse,
    network,
    train,
    trained,
    weights,
)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("search", [False, True])
def test_maximize_climbs_as_the_negative_loss_descends(make, full, search):
    data, options = (
        batches(15, full=full),
        {"line_search": True} if search and is_paper(make) else {},
    )
    climbed = trained(make, data, loss=lambda m, b: -mse(m, b), maximize=True, **options)
    close(climbed, trained(make, data, **options), 0)


@pytest.mark.parametrize("full", [False, True])
def test_one_group_may_maximize(make, full):
    model, data = linear(), batches(15, full=full)
    model.bias.register_hook(torch.neg)
    optimizer = make([{"params": [model.weight]}, {"params": [model.bias], "maximize": True}])
    twin = linear()
    for own, stepping in ((model, optimizer), (twin, make(twin.parameters()))):
        for batch in data:  # groups that differ in this have no loss in common, so neither gets one
            stepping.zero_grad()
            stepping.step(lambda own=own, batch=batch: mse(own, batch).backward())
    close(model, twin)


@pytest.mark.parametrize(
    "options",
    [{"foreach": True}, {"foreach": False}, {"fused": False}, {"fused": None}]
    + [dict.fromkeys(("capturable", "differentiable", "amsgrad"), False)],
)
def test_choices_of_kernel_change_nothing(make, options):
    close(trained(make, batches(5), **options), trained(make, batches(5)), 0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("differentiable", True),
        ("amsgrad", True),
        ("betas", (0.9, 0.99)),
        ("eps", 1e-8),
    ],
)
def test_what_cannot_be_honoured_is_named_with_a_remedy(make, name, value):
    with pytest.raises(ValueError, match=f"{name}=.*Pass "):
        make(linear().parameters(), **{name: value})
    harmless = name in ("amsgrad", "betas", "eps")
    with (pytest.warns if harmless else pytest.raises)(
        UserWarning if harmless else ValueError, match=name
    ):
        make([{"params": linear().parameters(), name: value}])


def test_an_unknown_option_or_one_of_the_other_method_is_named():
    for build, name in ((NLTGCR, "nesterov"), (NLTGCR, "eta"), (NLTGCR.paper, "adam_lr")):
        with pytest.raises(TypeError, match=name):
            build(linear().parameters(), **{name: 0.5})


def test_the_papers_method_goes_through_a_subclasss_init():
    class Noted(NLTGCR):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            self.noted = options["m"]

    assert Noted.paper(linear().parameters(), m=3).noted == 3
    close(trained(Noted.paper, batches(5)), trained(NLTGCR.paper, batches(5)), 0)


def test_a_step_count_that_is_a_number_loads_and_a_copy_has_the_same_attributes():
    model = linear()
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, batches(3))
    saved = copy.deepcopy(optimizer.state_dict())
    for entry in saved["state"].values():
        entry["step"] = entry["step"].item()
    del saved["param_groups"][0]["maximize"]
    optimizer.load_state_dict(saved)
    train(model, optimizer, batches(1))
    assert optimizer.state[model.bias]["step"] == 4
    assert {k for k in vars(copy.deepcopy(optimizer)) if k[0] != "_"} == {
        k for k in vars(optimizer) if k[0] != "_"
    }


def test_adam_lr_starts_each_group_as_adam_would_and_adapt_false_holds_it():
    model = network()
    groups = [
        {"params": model[0].parameters(), "adapt": False},
        {"params": model[2].parameters(), "adam_lr": 1e-5},
    ]
    optimizer = NLTGCR(groups, adam_lr=1e-4)
    train(model, optimizer, batches(1))
    for p, start, rate in zip(
        model.parameters(), network().parameters(), (1e-4, 1e-4, 1e-5, 1e-5), strict=True
    ):
        assert (p - start).square().mean().sqrt().item() == pytest.approx(rate, rel=0.05)
    train(model, optimizer, batches(60, full=True))
    held, adapted = optimizer.step_sizes()
    assert held == optimizer.stats.step_size == 1e-4 and adapted > 5e-5


def warnings_of(rates, steps, **second):
    """`rates(t)` is written into the last group by hand."""
    model = linear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = NLTGCR([{"params": [model.weight]}, {"params": [model.bias]} | second])
        for t, batch in enumerate(batches(steps), 1):
            for group, rate in zip(optimizer.param_groups, rates(t), strict=False):
                group["lr"] = rate
            train(model, optimizer, [batch], plain=True)
    return [str(warning.message) for warning in caught]


def test_adams_rate_is_named_once_and_early_with_the_remedy():
    (message,) = warnings_of(lambda t: [3e-4 * min(t / 10, 1 - t / 200)] * 2, 40)
    assert "lr=0.000285" in message and "adam_lr" in message and "lr=1.0" in message


def test_multipliers_and_decays_get_no_warning():
    assert not warnings_of(lambda t: [], 30, lr=0.01)
    assert not warnings_of(lambda t: [0.5**t] * 2, 40)
    assert not warnings_of(lambda t: [1.0, 0.0], 30)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_eval_shows_the_average_and_train_undoes_it_exactly(dtype):
    model, data = network(dtype), batches(60, dtype)
    optimizer = NLTGCR(model.parameters())
    optimizer.eval(), optimizer.train()
    for part in (data[:30], data[30:]):
        train(model, optimizer, part)
        before = weights(model)
        optimizer.eval(), optimizer.eval()
        assert not torch.equal(weights(model), before)
        optimizer.train(), optimizer.train()
        identical(weights(model), before)
    close(model, trained(NLTGCR, data), 0)


def test_the_average_is_that_of_the_plain_iterates_and_is_nearer_under_noise():
    x = torch.zeros(500, dtype=torch.float64)
    optimizer, average = NLTGCR([x], adam_lr=0.1, adapt=False), 0
    z = x.clone()  # without momentum, the same gradients give the plain iterates
    plain = NLTGCR([z], adam_lr=0.1, adapt=False, momentum=0.0)
    for t in range(1, 200):
        x.grad = z.grad = x + torch.randn_like(x)
        plain.step()
        average += 7 / (6 + t) * (z - average)
        optimizer.step()
    noisy = x.norm()
    optimizer.eval()
    torch.testing.assert_close(x, average)
    assert x.norm() < noisy


@pytest.mark.parametrize("copy_kept", [False, True])
def test_a_checkpoint_taken_in_eval_mode_resumes(copy_kept):
    model, twin, data = network(), network(), batches(50)
    optimizer, resumed = NLTGCR(model.parameters()), NLTGCR(twin.parameters())
    train(model, optimizer, data[:25])
    optimizer.eval()
    saved = copy.deepcopy(optimizer.state_dict())
    for entry in () if copy_kept else saved["state"].values():
        del entry["train_weights"]  # as torch.distributed.checkpoint leaves it out
    twin.load_state_dict(model.state_dict()), resumed.load_state_dict(saved)
    resumed.train()
    train(twin, resumed, data[25:])
    close(twin, trained(NLTGCR, data), 0 if copy_kept else 1e-9)


def test_weights_that_are_loaded_in_eval_mode_are_not_thrown_away():
    model = linear()
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, batches(20))
    optimizer.eval()
    torch.nn.init.constant_(model.weight, 5.0)
    train(model, optimizer, batches(1))
    assert 0 < (model.weight - 5).abs().max() < 0.2
