"""The architecture of PyTorch's MNIST example: 1.2 million parameters."""

import torch
from torch import nn

from ..data.images import standard_mnist
from ..data.source import DataSource
from ..task import Task, supervised


def network() -> nn.Module:
    layers: list[nn.Module] = [nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU()]
    layers += [nn.MaxPool2d(2), nn.Dropout(0.25), nn.Flatten()]
    layers += [nn.Linear(9216, 128), nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 10)]
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    return supervised("MNIST", network, standard_mnist(data, validation=2000), device, batch_size)
