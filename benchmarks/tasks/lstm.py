"""One-step forecasts of a time series by a small LSTM, on the full batch."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import BenchmarkError
from ..data.series import series as public_series
from ..data.source import DataSource
from ..data.table import read_series
from ..task import Batch, Task, supervised

HISTORY = 4
SHORTEST = 16  # leaves each of the three parts at least two forecasts


class Forecaster(nn.Module):
    def __init__(self, hidden: int = 8) -> None:
        super().__init__()
        self.lstm = nn.LSTM(1, hidden, batch_first=True)
        self.head = nn.Linear(hidden, 1)

    def forward(self, history: Tensor) -> Tensor:
        return self.head(self.lstm(history.unsqueeze(2))[0][:, -1]).squeeze(1)


def windows(values: list[float]) -> tuple[Batch, Batch, Batch]:
    """The first two thirds train and set the scale; the rest is validation, then test."""
    count = len(values) - HISTORY
    train, validation = 2 * count // 3, count // 6
    raw = torch.tensor(values, dtype=torch.float64)
    low, high = raw[: train + HISTORY].aminmax()
    if low == high:
        raise BenchmarkError(f"The series' training part is constant ({low:g}): nothing to fit.")
    rows = ((raw - low) / (high - low)).float().unfold(0, HISTORY + 1, 1)
    parts = rows.split([train, validation, count - train - validation])
    first, second, third = ((part[:, :-1], part[:, -1]) for part in parts)
    return first, second, third


def build(
    data: DataSource,
    device: torch.device,
    series: str = "airline-passengers",
    csv: str | None = None,
    column: str | None = None,
) -> Task:
    values = public_series(data, series) if csv is None else read_series(Path(csv), column)
    if len(values) < SHORTEST:
        raise BenchmarkError(f"{csv} has {len(values)} values; give at least {SHORTEST}.")
    name = series if csv is None else Path(csv).name
    return supervised(name, Forecaster, windows(values), device, "full", F.mse_loss)
