"""`averaged` shows the averaged weights with their own statistics, and leaves no trace."""

import copy
import random
from contextlib import nullcontext, suppress

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from nltgcr_torch import NLTGCR, averaged
from tests.helpers import batches, identical, mse, network, train, weights

pytestmark = pytest.mark.usefixtures("device")


def started(*middle, window=False):
    model = network(torch.float64, *middle)
    optimizer = NLTGCR(model.parameters(), window=window)
    train(model, optimizer, batches(30))
    return model, optimizer


def test_it_shows_the_average_with_the_statistics_of_the_first_batches():
    model, optimizer = started(nn.BatchNorm1d(8))
    twin, copied = copy.deepcopy((model, optimizer))
    copied.eval()
    torch.optim.swa_utils.update_bn(batches(50)[:7], twin)
    assert not torch.equal(weights(twin), weights(model))
    with averaged(model, optimizer, batches(50), count=7):
        identical(model.state_dict(), twin.state_dict())
        assert not any(module.training for module in model.modules())


@pytest.mark.parametrize("window", [False, True])
@pytest.mark.parametrize("fails", [None, "inside", "in a batch"])
def test_training_goes_on_bit_for_bit(fails, window):
    def run(evaluates):
        model, optimizer = started(nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Dropout(), window=window)
        model[3].eval()
        random.seed(0)
        generator = torch.Generator(torch.get_default_device()).manual_seed(0)
        data = batches(9) + [(torch.ones(3, 1), None)] * 9 * (fails == "in a batch")
        loader = DataLoader(data, batch_size=None, shuffle=True, generator=generator)
        with suppress(RuntimeError):
            with averaged(model, optimizer, loader) if evaluates else nullcontext():
                if evaluates:
                    model.train()(torch.randn(4, 4, dtype=torch.float64) + random.random())
                if fails == "inside":
                    raise RuntimeError
            assert fails is None or not evaluates
        modes = [module.training for module in model.modules()]
        train(model, optimizer, batches(5))
        return model.state_dict(), modes, model[1].momentum, random.random(), generator.get_state()

    identical(run(evaluates=True), run(evaluates=False))


def test_a_model_without_batch_norm_needs_no_batches():
    model, optimizer = started()
    before = weights(model)
    with averaged(model, optimizer) as shown:
        assert shown is model and not torch.equal(weights(model), before)


@pytest.mark.parametrize("given", [None, [], iter(())])
@pytest.mark.parametrize("in_training_mode", [True, False])
def test_one_with_it_gets_a_clear_error_without_them(in_training_mode, given):
    model, optimizer = started(nn.BatchNorm1d(8))
    before = copy.deepcopy(model.train(in_training_mode).state_dict())
    with pytest.raises(ValueError, match="batches=.*training batches.*BatchNorm"):
        averaged(model, optimizer, given).__enter__()
    identical(model.state_dict(), before)
    assert model[1].training == in_training_mode


def test_layers_that_are_frozen_or_do_not_run_keep_their_statistics():
    model, optimizer = started(nn.BatchNorm1d(8), nn.BatchNorm1d(8), nn.BatchNorm1d(8))
    model[1].eval()
    before = [layer.running_var.clone() for layer in model[1:4]]
    with averaged(model, optimizer, batches(5), forward=lambda batch: model[:3](batch[0])):
        kept = [torch.equal(x.running_var, y) for x, y in zip(model[1:4], before, strict=True)]
    assert kept == [True, False, True]


@pytest.mark.parametrize("form", [lambda x, y: x, lambda x, y: [x, y], lambda x, y: {"input": x}])
def test_a_batch_may_be_a_tensor_a_list_or_a_dictionary(form):
    model, optimizer = started(nn.BatchNorm1d(8))
    with averaged(model, optimizer, batches(5)):
        expected = mse(model, batches(1)[0])
    with averaged(model, optimizer, [form(*batch) for batch in batches(5)]):
        identical(mse(model, batches(1)[0]), expected)


def test_an_optimizer_without_an_average_is_refused():
    model = network()
    with pytest.raises(ValueError, match="optimizer=.*NLTGCR"):
        averaged(model, torch.optim.SGD(model.parameters())).__enter__()
