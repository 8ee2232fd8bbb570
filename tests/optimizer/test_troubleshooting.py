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
