"""The architecture of PyTorch's MNIST example: 1.2 million parameters."""

import torch

from ..data.images import standard_mnist
from ..data.source import DataSource
from ..networks import cnn
from ..task import Task, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    return supervised("MNIST", cnn, standard_mnist(data, validation=2000), device, batch_size)
