"""A small MLP on the 1,797 digits that scikit-learn ships."""

import torch

from ..data.images import digits
from ..data.source import DataSource
from ..task import Task, mlp, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 32) -> Task:
    return supervised("digits", lambda: mlp(64, 64, 10), digits(), device, batch_size)
