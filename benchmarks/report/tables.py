"""Markdown tables, aligned so that they read well in a terminal too."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from tabulate import tabulate

from .. import provenance, results
from ..protocol import TUNING_SEED
from .names import TUNED, method_of
from .summary import PAPERS_RATE, STALE, Line, Summary


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[number(cell) for cell in row] for row in rows]
    return tabulate(cells, header, tablefmt="github", disable_numparse=True)


def table_of_records(rows: Sequence[dict[str, object]]) -> str:
    """Return a table with a column for each key that holds something in any row."""
    keys = dict.fromkeys(key for row in rows for key in row)
    header = [key for key in keys if any(row.get(key, "") != "" for row in rows)]
    return table(header, [[row.get(key, "") for key in header] for row in rows])


def number(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= value < 1e6 else f"{value:.3g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "not finite" if value is None else str(value)


def ratio(value: float) -> str:
    """NaN stands for what was not measured, and infinity for a target that was never reached."""
    if math.isnan(value):
        return ""
    return f"{value:.2f}" if math.isfinite(value) else "never"


def cost(value: float) -> str:
    return _rounded(value) if math.isfinite(value) else "never"


def _rounded(value: float) -> str:
    """Return two significant digits, but a large number whole, without an exponent."""
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def with_deviation(values: Sequence[float], form: str) -> str:
    """Return the mean, and the standard deviation if there are several values."""
    if len(values) < 2:
        return format(values[0], form) if values else ""
    return f"{statistics.mean(values):{form}} ± {_rounded(statistics.stdev(values))}"


def case_table(summary: Summary, labels: Sequence[str] = (), seconds: bool = True) -> str:
    """Return a row for each of these labels or families, or else for every line."""
    baseline = next((name for name in (TUNED, "adam") if summary.has(name)), None)
    rows = []
    for label in labels or summary.lines:
        if not summary.has(label):
            continue
        line = summary.line(label)
        row = _row(label, line)
        if baseline:
            row[f"gradients to {baseline}'s best"] = cost(line.cost(summary.line(baseline).best))
        if seconds and line.finished and not math.isnan(line.spent("seconds")):
            row["seconds in all"] = line.spent("seconds")
        rows.append(row)
    return table_of_records(rows)


def _row(label: str, line: Line) -> dict[str, object]:
    name = TUNED if label == TUNED else method_of(line.name)
    if len(line.finished) < len(line.runs):
        name += f" ({len(line.runs) - len(line.finished)} of {len(line.runs)} diverged)"
    if line.is_stale:
        name += f" {STALE}"
    accuracies = [100 * value for value in line.test("accuracy")]
    has_own_units = bool(accuracies or line.test("rmse"))
    return {
        "method": name,
        "optimizer": line.name,
        "update that ran": " and ".join(line.updates) if line.name.startswith("nltgcr") else "",
        "lr": {"untuned": "untuned", PAPERS_RATE: f"{line.lr:g}, the paper's"}.get(
            line.choice, f"{line.lr:g}"
        ),
        "seeds": len(line.runs),
        "best validation loss": line.best if line.finished else "",
        "final": line.final if line.finished else "",
        "test accuracy, %": with_deviation(accuracies, ".2f"),
        "test RMS error": with_deviation(line.test("rmse"), ".3g"),
        "test loss": "" if has_own_units else with_deviation(line.test("loss"), ".3g"),
    }


def naive_error(summary: Summary) -> float | None:
    """Return the test error of the forecast that repeats the last value, if the task has one."""
    errors = (error for line in summary.lines.values() for error in line.test("naive_rmse"))
    return next(errors, None)


def length(summary: Summary) -> str:
    """Return how long the case's runs are, and how many seeds they have."""
    budget = summary.setup["gradients"]
    text = f"{budget:,} gradients"
    if summary.setup.get("unit") == "steps":
        epochs = cost(budget / summary.setup["steps_per_epoch"])
        text = f"{epochs} epoch{'' if epochs == '1' else 's'}"
    seeds = min(len(line.runs) for line in summary.lines.values())
    return f"{text}, {seeds} seed{'' if seeds == 1 else 's'}"


def describe(summary: Summary) -> str:
    """Return the data, the budget and whatever else a reader of the case's table must know."""
    setup = summary.setup
    text = f"{setup['data']}; {setup['gradients']:,} {setup.get('unit', 'gradients')}"
    if setup["bf16"] or setup.get("fp16"):
        text += f"; {'bfloat16' if setup['bf16'] else 'float16'} autocast"
    if setup.get("fused"):
        text += "; fused steps"
    text += "."
    lines = summary.lines.values()
    if any(line.choice == "known" for line in lines):
        text += " The rates are the config's known ones, and were not tuned in these runs."
    tuning = [run for line in lines for run in line.result["runs"] if run["seed"] == TUNING_SEED]
    if any(run["budget"] < setup["gradients"] for run in tuning):
        text += " Rates were chosen on shorter runs."
    hardware = {run["environment"]["hardware"] for line in lines for run in line.runs}
    if len(hardware) > 1 and not any(line.pace for line in lines):
        text += " The runs were made on different machines, so their seconds do not compare."
    naive = naive_error(summary)
    if naive is not None:
        text += f" Repeating the last value has a test RMS error of {number(naive)}."
    return text


def study_table(result: results.Result) -> str:
    header = list(dict.fromkeys(key for run in result["runs"] for key in run["columns"]))
    rows = []
    for run in result["runs"]:
        name = f"{run['name']} {STALE}" if is_stale(result, run) else run["name"]
        rows.append([name, *(run["columns"].get(key, "") for key in header)])
    return table(["", *header], rows)


def is_stale(study: results.Result, row: dict[str, Any]) -> bool:
    return not provenance.is_current(row, provenance.of_study(study["setup"]["study"]))
