"""Fits 1,000 decay curves at once, and differentiates through the fits to calibrate a clock.

The instrument's clock runs at an unknown speed. The true rates average 1, so the speed is the one
at which the fitted rates do too.
"""

import torch
from torch import Tensor

from nltgcr_torch import least_squares

torch.manual_seed(0)
t = torch.linspace(0, 4, 30, dtype=torch.float64)
truth = 0.5 + torch.rand(1000, 3, dtype=torch.float64)  # amplitude, rate and offset


def curve(p: Tensor, t: Tensor) -> Tensor:
    return p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:]


measured = curve(truth, 1.25 * t) + 0.01 * torch.randn(1000, 30)
start = torch.ones(1000, 3, dtype=torch.float64)


def excess_rate(speed: Tensor) -> Tensor:
    fit = least_squares(lambda p: curve(p, speed * t) - measured, start, batched=True)
    assert fit.converged
    return fit.x[:, 1].mean() - 1


speed = torch.ones((), dtype=torch.float64, requires_grad=True)
for _ in range(4):  # Newton's method, with the slope from autograd
    excess = excess_rate(speed)
    (slope,) = torch.autograd.grad(excess, speed)
    speed.data -= excess.detach() / slope
    print(f"speed {speed.item():.4f}")

fit = least_squares(lambda p: curve(p, speed.detach() * t) - measured, start, batched=True)
deviations = fit.covariance.diagonal(dim1=1, dim2=2).sqrt()
print(f"first curve: rate {fit.x[0, 1]:.3f} ± {deviations[0, 1]:.3f}; truly {truth[0, 1]:.3f}")
