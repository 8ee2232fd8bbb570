"""A 784-128-64-10 ReLU network on MNIST."""

import torch

from ..data.images import standard_mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 128) -> Task:
    parts = standard_mnist(data, validation=5000)
    return supervised("MNIST", lambda: mlp(784, 128, 64, 10), parts, device, batch_size)
