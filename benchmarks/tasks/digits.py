"""A small MLP on the 1,797 digits that scikit-learn ships."""

import torch

from benchmarks.data.images import digits
from benchmarks.data.source import DataSource
from benchmarks.task import Task, mlp, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 32) -> Task:
    return supervised("digits", lambda: mlp(64, 64, 10), digits(), device, batch_size)
