"""Softmax regression on MNIST, without regularisation (section 4.2 of the paper)."""

import torch

from ..data.images import mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def build(
    data: DataSource, device: torch.device, batch_size: int | str, rows: int = 55_000
) -> Task:
    (images, labels), validation, test = mnist(data, validation=5000)
    parts = (images[:rows], labels[:rows]), validation, test
    return supervised("MNIST", lambda: mlp(784, 10), parts, device, batch_size)
