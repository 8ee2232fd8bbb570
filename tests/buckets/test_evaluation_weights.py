"""`optimizer.eval()` never undoes what the user has done to the weights."""

import copy

import pytest
import torch

from nltgcr_torch import NLTGCR
from tests.helpers import batches, identical, mse, network, train, weights

both_kinds = pytest.mark.parametrize("full", [False, True])


def after_training(full):
    model = network()
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, batches(25, full=full), plain=True)
    assert optimizer.stats.full_batch == full
    return model, optimizer


@both_kinds
def test_it_changes_weights_that_were_left_alone(full):
    model, optimizer = after_training(full)
    trained = weights(model)
    optimizer.eval()
    assert not torch.equal(weights(model), trained)


@both_kinds
def test_loaded_weights_stay(full):
    model, optimizer = after_training(full)
    model.load_state_dict(copy.deepcopy(network().state_dict()))
    for call in (optimizer.eval, optimizer.train):
        call()
        identical(weights(model), weights(network()))


@both_kinds
def test_weights_that_were_pruned_to_zero_stay(full):
    model, optimizer = after_training(full)
    model[0].weight.data[::2] = 0
    optimizer.eval()
    assert not model[0].weight[::2].any()


@both_kinds
@pytest.mark.parametrize("while_shown", [False, True])
def test_a_layer_can_lose_units(full, while_shown):
    model, optimizer = after_training(full)
    optimizer.zero_grad()
    if while_shown:
        optimizer.eval()
    for param, kept in zip(model.parameters(), [(slice(5),)] * 2 + [(..., slice(5))], strict=False):
        param.data = param.data[kept].clone()
    smaller = model[0].weight.detach().clone()

    optimizer.eval()
    optimizer.train()
    identical(model[0].weight.data, smaller)
    data = batches(60, full=full)
    before = mse(model, data[0])
    train(model, optimizer, data, plain=True)
    assert mse(model, data[0]) < before
