"""A fully connected denoiser with large batches, on MNIST at half resolution."""

import torch
from torch import nn
from torch.nn import functional as F

from ..data.images import mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised

PIXELS = 14 * 14
NOISE = 0.5


def network() -> nn.Module:
    return mlp(PIXELS, 128, 128, PIXELS, activation=nn.SiLU)


def build(data: DataSource, device: torch.device, batch_size: int = 1024) -> Task:
    generator = torch.Generator().manual_seed(0)
    parts = []
    for images, _ in mnist(data, validation=2000):
        clean = F.avg_pool2d(images, 2).flatten(1)
        parts.append((clean + NOISE * torch.randn(clean.shape, generator=generator), clean))
    train, validation, test = parts
    return supervised("MNIST", network, (train, validation, test), device, batch_size, F.mse_loss)
