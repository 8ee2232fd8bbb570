"""Markdown tables, aligned so that they read well in a terminal too."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from .. import provenance, results
from ..protocol import TUNING_SEED
from .summary import STALE, STRONG, Line, Summary

MISS = 2.0  # what a task whose target was never reached counts as in a geometric mean
COUNTED = ("suite", "extra", "held-out")


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[number(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    padded = ((c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def number(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= value < 1e6 else f"{value:.3g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "not finite" if value is None else str(value)


def ratio(value: float) -> str:
    """NaN stands for what was not measured."""
    return "" if math.isnan(value) else f"{value:.2f}" if math.isfinite(value) else "never"


def _spread(values: Sequence[float], form: str = ".3g") -> str:
    if len(values) < 2:
        return format(values[0], form) if values else ""
    return f"{statistics.mean(values):{form}} ± {statistics.stdev(values):.2g}"


def case_table(summary: Summary, labels: Sequence[str] = (), seconds: bool = False) -> str:
    """Seconds compare only between optimizers that took turns, as those of one `run` do."""
    chosen = [label for label in labels or summary.lines if summary.has(label)]
    accuracy = any(line.test("accuracy") for line in summary.lines.values())
    baseline = next((name for name in (STRONG, "adam") if summary.has(name)), None)
    header = ["optimizer", "lr", "seeds", "best validation loss"]
    header += [f"gradients to {baseline}'s"] * bool(baseline)
    header += ["test accuracy, %" if accuracy else "test loss"] + ["seconds"] * seconds

    def row(label: str, line: Line) -> list[object]:
        failed = len(line.runs) - len(line.finished)
        name = f"{label} ({line.name})" if label == STRONG else label
        name += f" ({failed} of {len(line.runs)} diverged)" if failed else ""
        name += f" {STALE}" if line.stale else ""
        rate = "untuned" if line.choice == "untuned" else f"{line.lr:g}"
        cells: list[object] = [name, rate, len(line.runs), line.best if line.finished else ""]
        if baseline:
            cost = line.cost(summary.line(baseline).best)
            cells.append(f"{cost:.0f}" if math.isfinite(cost) else "never")
        scores = [100 * value for value in line.test("accuracy")]
        cells.append(_spread(scores, ".2f") if accuracy else _spread(line.test("loss")))
        times = line.values("seconds")[:, -1]
        return cells + [float(times.mean()) if len(times) else ""] * seconds

    rows = [row(label, summary.line(label)) for label in chosen]
    kept = [i for i, name in enumerate(header) if name != "test loss" or any(r[i] for r in rows)]
    return table([header[i] for i in kept], [[row[i] for i in kept] for row in rows])


def study_table(result: results.Result) -> str:
    header = list(dict.fromkeys(key for run in result["runs"] for key in run["columns"]))
    marks = [f" {STALE}" if is_stale(result, run) else "" for run in result["runs"]]
    rows = [
        [run["name"] + mark, *(run["columns"].get(key, "") for key in header)]
        for run, mark in zip(result["runs"], marks, strict=True)
    ]
    return table(["", *header], rows)


def is_stale(study: results.Result, row: dict[str, Any]) -> bool:
    return row.get("code") != provenance.of_study(study["setup"]["study"])


def _counting(ratios: Iterable[float]) -> list[float]:
    return [max(r, 1e-9) if math.isfinite(r) else MISS for r in ratios if not math.isnan(r)]


def mean_ratio(ratios: Iterable[float]) -> float:
    return statistics.geometric_mean(values) if (values := _counting(ratios)) else math.nan


def median_ratio(ratios: Iterable[float]) -> float:
    return statistics.median(values) if (values := _counting(ratios)) else math.nan


def counted(summaries: Sequence[Summary], *labels: str) -> list[Summary]:
    chosen = [s for s in summaries if s.setup["group"] in COUNTED and s.has(*labels)]
    return sorted(chosen, key=lambda s: COUNTED.index(s.setup["group"]))


def set_aside(summary: Summary) -> bool:
    return summary.setup["group"] == "held-out"


def ratios(header: Sequence[str], rows: dict[str, list[float]], mean: bool = True) -> str:
    """Ratios by task, and below them each column's geometric mean."""
    body = [[name, *map(ratio, row)] for name, row in rows.items()]
    means = [ratio(mean_ratio(column)) for column in zip(*rows.values(), strict=True)]
    return table(["task", *header], body + [["**geometric mean**", *means]] * mean)


def describe(summary: Summary) -> str:
    setup = summary.setup
    text = f"{setup['data']}; {setup['gradients']:,} gradients"
    text += "; bfloat16 autocast." if setup["bf16"] else "."
    longest = {
        line.name: max(r["budget"] for r in line.result["runs"] if r["seed"] == TUNING_SEED)
        for line in summary.lines.values()
        if any(run["seed"] == TUNING_SEED for run in line.result["runs"])
    }
    short = ", ".join(f"{name} {n}" for name, n in longest.items() if n < setup["gradients"])
    return text + (f" Rates were chosen on shorter runs (gradients: {short})." if short else "")
