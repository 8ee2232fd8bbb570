"""An argument either acts, or the optimizer says that it does not."""

import warnings

import pytest
import torch
from torch import nn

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
    with pytest.warns(UserWarning, match="not using m=10") as caught:
        train(model, NLTGCR(model.parameters(), m=10), batches(50, full=dropout), plain=plain)
    (warning,) = caught
    assert "optimizer.step(LossClosure(model, lambda: criterion(model(x), y)))" in str(warning)


@pytest.mark.parametrize("unused", [{"m": 4}, {"jvp": "forward"}])
def test_so_does_one_that_is_turned_off(unused):
    (message,) = warnings_of(batches(12), **unused, window=False)
    assert f"not using {next(iter(unused))}=" in message


def test_a_decoupled_decay_that_was_meant_as_l2_is_named_once(make):
    groups = [{"params": layer.parameters()} for layer in network()[::2]]
    with pytest.warns(UserWarning, match="0.0005.*decoupled_weight_decay=False") as caught:
        make(groups, weight_decay=5e-4)
    assert len(caught) == 1
    assert not warnings_of(batches(2), make=make, weight_decay=0.01)
    assert not warnings_of(batches(2), make=make, weight_decay=5e-4, decoupled_weight_decay=False)


def test_an_option_of_the_minibatch_update_is_named_on_a_full_batch():
    (message,) = warnings_of(batches(30, full=True), momentum=0.5)
    assert "momentum=0.5" in message and "full_batch=False" in message


def test_options_that_act_get_no_warning():
    assert not warnings_of(batches(50), m=10, momentum=0.5, jvp="forward")
    assert not warnings_of(batches(50), window=False)
    assert not warnings_of(batches(50, full=True), m=1)
    assert not warnings_of(batches(50, full=True), m=10, jvp="forward")
    assert not warnings_of(batches(50), make=NLTGCR.paper, m=10)
