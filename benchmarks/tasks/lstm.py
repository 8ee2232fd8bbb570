"""Forecasts of a time series by a small LSTM, on the full batch."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import BenchmarkError
from ..data import dates
from ..data.series import series as public_series
from ..data.source import DataSource
from ..data.table import read_column
from ..task import Batch, Metrics, Task, supervised

FEWEST_FORECASTS = 12  # leaves each of the three parts at least two
HORIZON = 12  # values that are forecast past the end of a user's series


def longest_history(length: int, differencing: bool) -> int:
    """Return how many values the network may see, in a series of this length."""
    return length - FEWEST_FORECASTS - (1 if differencing else 0)


class Forecaster(nn.Module):
    def __init__(self, hidden: int = 8) -> None:
        super().__init__()
        self.lstm = nn.LSTM(1, hidden, batch_first=True)
        self.head = nn.Linear(hidden, 1)

    def forward(self, history: Tensor) -> Tensor:
        return self.head(self.lstm(history.unsqueeze(2))[0][:, -1]).squeeze(1)


class Series:
    """A series as windows of scaled inputs, each with the value that follows it.

    The first two thirds of the windows train, and set the scale. The rest is validation, then test.
    With `differencing`, the network sees and predicts the changes from one value to the next.
    """

    def __init__(self, values: list[float], history: int = 4, differencing: bool = False) -> None:
        raw = torch.tensor(values, dtype=torch.float64)
        modelled = raw.diff() if differencing else raw
        count = len(modelled) - history
        train = 2 * count // 3
        validation = count // 6
        self.differencing = differencing
        self.parts = {
            "train": slice(train),
            "validation": slice(train, train + validation),
            "test": slice(train + validation, count),
        }
        self.actual = raw[-count:]
        self.previous = raw[-count - 1 : -1]  # which is also the naive forecast

        self.low, high = modelled[: train + history].aminmax()
        if self.low == high:
            raise BenchmarkError(
                f"The series' training part is constant ({high:g}): nothing to fit."
            )
        self.span = high - self.low
        rows = ((modelled - self.low) / self.span).float().unfold(0, history + 1, 1)
        self.last_inputs = rows[-1, 1:]
        self.inputs = rows[:, :-1]
        self.targets = rows[:, -1]

    def windows(self, part: str) -> Batch:
        """Return the scaled inputs and targets of "train", "validation" or "test"."""
        return self.inputs[self.parts[part]], self.targets[self.parts[part]]

    @torch.no_grad()
    def predict(self, model: nn.Module) -> Tensor:
        """Return the model's forecast of each value from those before it, in the series' units."""
        scaled = model(self.inputs.to(next(model.parameters()).device)).cpu().double()
        forecasts = self.low + self.span * scaled
        return self.previous + forecasts if self.differencing else forecasts

    @torch.no_grad()
    def predict_future(self, model: nn.Module, horizon: int) -> Tensor:
        """Return forecasts past the end, in the series' units. Each is an input to the next."""
        history = len(self.last_inputs)
        scaled = self.last_inputs.to(next(model.parameters()).device)
        for _ in range(horizon):
            scaled = torch.cat([scaled, model(scaled[-history:].unsqueeze(0)).to(scaled.dtype)])
        forecasts = self.low + self.span * scaled[history:].cpu().double()
        return self.actual[-1] + forecasts.cumsum(0) if self.differencing else forecasts

    def test_error(self, forecasts: Tensor) -> float:
        """Return the RMS error of these forecasts over the test part."""
        return (forecasts - self.actual)[self.parts["test"]].square().mean().sqrt().item()


def build(
    data: DataSource,
    device: torch.device,
    series: str = "airline-passengers",
    csv: str | None = None,
    column: str | None = None,
    history: int = 4,
    differencing: bool = False,
    horizon: int = HORIZON,
) -> Task:
    """Forecast a public `series`, or a `column` of the file `csv`. The defaults are the paper's."""
    own = None if csv is None else read_column(Path(csv), column)
    values = own.values if own else public_series(data, series)
    name = series if csv is None else Path(csv).name
    missing = history - longest_history(len(values), differencing)
    if missing > 0:
        raise BenchmarkError(
            f"{csv or name} has {len(values)} values. For a history of {history}, give at least "
            f"{len(values) + missing}."
        )
    prepared = Series(values, history, differencing)
    parts = prepared.windows("train"), prepared.windows("validation"), prepared.windows("test")
    task = supervised(name, Forecaster, parts, device, "full", F.mse_loss)

    def evaluate(model: nn.Module, part: str) -> Metrics:
        metrics = task.evaluate(model, part)
        if part == "test":
            metrics["rmse"] = prepared.test_error(prepared.predict(model))
            metrics["naive_rmse"] = prepared.test_error(prepared.previous)
        return metrics

    def forecast(model: nn.Module) -> dict[str, Any]:
        record: dict[str, Any] = {
            "actual": prepared.actual.tolist(),
            "predicted": _rounded(prepared.predict(model)),
            "first_test": prepared.parts["test"].start,
        }
        if own:
            record["future"] = _rounded(prepared.predict_future(model, horizon))
        if own and own.times:
            known = own.times[-len(prepared.actual) :]
            record["times"] = known + dates.following(own.times, horizon)
        return record

    return replace(task, evaluate=evaluate, forecast=forecast)


def _rounded(values: Tensor) -> list[float | None]:
    """Return them to six digits, with None for what JSON cannot hold."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]
