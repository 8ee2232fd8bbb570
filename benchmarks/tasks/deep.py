"""Sixteen tanh layers without normalisation or shortcuts, on MNIST at half resolution."""

import torch
from torch import nn
from torch.nn import functional as F

from ..data.images import standard_mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def network() -> nn.Module:
    model = mlp(196, *[48] * 16, 10, activation=nn.Tanh)
    for layer in model:
        if isinstance(layer, nn.Linear):
            nn.init.xavier_normal_(layer.weight)
    return model


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    train, validation, test = ((F.avg_pool2d(x, 2), y) for x, y in standard_mnist(data, 2000))
    return supervised("MNIST", network, (train, validation, test), device, batch_size)
