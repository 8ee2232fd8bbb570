"""Completion of a noisy rank-8 matrix by two embedding tables with rare and common rows."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.source import DataSource
from ..task import Task, split, supervised

USERS, ITEMS = 1000, 500


class Factors(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(USERS, 12), nn.Embedding(ITEMS, 12)
        nn.init.normal_(self.users.weight, std=0.1)
        nn.init.normal_(self.items.weight, std=0.1)

    def forward(self, pairs: Tensor) -> Tensor:
        return (self.users(pairs[:, 0]) * self.items(pairs[:, 1])).sum(1)


def build(data: DataSource, device: torch.device, batch_size: int = 256) -> Task:
    generator, count = torch.Generator().manual_seed(0), 100_000
    left, right = (torch.randn(size, 8, generator=generator) for size in (USERS, ITEMS))
    users = torch.randint(USERS, (count,), generator=generator)
    items = (ITEMS * torch.rand(count, generator=generator) ** 2).long()
    ratings = (left[users] * right[items]).sum(1) / 8**0.5
    ratings += 0.3 * torch.randn(count, generator=generator)
    parts = split((torch.stack([users, items], 1), ratings), 5000, 5000)
    return supervised("generated ratings", Factors, parts, device, batch_size, F.mse_loss)
