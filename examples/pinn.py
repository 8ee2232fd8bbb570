"""A physics-informed network for −u'' = π² sin(πx) on [−1, 1], with u = 0 at both ends.

The batch is the same at every step. NLTGCR notices that, and uses its window of m directions.
"""

import torch
from torch import nn

from nltgcr_torch import NLTGCR

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
optimizer = NLTGCR(model.parameters(), m=8)
x = torch.linspace(-1, 1, 64).unsqueeze(1).requires_grad_()

for step in range(1, 401):
    optimizer.zero_grad()
    u = model(x)
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    residual = bend / torch.pi**2 + torch.sin(torch.pi * x)
    loss = residual.square().mean() + u[[0, -1]].square().mean()
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        print(f"step {step}: loss {loss.item():.1e}")

error = (model(x) - torch.sin(torch.pi * x)).abs().max().item()
print(f"full batch found: {optimizer.stats.full_batch}; largest error: {error:.1e}")
