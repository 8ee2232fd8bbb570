"""A deep equilibrium layer: each input's z = tanh(Wz + Ux) is a problem of its own in a batch."""

import torch
from torch import Tensor, nn

from nltgcr_torch import NLTGCR, fixed_point


class Equilibrium(nn.Module):
    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.inject = nn.Linear(features, width)
        self.weight = nn.Parameter(torch.randn(width, width) / width**0.5)

    def forward(self, x: Tensor) -> Tensor:
        drive = self.inject(x)
        W = 0.9 * self.weight / torch.linalg.matrix_norm(self.weight, 2)  # so that z is unique
        result = fixed_point(
            lambda z: (z @ W + drive).tanh(), torch.zeros_like(drive), batched=True
        )
        return result.x  # its backward pass is one linear solve, whatever the iterations


torch.manual_seed(0)
model = nn.Sequential(Equilibrium(2, 16), nn.Linear(16, 1))
optimizer = NLTGCR(model.parameters())
for step in range(1, 201):
    x = torch.randn(64, 2)
    optimizer.zero_grad()
    loss = nn.functional.mse_loss(model(x), x[:, :1] * x[:, 1:])
    loss.backward()
    optimizer.step()
    if step % 50 == 0:
        print(f"step {step}: loss {loss.item():.3f}")
