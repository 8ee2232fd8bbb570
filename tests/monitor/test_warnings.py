"""An argument either acts, or the optimizer says that it does not."""

import sys
import types
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, mse, network, train


def warnings_of(data, model=None, make=NLTGCR, loss=mse, **options):
    model = model or network()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = make(model.parameters(), **options)
        for batch in data:
            optimizer.step(LossClosure(model, lambda batch=batch: loss(model, batch)))
    return [str(each.message) for each in caught if "NLTGCR" in str(each.message)]


@pytest.mark.parametrize("dropout", [False, True])
def test_an_unused_window_gets_one_warning_that_shows_the_loop(dropout, plain):
    model = network(torch.float64, nn.Dropout(0.5 * dropout))
    with pytest.warns(UserWarning, match="m=10.*minibatches or dropout") as caught:
        train(model, NLTGCR(model.parameters(), m=10), batches(50, full=dropout), plain=plain)
    (warning,) = caught
    assert "optimizer.step(LossClosure(model, lambda: criterion(model(x), y)))" in str(warning)


@pytest.mark.parametrize("unused", [{"m": 4}, {"jvp": "forward"}])
@pytest.mark.parametrize("reason", ["adapt", "probes", "window"])
def test_the_reason_may_be_another_option(reason, unused):
    (message,) = warnings_of(batches(12), **unused, **{reason: False})
    assert f"{reason}=False" in message and f"not using {next(iter(unused))}=" in message


def test_a_decoupled_decay_that_was_meant_as_l2_is_named_once(make):
    groups = [{"params": layer.parameters()} for layer in network()[::2]]
    with pytest.warns(UserWarning, match="0.0005.*5e-07.*decoupled_weight_decay=False") as caught:
        make(groups, weight_decay=5e-4)
    assert len(caught) == 1
    assert not warnings_of(batches(2), make=make, weight_decay=0.01)
    assert not warnings_of(batches(2), make=make, weight_decay=5e-4, decoupled_weight_decay=False)


def test_an_option_of_the_minibatch_update_is_named_on_a_full_batch():
    (message,) = warnings_of(batches(30, full=True), momentum=0.5)
    assert "momentum=0.5" in message and "full_batch=False" in message


def test_options_that_act_get_no_warning():
    assert not warnings_of(batches(50), m=10, momentum=0.5, jvp="forward")
    assert not warnings_of(batches(50), probes=False)
    assert not warnings_of(batches(50, full=True), m=1)
    assert not warnings_of(batches(50, full=True), m=10, jvp="forward")
    assert not warnings_of(batches(50), make=NLTGCR.paper, m=10)


def test_the_papers_method_says_when_it_sits_at_chance_and_its_remedy_works():
    x = torch.randn(300, 32, 8)
    data = list(zip(x, (x[..., 0] * x[..., 1] > 0).long(), strict=True))

    def run(**options):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2))

        def loss(model, batch):
            return F.cross_entropy(model(batch[0]), batch[1])

        return warnings_of(data, model, NLTGCR.paper, loss, **options)

    (message,) = run(lr=1e-4)
    assert "has not lowered the loss" in message and "normalize=True" in message
    assert not run(lr=0.3, normalize=True)

    (message,) = run(lr=1e-6, normalize=True)
    assert "tune lr" in message and "normalize=True" not in message


def test_a_flat_partition_of_deepspeed_is_named_unless_the_user_has_allowed_for_it():
    module = types.ModuleType("deepspeed.runtime.zero.stage_1_and_2")
    exec("def step(optimizer):\n    optimizer.step()", vars(module))
    assert "deepspeed" not in sys.modules
    flat = torch.randn(100)
    flat.grad = torch.randn(100)
    with pytest.warns(UserWarning, match="DeepSpeed.*adam_lr"):
        module.step(NLTGCR([flat]))
    with warnings.catch_warnings(action="error"):
        module.step(NLTGCR([flat], preconditioner="diagonal", adam_lr=1e-3))
        train(model := network(), NLTGCR(model.parameters()), batches(1))
