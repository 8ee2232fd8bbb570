"""A GRU that reads MNIST row by row, at half resolution."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.images import standard_mnist
from ..data.source import DataSource
from ..task import Task, supervised


class Reader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(14, 48, batch_first=True), nn.Linear(48, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.gru(images.squeeze(1))[0][:, -1])


def build(data: DataSource, device: torch.device, batch_size: int = 32) -> Task:
    train, validation, test = ((F.avg_pool2d(x, 2), y) for x, y in standard_mnist(data, 2000))
    return supervised("MNIST", Reader, (train, validation, test), device, batch_size)
