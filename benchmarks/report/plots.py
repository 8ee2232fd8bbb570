"""Plots, drawn without a display."""

import io
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure
from PIL import Image

from .. import files, results
from ..methods import WINDOW, base_name
from .names import FAMILIES, NORMALISED, ONE_GRADIENT, PRINTED, TUNED, WINDOW_UPDATE, legend_entries
from .summary import PAPERS_RATE, Summary

COLOURS = {
    WINDOW_UPDATE: "tab:purple",
    ONE_GRADIENT: "tab:red",
    PRINTED: "tab:brown",
    NORMALISED: "tab:orange",
    "SGD": "tab:gray",
    "Nesterov": "tab:green",
    "Adam": "tab:blue",
    "Muon": "black",
    "SAM": "tab:olive",
    "Prodigy": "tab:pink",
    "Schedule-Free": "tab:cyan",
    TUNED: "navy",
}
OTHER_COLOURS = colormaps["tab20b"](range(20))
LINE_STYLES = ("-", "--", ":", "-.")
TITLES = {
    "train": "training loss",
    "validation": "validation loss",
    "accuracy": "validation accuracy",
}
UNITS = ("epochs", "gradients", "seconds")


def style_of(label: str) -> dict[str, Any]:
    """Return how to draw a family or an optimizer. It is the same in every plot."""
    name = label if label in COLOURS else base_name(label.partition(",")[0])
    style: dict[str, Any] = {"linewidth": 1.3, "zorder": 2}
    other_colour = OTHER_COLOURS[zlib.crc32(name.encode()) % len(OTHER_COLOURS)]
    style["color"] = COLOURS.get(name, other_colour)
    for family, members in FAMILIES.items():
        if name in members:
            style["color"] = COLOURS[family]
            style["linestyle"] = LINE_STYLES[members.index(name)]
    if ":" in label:
        style["linestyle"] = LINE_STYLES[-1]
    if name in (WINDOW_UPDATE, WINDOW, ONE_GRADIENT, "nltgcr"):
        style |= {"linewidth": 2.4, "zorder": 3}
    return style


def title_on(experiment: str, data: str) -> str:
    """Return a plot's title, which names the data unless the experiment does."""
    return experiment if experiment.lower() == data.lower() else f"{experiment} on {data}"


def save(figure: Figure, path: Path, dots_per_inch: int = 80) -> None:
    """Save it with a palette, which makes the file a third of the size."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=dots_per_inch)
    small = io.BytesIO()
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(small, "PNG")
    files.write_whole(path, small.getvalue())


def save_pdf(figure: Figure, path: Path) -> None:
    """Save it without a date, so that the same results give the same file."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="pdf", metadata={"CreationDate": None})
    files.write_whole(path, drawn.getvalue())


def draw(
    axes: Any,
    summary: Summary,
    labels: Sequence[str],
    column: str,
    unit: str,
    line_scale: float = 1.0,
) -> None:
    """Draw one column of these lines' curves against one unit. Bands span the seeds."""
    means = []
    for label in labels:
        if not summary.has(label) or not summary.line(label).finished:
            continue
        line = summary.line(label)
        x = line.values("steps" if unit == "epochs" else unit).mean(0)[1:]
        if unit == "epochs":
            x = x / summary.setup.get("steps_per_epoch", 1)
        values = line.values(column)[:, 1:]
        mean = (
            values.mean(0) if column == "accuracy" else np.exp(np.log(values.clip(1e-12)).mean(0))
        )
        style = style_of(label)
        style["linewidth"] *= line_scale
        axes.plot(x, mean, label=label, **style)
        axes.fill_between(x, values.min(0), values.max(0), color=style["color"], alpha=0.12, lw=0)
        means.append(mean)
    axes.set(xlabel=unit, ylabel=TITLES[column])
    axes.grid(alpha=0.3)
    if means:
        _zoom(axes, means, column)


def _zoom(axes: Any, means: list[np.ndarray], column: str) -> None:
    """Leave out the first points, which would flatten the rest."""
    early = sorted(mean[len(mean) // 6] for mean in means)
    if column == "accuracy":
        low = early[len(early) // 4]
        high = max(mean.max() for mean in means)
        if low < high:
            axes.set_ylim(low - 0.3 * (high - low), high + 0.1 * (high - low))
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        return
    low = min(np.nanmin(mean) for mean in means)
    high = max(1.5 * low, 1.3 * early[3 * len(early) // 4])
    axes.set_yscale("log")
    if 0 < low < high < math.inf:
        axes.set_ylim(low * (low / high) ** 0.05, high)
    if high < 30 * low:
        axes.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.yaxis.set_minor_locator(ticker.LogLocator(subs=(1.5, 2, 3, 5, 7)))
        axes.yaxis.set_minor_formatter(ticker.FormatStrFormatter("%.2g"))


def _columns(summary: Summary) -> list[str]:
    """Return those of `TITLES` that the case's curves have."""
    curves = [run["curve"] for line in summary.lines.values() for run in line.finished]
    return [column for column in TITLES if all(column in curve for curve in curves)]


def add_legend(figure: Figure, **options: Any) -> None:
    """Give the figure one legend for all of its panels."""
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.get_lines()}
    order = {family: rank for rank, family in enumerate(FAMILIES)}
    labels = sorted(handles, key=lambda label: order.get(label, len(order)))
    figure.legend([handles[label] for label in labels], legend_entries(labels), **options)


def plot_case(summary: Summary, path: Path) -> None:
    """Plot each loss and the accuracy, against epochs, gradients and seconds."""
    columns = _columns(summary)
    labels = [label for label, line in summary.lines.items() if line.choice != PAPERS_RATE]
    figure = Figure((14, 3.2 * len(columns) + 0.5), layout="constrained")
    figure.suptitle(f"{title_on(summary.name, summary.setup['data'])}. Bands span the seeds.")
    grid = figure.subplots(len(columns), len(UNITS), squeeze=False)
    for row, column in zip(grid, columns, strict=True):
        for axes, unit in zip(row, UNITS, strict=True):
            draw(axes, summary, labels, column, unit)
    add_legend(figure, loc="outside right center")
    save(figure, path)


def plot_tasks(summaries: Sequence[Summary], labels: Sequence[str], path: Path) -> None:
    """Plot the validation loss of many cases against gradients."""
    columns = min(5, len(summaries))
    rows = math.ceil(len(summaries) / columns)
    figure = Figure((2.8 * columns + 0.4, 2.3 * rows + 0.9), layout="constrained")
    for index, summary in enumerate(summaries, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(summary.name, fontsize=10)
        draw(axes, summary, labels, "validation", "gradients")
        axes.set(ylabel=None, xlabel=None)
    add_legend(figure, loc="outside upper center", ncols=len(labels))
    figure.supxlabel("gradients")
    figure.supylabel("validation loss")
    save(figure, path)


def plot_training(curves: dict[str, dict[str, Any]], epoch: int, title: str, path: Path) -> None:
    """Plot the curves of `train`, one for each optimizer, against epochs and against seconds."""
    columns = [column for column in TITLES if all(column in curve for curve in curves.values())]
    figure = Figure((4 * len(columns), 7), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(2, len(columns), squeeze=False)
    for (by_epoch, by_second), column in zip(grid.T, columns, strict=True):
        for label, curve in curves.items():
            values = np.array(curve[column][1:], float)
            style = {"marker": ".", "label": label, **style_of(label)}
            by_epoch.plot(np.array(curve["steps"][1:]) / epoch, values, **style)
            by_second.plot(curve["seconds"][1:], values, **style)
        scale = "linear" if column == "accuracy" else "log"
        for axes, unit in ((by_epoch, "epochs"), (by_second, "seconds")):
            axes.set(xlabel=unit, ylabel=TITLES[column], yscale=scale)
            axes.grid(alpha=0.3)
    add_legend(figure, loc="outside lower center", ncols=min(3, len(columns)))
    save(figure, path)


def plot_study(tables: dict[str, results.Result], path: Path) -> None:
    """Plot the curves of a study's rows, with a panel for each table."""
    columns = min(4, len(tables))
    rows = math.ceil(len(tables) / columns)
    figure = Figure((3.8 * columns, 3.4 * rows), layout="constrained")
    names = dict.fromkeys(run["name"] for result in tables.values() for run in result["runs"])
    colours = {name: f"C{rank}" for rank, name in enumerate(names)}
    for index, (name, result) in enumerate(tables.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=name, yscale="log")
        for rank, run in enumerate(result["runs"]):  # thinner on top, as many curves coincide
            (x_name, x), (y_name, y) = run["curve"].items()
            label = run["name"]
            width = max(1, 4 - 1.5 * rank)
            axes.plot(x, np.array(y, float), label=label, color=colours[label], linewidth=width)
            axes.set(xlabel=x_name, ylabel=y_name)
        axes.legend(fontsize=8)
    save(figure, path)
