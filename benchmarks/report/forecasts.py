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
from .summary import Summary

Forecasts = dict[str, dict[str, Any]]  # by optimizer: "actual", "predicted" and "first_test"


def of_case(summary: Summary, labels: Sequence[str] = ()) -> Forecasts:
    """Return the first seed's forecast of each line that has one."""
    lines = {label: summary.line(label) for label in labels or summary.lines if summary.has(label)}
    first_runs = {label: line.finished[0] for label, line in lines.items() if line.finished}
    return {label: run["forecast"] for label, run in first_runs.items() if "forecast" in run}


def save(forecasts: Forecasts, title: str, folder: Path) -> None:
    """Write forecast.csv and forecast.png, and say where they are."""
    series = next(iter(forecasts.values()))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["part", "actual", *forecasts])
    for index, actual in enumerate(series["actual"]):
        part = "test" if index >= series["first_test"] else "training or validation"
        writer.writerow([part, actual, *(each["predicted"][index] for each in forecasts.values())])
    files.write_whole(folder / "forecast.csv", text.getvalue().encode())
    plot({title: forecasts}, folder / "forecast.png")
    print(f"Forecasts: {folder / 'forecast.csv'} and {folder / 'forecast.png'}")


def plot(panels: dict[str, Forecasts], path: Path) -> None:
    """Plot a panel for each title. The test part is shaded."""
    figure = Figure((max(9, 4.5 * len(panels)), 4), layout="constrained")
    all_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, forecasts) in zip(all_axes, panels.items(), strict=True):
        series = next(iter(forecasts.values()))
        axes.plot(series["actual"], "k.", label="actual", zorder=4)
        for label, forecast in forecasts.items():
            axes.plot(np.array(forecast["predicted"], float), label=label, **plots.style_of(label))
        axes.axvspan(series["first_test"], len(series["actual"]), alpha=0.1, label="test")
        axes.set(title=title, xlabel="time step")
    all_axes[0].legend(fontsize=8)
    plots.save(figure, path)
