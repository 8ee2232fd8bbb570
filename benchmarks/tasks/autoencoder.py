"""Reconstruction of MNIST through sigmoid layers; the loss is a mean over 784 outputs."""

import torch
from torch import nn
from torch.nn import functional as F

from ..data.images import mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def network() -> nn.Module:
    return mlp(784, 64, 16, 64, 784, activation=nn.Sigmoid).append(nn.Sigmoid())


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    train, validation, test = ((x.flatten(1),) * 2 for x, _ in mnist(data, validation=1000))
    return supervised("MNIST", network, (train, validation, test), device, batch_size, F.mse_loss)
