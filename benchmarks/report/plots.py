"""Plots, drawn without a display."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure
from PIL import Image

from benchmarks import results
from benchmarks.protocol import TUNING_SEED
from benchmarks.report.summary import Line, Summary

COLOURS = {
    "nltgcr": "tab:red",
    "adam": "tab:blue",
    "sgd": "tab:gray",
    "nesterov": "tab:green",
    "paper": "tab:brown",
    "paper-normalized": "tab:orange",
    "prodigy": "tab:olive",
    "schedule-free": "tab:purple",
    "lbfgs": "black",
    "nonlinear-cg": "tab:pink",
    "anderson": "tab:cyan",
    "anderson:m=1": "tab:cyan",
}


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


def _top(lines: Sequence[Line]) -> float:
    """Just above the first loss, unless that is so far off that it would flatten the curves."""
    return 1.15 * min(lines[0].curve[0], 2 * max(line.curve[1] for line in lines))


def _draw(axes: Any, lines: Sequence[Line], unit: str, colours: Sequence[Any]) -> None:
    for line, colour in zip(lines, colours, strict=True):
        x, ours = line.values(unit).mean(0), line.name == "nltgcr"
        style = {"color": colour, "linewidth": 2.4 if ours else 1.2, "zorder": 3 if ours else 2}
        axes.plot(x, line.curve, label=line.label, **style)
        band = line.losses.min(0), line.losses.max(0)
        axes.fill_between(x, *band, color=colour, alpha=0.1, linewidth=0)
    if lines:
        low = min(line.best for line in lines)
        _loss_axis(axes, f"{lines[0].result['setup']['judged']} loss", low, _top(lines))
    axes.set_xlabel(unit)


def _rates(axes: Any, lines: Sequence[Line]) -> None:
    """The final loss of each tuning run. An untuned method is a horizontal line."""
    for line in lines:
        judged, budget = (line.result["setup"][key] for key in ("judged", "gradients"))
        runs = [run for run in line.result["runs"] if run["seed"] == TUNING_SEED]
        runs.sort(key=lambda run: run["lr"])
        if runs:
            finals = np.array([run["curve"][judged][-1] for run in runs], float)
            style = "o-" if runs[0]["budget"] == budget else "o:"
            axes.plot([run["lr"] for run in runs], finals, style, color=COLOURS[line.name], ms=4)
        else:
            axes.axhline(line.final, color=COLOURS[line.name], linestyle="--")
    axes.set(xscale="log", xlabel="learning rate (dotted: shorter runs)")
    if lines:
        low = min(axes.dataLim.ymin, *(line.final for line in lines))
        _loss_axis(axes, "final loss", max(low, 1e-12), _top(lines))


def plot_case(summary: Summary, path: Path) -> None:
    lines = [x for x in summary.lines.values() if x.finished and x.choice != "paper's rate"]
    main = [line for line in lines if line.name in COLOURS]
    variants = [line for line in lines if line.name not in COLOURS]
    figure = Figure((13, 7.5), layout="constrained")
    figure.suptitle(f"{summary.name}: {summary.setup['data']}. Bands span the seeds.")
    steps, gradients, seconds, rates, others, key = figure.subplots(2, 3).flat
    for axes, unit in ((steps, "steps"), (gradients, "gradients"), (seconds, "seconds")):
        _draw(axes, main, unit, [COLOURS[line.name] for line in main])
    _rates(rates, main)
    key.axis("off")
    key.add_artist(key.legend(*steps.get_legend_handles_labels(), loc="upper left", fontsize=9))
    others.set_visible(bool(variants))
    if variants:
        variants = [line for line in main if line.name == "nltgcr"] + variants
        shades = colormaps["tab20"]([0, 2, 4, 8, 10, 12, 14, 16, 18, 1, 3, 5, 9, 11, 13])
        colours = [COLOURS.get(x.name, shades[i % len(shades)]) for i, x in enumerate(variants, -1)]
        _draw(others, variants, "gradients", colours)
        key.legend(
            *others.get_legend_handles_labels(), loc="upper right", title="variants", fontsize=9
        )
    _save(figure, path)


def plot_headline(summaries: Sequence[Summary], path: Path) -> None:
    """Every task against gradients, for the optimizers that people compare."""
    columns = min(6, len(summaries))
    rows = math.ceil(len(summaries) / columns)
    figure = Figure((2.4 * columns, 2.2 * rows + 0.4), layout="constrained")
    handles: dict[object, Any] = {}
    for index, summary in enumerate(summaries, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(summary.name + summary.remark, fontsize=10)
        names = [name for name in ("nltgcr", "adam", "nesterov", "sgd") if summary.has(name)]
        lines = [summary.lines[name] for name in names if summary.lines[name].finished]
        _draw(axes, lines, "gradients", [COLOURS[line.name] for line in lines])
        low = min(line.best for line in lines)
        if summary.setup["judged"] != "train":  # the first points would flatten the rest
            axes.set_ylim(0.97 * low, min(axes.get_ylim()[1], 3 * low))
            axes.set_yscale("linear")
        axes.set(ylabel=None, xlabel=None)
        handles |= {line.get_label(): line for line in axes.get_lines()}
    labels = [f"{name}, {'untuned' if name == 'nltgcr' else 'tuned'}" for name in handles]
    figure.legend(list(handles.values()), labels, loc="outside upper center", ncols=4)
    figure.supxlabel("gradients, probes included")
    figure.supylabel("validation loss (full batches: training loss)")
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
