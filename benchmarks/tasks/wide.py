"""One hidden layer of 4,096 units, on MNIST at a quarter of its resolution."""

import torch
from torch.nn import functional as F

from ..data.images import standard_mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 32) -> Task:
    train, validation, test = ((F.avg_pool2d(x, 4), y) for x, y in standard_mnist(data, 1000))
    parts = train, validation, test
    return supervised("MNIST", lambda: mlp(49, 4096, 10), parts, device, batch_size)
