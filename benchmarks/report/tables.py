"""Markdown tables, aligned so that they read well in a terminal too."""

import math
import statistics
from collections.abc import Sequence

from .. import results
from ..protocol import TUNING_SEED
from .summary import STRONG, Line, Summary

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
    return f"{value:.2f}" if math.isfinite(value) else "never"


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
        rate = "untuned" if line.choice == "untuned" else f"{line.lr:g}"
        cells: list[object] = [name, rate, len(line.runs), line.best if line.finished else ""]
        if baseline:
            cost = line.cost(summary.line(baseline).best)
            cells.append(f"{cost:.0f}" if math.isfinite(cost) else "never")
        scores = [100 * value for value in line.test("accuracy")]
        cells.append(_spread(scores, ".2f") if accuracy else _spread(line.test("loss")))
        times = line.values("seconds")[:, -1]
        return cells + [float(times.mean()) if len(times) else ""] * seconds

    return table(header, [row(label, summary.line(label)) for label in chosen])


def study_table(result: results.Result) -> str:
    header = list(result["runs"][0]["columns"])
    return table(["", *header], [[r["name"], *r["columns"].values()] for r in result["runs"]])


def mean_ratio(ratios: Sequence[float]) -> float:
    return statistics.geometric_mean(max(r, 1e-9) if math.isfinite(r) else MISS for r in ratios)


def counted(summaries: Sequence[Summary], *labels: str) -> list[Summary]:
    chosen = [s for s in summaries if s.setup["group"] in COUNTED and s.has(*labels)]
    return sorted(chosen, key=lambda s: COUNTED.index(s.setup["group"]))


def set_aside(summary: Summary) -> bool:
    return summary.setup["group"] == "held-out"


def means(label: str, rows: Sequence[Sequence[float]]) -> list[str]:
    """A row of each column's geometric mean. NaN stands for what was not measured."""
    columns = ([x for x in column if not math.isnan(x)] for column in zip(*rows, strict=True))
    return [f"**{label}**", *(ratio(mean_ratio(column)) if column else "" for column in columns)]


def ratios(header: Sequence[str], rows: dict[str, list[float]], aside: Sequence[str] = ()) -> str:
    """Ratios by task, with their means; the tasks set aside come last, with one of their own."""
    body, parts = [], {"tuning tasks": [name for name in rows if name not in aside]}
    parts["tasks set aside"] = [name for name in rows if name in aside]
    for title, names in parts.items():
        body += [[n, *("" if math.isnan(x) else ratio(x) for x in rows[n])] for n in names]
        if all(parts.values()):
            body.append(means(f"mean of the {title}", [rows[name] for name in names]))
    return table(["task", *header], [*body, means("geometric mean", list(rows.values()))])


def classic_summary(study: dict[str, results.Result]) -> str:
    """For each kind of problem and each half: who solved how many, at what relative cost."""
    rows: list[list[object]] = []
    for kind, result in study.items():
        columns = [run["columns"] for run in result["runs"]]
        for half in dict.fromkeys(c["half"] for c in columns if "half" in c):
            some = [c for c in columns if c["half"] == half]
            both = [c["ours"] / c["SciPy"] for c in some if c["solved"] and c["SciPy solved"]]
            counts = (
                sum(c[key] for c in some) for key in ("solved", "SciPy solved", "false success")
            )
            rows.append([kind, half, len(some), *counts, ratio(mean_ratio(both)) if both else ""])
    header = ["kind", "half", "problems", "solved", "SciPy solved", "false successes"]
    return table([*header, "evaluations over SciPy's"], rows)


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
