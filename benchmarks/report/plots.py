"""Plots, drawn without a display."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure
from PIL import Image

from .. import results
from ..methods import STRONG_ADAM, base_name
from .summary import STRONG, Line, Summary

COLOURS = {
    "nltgcr": "tab:red",
    STRONG: "navy",
    "adam": "tab:cyan",
    "sgd": "tab:gray",
    "nesterov": "tab:green",
    "paper": "tab:brown",
    "paper-normalized": "tab:orange",
}
OTHERS = colormaps["tab20b"](range(0, 20, 2))
Clock = Callable[[Summary, str, Any], Any]  # an optimizer's seconds for so many gradients


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(buffer := io.BytesIO(), dpi=80)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path)


def _loss_axis(axes: Any, label: str, low: float, high: float) -> None:
    axes.set(yscale="log", ylabel=label)
    if low < high < math.inf:
        axes.set_ylim(low * (low / high) ** 0.05, high)
    if high < 30 * low:
        axes.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.yaxis.set_minor_locator(ticker.LogLocator(subs=(1.5, 2, 3, 5, 7)))
        axes.yaxis.set_minor_formatter(ticker.FormatStrFormatter("%.2g"))
    axes.grid(alpha=0.3)


def _draw(
    axes: Any, summary: Summary, labels: Sequence[str], unit: str, clock: Clock | None = None
) -> None:
    lines: dict[str, Line] = {n: summary.line(n) for n in labels if summary.has(n)}
    lines = {label: line for label, line in lines.items() if line.finished}
    for index, (label, line) in enumerate(lines.items()):
        x = clock(summary, label, line.gradients) if clock else line.values(unit).mean(0)
        ours = label == "nltgcr"
        colour = COLOURS.get(label, OTHERS[index % len(OTHERS)])
        style = {"color": colour, "linewidth": 2.4 if ours else 1.3, "zorder": 3 if ours else 2}
        axes.plot(x, line.curve, label=f"{label}, {line.choice}", **style)
        axes.fill_between(x, line.losses.min(0), line.losses.max(0), color=colour, alpha=0.1, lw=0)
    if lines:  # the first points would flatten the rest
        low = min(line.best for line in lines.values())
        middle = sorted(line.curve[len(line.curve) // 4] for line in lines.values())
        _loss_axis(axes, "validation loss", low, max(1.5 * low, 1.3 * middle[len(middle) // 2]))
    axes.set_xlabel(unit)


def plot_case(summary: Summary, path: Path) -> None:
    figure = Figure((12, 4.6), layout="constrained")
    figure.suptitle(
        f"{summary.name} on {summary.setup['data']}: lower and further left is better. "
        "Bands span the seeds."
    )
    strong = [STRONG] if summary.has(STRONG) else []
    labels = strong + [
        label
        for label, line in summary.lines.items()
        if line.choice != "paper's rate" and not (strong and base_name(label) in STRONG_ADAM)
    ]
    for axes, unit in zip(figure.subplots(1, 2), ("gradients", "seconds"), strict=True):
        _draw(axes, summary, labels, unit)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    _save(figure, path)


def plot_seconds(summary: Summary, labels: Sequence[str], clock: Clock, path: Path) -> None:
    figure = Figure((7.2, 3.6), layout="constrained")
    axes = figure.subplots()
    _draw(axes, summary, labels, "seconds", clock)
    drawn = [summary.line(label).curve for label in labels if summary.has(label)]
    low, high = min(map(min, drawn)), max(curve[len(curve) // 8] for curve in drawn)
    axes.set(yscale="linear", ylim=(low - (high - low) / 20, high))
    axes.set_title(f"{summary.name} on {summary.setup['data']}; bands span the seeds")
    axes.legend()
    _save(figure, path)


def plot_tasks(summaries: Sequence[Summary], labels: Sequence[str], path: Path) -> None:
    columns = min(5, len(summaries))
    rows = math.ceil(len(summaries) / columns)
    figure = Figure((2.8 * columns + 0.4, 2.3 * rows + 0.9), layout="constrained")
    handles: dict[Any, Any] = {}
    for index, summary in enumerate(summaries, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(summary.title, fontsize=10)
        _draw(axes, summary, labels, "gradients")
        axes.set(ylabel=None, xlabel=None)
        handles |= {line.get_label(): line for line in axes.get_lines()}
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=5)
    figure.supxlabel("gradients")
    figure.supylabel("validation loss")
    _save(figure, path)


def plot_training(curves: dict[str, dict[str, Any]], epoch: int, title: str, path: Path) -> None:
    """The curves of `train`, one for each optimizer."""
    panels = {"train": "training loss", "validation": "validation loss"}
    if all("accuracy" in curve for curve in curves.values()):
        panels["accuracy"] = "validation accuracy"
    figure = Figure((4 * len(panels), 4), layout="constrained")
    figure.suptitle(title)
    for axes, (key, name) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for label, curve in curves.items():
            values = np.array(curve[key][1:], float)
            axes.plot(np.array(curve["steps"][1:]) / epoch, values, ".-", label=label)
        axes.set(xlabel="epochs", ylabel=name, yscale="linear" if key == "accuracy" else "log")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    axes.legend()
    _save(figure, path)


def plot_study(tables: dict[str, results.Result], path: Path) -> None:
    columns = min(4, len(tables))
    rows = math.ceil(len(tables) / columns)
    figure = Figure((3.8 * columns, 3.4 * rows), layout="constrained")
    for index, (name, result) in enumerate(tables.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=name, yscale="log")
        for rank, run in enumerate(result["runs"]):  # thinner on top, as many curves coincide
            (x_name, x), (y_name, y) = run["curve"].items()
            axes.plot(x, np.array(y, float), label=run["name"], linewidth=max(1, 4 - 1.5 * rank))
            axes.set(xlabel=x_name, ylabel=y_name)
        axes.legend(fontsize=8)
    _save(figure, path)
