"""A physics-informed network for -u'' = π² sin(πx) on [-1, 1], with u = 0 at both ends."""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.source import DataSource
from ..task import Batch, Metrics, Task, mlp


def build(data: DataSource, device: torch.device, points: int = 64) -> Task:
    grid = torch.linspace(-1, 1, points, device=device).unsqueeze(1)
    grids = {"train": grid, "validation": torch.linspace(-1, 1, 101, device=device).unsqueeze(1)}

    def loss(model: nn.Module, batch: Batch) -> Tensor:
        x = batch[0].clone().requires_grad_()
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        residual = bend / math.pi**2 + torch.sin(math.pi * x)
        return residual.square().mean() + (u[0].square() + u[-1].square()).sum() / 2

    def evaluate(model: nn.Module, part: str) -> Metrics:
        if part in grids:
            return {"loss": loss(model, (grids[part],)).item()}
        x = torch.linspace(-1, 1, 1001, device=device).unsqueeze(1)
        return {"loss": F.mse_loss(model(x), torch.sin(math.pi * x)).item()}  # against the truth

    def model() -> nn.Module:
        return mlp(1, 32, 32, 1, activation=nn.Tanh)

    return Task(model, lambda _: itertools.repeat((grid,)), loss, evaluate, True, "1-D Poisson")
