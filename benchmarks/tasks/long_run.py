"""A small ReLU autoencoder on MNIST at half resolution, cheap enough for a very long run."""

import torch
from torch.nn import functional as F

from ..data.images import mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 32) -> Task:
    images = (F.avg_pool2d(x, 2).flatten(1) for x, _ in mnist(data, validation=2000))
    train, validation, test = ((x, x) for x in images)
    parts = train, validation, test
    return supervised(
        "MNIST", lambda: mlp(196, 48, 24, 8, 24, 48, 196), parts, device, batch_size, F.mse_loss
    )
