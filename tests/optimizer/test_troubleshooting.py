"""Each row of docs/troubleshooting.md: the default shows the symptom, and the cure removes it."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR
from tests.helpers import train

pytestmark = pytest.mark.filterwarnings("ignore:NLTGCR")


def descend(optimizer, loss, steps):
    """`loss()` draws its own batch. Returns the losses."""
    return torch.tensor(train(None, optimizer, [None] * steps, lambda *_: loss(), plain=True))


def test_a_dice_loss_on_mostly_empty_masks():
    def last_loss(seed, **options):
        torch.manual_seed(seed)
        hidden = [part for n in (1, 8, 8) for part in (nn.Conv2d(n, 8, 3, padding=1), nn.ReLU())]
        model = nn.Sequential(*hidden, nn.Conv2d(8, 1, 1), nn.Sigmoid())

        def dice(count=4):
            masks = torch.zeros(count, 1, 16, 16)
            for mask in masks:
                if torch.rand(()) < 0.15:
                    row, column = torch.randint(12, (2,))
                    mask[0, row : row + 4, column : column + 4] = 1
            found = model(masks + torch.randn_like(masks) / 2)
            return 1 - (1 + 2 * (found * masks).sum()) / (1 + found.sum() + masks.sum())

        descend(NLTGCR(model.parameters(), **options), dice, 200)
        return dice(200)

    assert max(last_loss(seed) for seed in range(4)) > 0.98
    assert max(last_loss(seed, max_step_size=3e-3) for seed in range(4)) < 0.6


@pytest.mark.parametrize("window", [False, True])
def test_long_runs_of_one_class(window):
    def last_loss(**options):
        torch.manual_seed(0)
        labels = torch.arange(5).repeat_interleave(40 * 16)
        x = torch.randn(5, 12)[labels] + 1.5 * torch.randn(len(labels), 12)
        model = nn.Sequential(nn.Linear(12, 48), nn.ReLU(), nn.Linear(48, 5))
        data = list(zip(x.split(16), labels.split(16), strict=True))
        optimizer = NLTGCR(model.parameters(), window=window, **options)
        train(model, optimizer, data * 3, lambda m, b: F.cross_entropy(m(b[0]), b[1]))
        return F.cross_entropy(model(x), labels)

    assert last_loss(max_step_size=1e-3) < 1 < 1.2 < last_loss()  # chance is 1.6


def test_learned_quantisation_scales():
    def relative_error(seed, **options):
        torch.manual_seed(seed)
        exact = torch.randn(24, 24) / 8
        weight = nn.Parameter(exact.clone())
        scale = nn.Parameter(exact.abs().amax(1, keepdim=True).div(127).squeeze(1))

        def error():
            levels = (weight.T / scale).clamp(-127, 127)
            quantised = scale * (levels + (levels.round() - levels).detach())
            x = torch.randn(64, 24)
            return F.mse_loss(x @ quantised, x @ exact.T) / (x @ exact.T).var()

        optimizer = NLTGCR([{"params": [weight]}, {"params": [scale], **options}])
        return descend(optimizer, error, 60).max()

    assert min(relative_error(seed) for seed in range(4)) > 0.03
    assert max(relative_error(seed, max_step_size=1e-5) for seed in range(4)) < 0.003


def test_coefficients_far_from_their_start():
    def distance(**options):
        truth = torch.tensor([25.0, -12.0])
        coefficients = nn.Parameter(torch.zeros(2))

        def error():
            return (torch.randn(16, 2) @ (coefficients - truth) + torch.randn(16)).square().mean()

        descend(NLTGCR([coefficients], **options), error, 300)
        return (coefficients - truth).norm() / truth.norm()

    assert distance(adam_lr=0.1) < 0.05 < 0.5 < distance()


def test_a_long_recurrence_with_weights_of_one():
    def peak(**options):
        torch.manual_seed(0)
        memory, head = nn.Parameter(torch.ones(12)), nn.Linear(12, 1)
        delays = torch.arange(2000).unsqueeze(1)

        def error():
            inputs = torch.randn(8, 2000) / 45
            return F.mse_loss(head(inputs @ memory.pow(delays)), inputs.sum(1, keepdim=True))

        return descend(NLTGCR([memory, *head.parameters()], **options), error, 50).max()

    assert peak(max_step_size=1e-4) < 10 and not peak() < 1e4


def test_a_variance_that_becomes_negative():
    def fit(start, variance_of):
        param = nn.Parameter(torch.tensor(start))

        def loss():
            variance = variance_of(param)
            deviation = variance.sqrt()
            return deviation.log() + (0.1 * torch.randn(64) / deviation).square().mean() / 2

        optimizer = NLTGCR([param])
        descend(optimizer, loss, 600)
        return variance_of(param).item(), optimizer.stats.skipped

    variance, skipped = fit(0.3, lambda param: param)
    assert variance < 0 and skipped > 100
    assert fit(-1.2, torch.exp) == (pytest.approx(0.01, rel=0.2), 0)
