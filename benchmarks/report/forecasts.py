"""A time series beside its forecasts, in the series' own units."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import files
from . import plots
from .names import legend_entries
from .summary import Line, Summary

# By optimizer: "actual", "predicted" and "first_test". A user's series also has "future", which
# goes on from "predicted", and perhaps "times", which labels both.
Forecasts = dict[str, dict[str, Any]]

MEDIAN_SEED = "Each line is its optimizer's seed with the median test error."
TIME_TICKS = 6


def of_case(summary: Summary, labels: Sequence[str] = ()) -> Forecasts:
    """Return the median seed's forecast of each line that has one."""
    lines = {label: summary.line(label) for label in labels or summary.lines if summary.has(label)}
    found = {label: _of_median_seed(line) for label, line in lines.items()}
    return {label: forecast for label, forecast in found.items() if forecast}


def _of_median_seed(line: Line) -> dict[str, Any] | None:
    runs = [run for run in line.finished if "forecast" in run]
    runs.sort(key=lambda run: run["test"].get("rmse") or 0.0)
    return runs[len(runs) // 2]["forecast"] if runs else None


def _whole(forecast: dict[str, Any]) -> list[float | None]:
    return forecast["predicted"] + forecast.get("future", [])


def save(forecasts: Forecasts, title: str, folder: Path, note: str = "") -> None:
    """Write forecast.csv and forecast.png, and say where they are."""
    series = next(iter(forecasts.values()))
    known = len(series["actual"])
    ahead = len(series.get("future", []))
    parts = ["training or validation"] * series["first_test"]
    parts += ["test"] * (known - len(parts)) + ["future"] * ahead
    columns = {"time": series["times"]} if "times" in series else {}
    columns |= {"part": parts, "actual": series["actual"] + [None] * ahead}
    columns |= {label: _whole(forecast) for label, forecast in forecasts.items()}

    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *zip(*columns.values(), strict=True)])
    files.write_whole(folder / "forecast.csv", text.getvalue().encode())
    plot({title: forecasts}, note, folder / "forecast.png")
    print(f"Forecasts: {folder / 'forecast.csv'} and {folder / 'forecast.png'}")


def plot(panels: dict[str, Forecasts], note: str, path: Path) -> None:
    """Plot a panel for each title. The test part and the future are shaded."""
    figure = Figure((max(9, 4.5 * len(panels)), 4), layout="constrained")
    figure.supxlabel(note, fontsize=9)
    all_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, forecasts) in zip(all_axes, panels.items(), strict=True):
        series = next(iter(forecasts.values()))
        known = len(series["actual"])
        length = len(_whole(series))
        axes.plot(series["actual"], "k.", label="actual", zorder=4)
        for label, entry in zip(forecasts, legend_entries(list(forecasts)), strict=True):
            values = np.array(_whole(forecasts[label]), float)
            axes.plot(values, label=entry, **plots.style_of(label))
        axes.axvspan(series["first_test"], known, alpha=0.1, label="test")
        if length > known:
            axes.axvspan(known, length, alpha=0.1, color="tab:orange", label="future")
        axes.set(title=title, xlabel="time step")
        if "times" in series:
            ticks = range(0, length, max(1, length // TIME_TICKS))
            axes.set_xticks(ticks, [series["times"][tick] for tick in ticks], parse_math=False)
            axes.set_xlabel("time")
    all_axes[0].legend(fontsize=8)
    plots.save(figure, path)
