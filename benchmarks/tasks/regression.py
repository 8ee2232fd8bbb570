"""Friedman's first regression problem, with noise and with targets left unscaled."""

import torch
from sklearn.datasets import make_friedman1
from torch.nn import functional as F

from ..data.source import DataSource
from ..task import Task, mlp, split, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    x, y = make_friedman1(12_000, noise=0.5, random_state=0)
    parts = split((torch.tensor(x).float(), torch.tensor(y).float().unsqueeze(1)), 1000, 1000)
    return supervised(
        "Friedman 1", lambda: mlp(10, 64, 64, 1), parts, device, batch_size, F.mse_loss
    )
