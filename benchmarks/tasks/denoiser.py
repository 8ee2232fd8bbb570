"""A convolutional denoiser with BatchNorm, on MNIST at half resolution."""

import torch
from torch import nn
from torch.nn import functional as F

from ..data.images import mnist
from ..data.source import DataSource
from ..task import Task, supervised


def network() -> nn.Module:
    layers: list[nn.Module] = []
    for fan_in in (1, 12, 12):
        layers += [nn.Conv2d(fan_in, 12, 3, padding=1), nn.BatchNorm2d(12), nn.SiLU()]
    return nn.Sequential(*layers, nn.Conv2d(12, 1, 3, padding=1))


def build(data: DataSource, device: torch.device, batch_size: int = 16) -> Task:
    generator = torch.Generator().manual_seed(0)
    clean = (F.avg_pool2d(x, 2) for x, _ in mnist(data, validation=500))
    train, validation, test = (
        (x + 0.3 * torch.randn(x.shape, generator=generator), x) for x in clean
    )
    return supervised("MNIST", network, (train, validation, test), device, batch_size, F.l1_loss)
