"""Loops in which a step size that follows its hypergradient alone would fail, unlike AdamW."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.loops import build, mlp, step

pytestmark = pytest.mark.filterwarnings("ignore:NLTGCR skipped")
every_update = pytest.mark.parametrize("kind", ["adamw", "one-gradient", "window"])


@every_update
@pytest.mark.parametrize("seed", range(2))
def test_batches_that_come_class_by_class(seed, kind):
    torch.manual_seed(seed)
    labels = torch.arange(5).repeat_interleave(640)
    inputs = torch.randn(5, 12)[labels] + 1.5 * torch.randn(len(labels), 12)
    model = mlp(12, 48, 5)
    optimizer = build(kind, model)
    for x, y in list(zip(inputs.split(16), labels.split(16), strict=True)) * 3:
        step(optimizer, model, F.cross_entropy, x, y)
    assert F.cross_entropy(model(inputs), labels) < 1.1  # chance is 1.6


@every_update
@pytest.mark.parametrize("seed", [2, 4])  # without the guard against surges, both end at 0.998
def test_a_dice_loss_on_mostly_empty_masks(seed, kind):
    def data(count):
        masks = torch.zeros(count, 1, 16, 16)
        for mask in masks:
            if torch.rand(()) < 0.15:
                row, column = torch.randint(12, (2,))
                mask[0, row : row + 4, column : column + 4] = 1
        return masks + torch.randn_like(masks) / 2, masks

    def dice(found, masks):
        return 1 - (1 + 2 * (found * masks).sum()) / (1 + found.sum() + masks.sum())

    torch.manual_seed(seed)
    hidden = [part for n in (1, 8, 8) for part in (nn.Conv2d(n, 8, 3, padding=1), nn.ReLU())]
    model = nn.Sequential(*hidden, nn.Conv2d(8, 1, 1), nn.Sigmoid())
    optimizer = build(kind, model)
    for _ in range(300):
        step(optimizer, model, dice, *data(4))
    images, masks = data(200)
    assert dice(model(images), masks) < 0.6


class Recurrence(nn.Linear):
    def __init__(self):
        super().__init__(12, 1)
        self.memory = nn.Parameter(torch.ones(12))

    def forward(self, x):
        return super().forward(x @ self.memory.pow(torch.arange(x.shape[1]).unsqueeze(1)))


@every_update
@pytest.mark.parametrize("seed", range(3))
def test_a_long_recurrence_with_weights_of_one(seed, kind):
    torch.manual_seed(seed)
    model = Recurrence()
    optimizer = build(kind, model)
    for x in torch.randn(50, 8, 2000) / 45:
        assert step(optimizer, model, F.mse_loss, x, x.sum(1, keepdim=True)) < 100


class Gaussian(nn.Module):
    def __init__(self, variance):
        super().__init__()
        self.variance = nn.Parameter(torch.tensor(variance))

    def forward(self, x):
        deviation = self.variance.sqrt()
        return deviation.log() + (x / deviation).square().mean() / 2


@pytest.mark.parametrize("kind", ["one-gradient", "window"])
@pytest.mark.parametrize("start", [0.1, 0.3, 1.0])
def test_a_weight_that_leaves_the_losss_domain_comes_back(start, kind):
    model = Gaussian(start)
    optimizer = build(kind, model)
    for x in 0.1 * torch.randn(400, 64):
        step(optimizer, model, lambda loss, _: loss, x, None)
    assert optimizer.stats.skipped > 0 and model.variance.item() == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("kind", ["one-gradient", "window"])
@pytest.mark.parametrize("batch_size", [4, 32])
def test_outliers_in_shuffled_data_are_no_turns(batch_size, kind):
    """A few labels are wrong, so their batches' gradients are large and oppose the travel."""
    labels = torch.randint(4, (2000,))
    inputs = 2 * torch.randn(4, 12)[labels] + torch.randn(len(labels), 12)
    labels[::100] = 0
    model = mlp(12, 48, 4)
    optimizer = build(kind, model)
    turns = []
    for rows in torch.randint(len(labels), (500, batch_size)):
        step(optimizer, model, F.cross_entropy, inputs[rows], labels[rows])
        entry = optimizer.state[model[0].weight]
        turns.append(bool(entry["just_turned"]))
    assert sum(turns) <= 1  # by chance, three batches in a row may hold outliers
    assert entry["average_step"] == 500
