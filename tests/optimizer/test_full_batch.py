"""Telling a full batch from repeated minibatches, and keeping the full-batch update safe."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR
from tests.helpers import batches, identical, mse, network, train, weights


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_a_stated_kind_of_batch_is_believed(stated, full):
    model = network()
    optimizer = NLTGCR(model.parameters(), full_batch=stated)
    for batch in batches(50, full=full):
        train(model, optimizer, [batch], plain=True)
        assert optimizer.stats.full_batch is optimizer.stats.calm is stated


def test_full_batch_needs_a_step_size_that_adapts():
    with pytest.raises(ValueError, match="adapt=False.*full_batch=True"):
        NLTGCR(network().parameters(), full_batch=True, adapt=False)


@pytest.mark.parametrize("repeats", [2, 4, 8])
def test_repeated_minibatches_train_about_as_well_as_with_adam(repeats):
    def error(make, seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 1))
        optimizer = make(model.parameters())
        for x in torch.randn(480 // repeats, 32, 6):
            y = x[:, :3].tanh().sum(1, keepdim=True) + 0.3 * torch.randn(32, 1)
            train(model, optimizer, [(x, y)] * repeats, plain=True)
        assert make is not NLTGCR or not optimizer.stats.full_batch
        x = torch.randn(2000, 6)
        return mse(model, (x, x[:, :3].tanh().sum(1, keepdim=True))).item()

    ours = sum(error(NLTGCR, seed) for seed in range(3))
    adams = sum(error(lambda params: torch.optim.Adam(params, 1e-2), seed) for seed in range(3))
    assert ours < 1.5 * adams


def test_a_batch_that_is_renewed_now_and_then_stays_full():
    model = network()
    optimizer = NLTGCR(model.parameters())
    for batch in batches(3):
        train(model, optimizer, [batch] * 130, plain=True)
        assert optimizer.stats.full_batch


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("batch_size", [24, None])
def test_a_classifier_that_has_fitted_its_data_stays_fitted(batch_size, seed):
    torch.manual_seed(seed)
    x = torch.randn(48, 6)
    labels = (x[:, :3].prod(1) > 0).long()
    model = nn.Sequential(nn.Linear(6, 40), nn.ReLU(), nn.Linear(40, 2))
    rows = [slice(None)] * 400 if batch_size is None else torch.randint(48, (700, batch_size))
    losses = train(
        model,
        NLTGCR(model.parameters()),
        [(x[chosen], labels[chosen]) for chosen in rows],
        lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        plain=True,
    )
    assert max(losses[250:]) < 0.05


def test_eval_shows_the_last_accepted_point_and_train_the_trial_again():
    model = network()
    optimizer = NLTGCR(model.parameters(), full_batch=True)
    (batch,) = batches(1)
    seen = []
    for _ in range(40):
        seen += train(model, optimizer, [batch])
        trial = weights(model)
        optimizer.eval()
        assert mse(model, batch).item() in seen
        optimizer.train()
        identical(weights(model), trial)
