"""An MLP on the Wisconsin breast cancer table, whose raw columns run from 0.001 to 4,000."""

import torch
from sklearn.datasets import load_breast_cancer

from ..data.source import DataSource
from ..task import Task, mlp, split, supervised


def build(data: DataSource, device: torch.device, batch_size: int = 32) -> Task:
    x, y = load_breast_cancer(return_X_y=True)
    parts = split((torch.tensor(x).float(), torch.tensor(y)), validation=113, test=80)
    return supervised("breast cancer", lambda: mlp(30, 64, 64, 2), parts, device, batch_size)
