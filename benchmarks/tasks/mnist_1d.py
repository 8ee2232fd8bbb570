"""MNIST-1D with its published CNN and MLP (Greydanus and Kobak). Its own package makes the data."""

import torch
from torch import Tensor, nn

from .. import BenchmarkError
from ..data.source import DataSource
from ..task import Task, split, supervised

LENGTH, HIDDEN, CHANNELS = 40, 100, 25


class MLP(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Sequential(nn.Linear(LENGTH, HIDDEN), nn.ReLU())
        self.second = nn.Sequential(nn.Linear(HIDDEN, HIDDEN), nn.ReLU())
        self.head = nn.Linear(HIDDEN, 10)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.first(x)
        return self.head(hidden + self.second(hidden))


def cnn() -> nn.Module:
    layers: list[nn.Module] = [nn.Unflatten(1, (1, LENGTH))]
    for fan_in, kernel in ((1, 5), (CHANNELS, 3), (CHANNELS, 3)):
        layers += [nn.Conv1d(fan_in, CHANNELS, kernel, stride=2, padding=1), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(5 * CHANNELS, 10))


def build(data: DataSource, device: torch.device, network: str, batch_size: int = 100) -> Task:
    from mnist1d.data import make_dataset

    if network not in ("cnn", "mlp"):
        raise BenchmarkError(f"network = {network!r}: give 'cnn' or 'mlp'.")
    made = make_dataset()
    rows, test = (
        (torch.tensor(made[f"x{part}"]).float(), torch.tensor(made[f"y{part}"]))
        for part in ("", "_test")
    )
    parts = *split(rows, validation=500)[:2], test
    return supervised("MNIST-1D", cnn if network == "cnn" else MLP, parts, device, batch_size)
