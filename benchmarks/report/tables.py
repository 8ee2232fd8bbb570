"""Markdown tables, aligned so that they read well in a terminal too."""

import math
import statistics
from collections.abc import Sequence

from benchmarks import results
from benchmarks.report.summary import Line, Summary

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
    return "not finite" if value is None else str(value)


def ratio(value: float) -> str:
    return f"{value:.2f}" if math.isfinite(value) else "never"


def _spread(values: Sequence[float], form: str = ".3g") -> str:
    if len(values) < 2:
        return format(values[0], form) if values else ""
    return f"{statistics.mean(values):{form}} ± {statistics.stdev(values):.2g}"


def case_table(summary: Summary) -> str:
    accuracy = any(line.test("accuracy") for line in summary.lines.values())
    header = ["optimizer", "lr", f"best {summary.setup['judged']} loss"]
    header += ["test accuracy, %" if accuracy else "test loss", "seconds"]
    units = ["gradients", "seconds"] if summary.has("adam") else []

    def row(line: Line) -> list[object]:
        failed = len(line.runs) - len(line.finished)
        note = f" ({failed} of {len(line.runs)} diverged)" if failed else ""
        scores = [100 * value for value in line.test("accuracy")]
        cells = [line.label + note, f"{line.lr:g}", _spread(line.losses.min(1).tolist())]
        cells.append(_spread(scores, ".2f") if accuracy else _spread(line.test("loss")))
        cells.append(number(float(line.values("seconds")[:, -1].mean())) if line.finished else "")
        costs = (line.cost(summary.lines["adam"].best, unit) for unit in units)
        return [*cells, *(cost if math.isfinite(cost) else "never" for cost in costs)]

    header += [f"{unit} to Adam's" for unit in units]
    return table(header, [row(line) for line in summary.lines.values()])


def study_table(result: results.Result) -> str:
    header = list(result["runs"][0]["columns"])
    return table(["", *header], [[r["name"], *r["columns"].values()] for r in result["runs"]])


def mean_ratio(ratios: Sequence[float]) -> float:
    return statistics.geometric_mean(max(r, 1e-9) if math.isfinite(r) else MISS for r in ratios)


def counted(summaries: Sequence[Summary], *labels: str) -> list[Summary]:
    chosen = [s for s in summaries if s.setup["group"] in COUNTED and s.has(*labels)]
    return sorted(chosen, key=lambda s: COUNTED.index(s.setup["group"]))


def headline(summaries: Sequence[Summary]) -> str:
    chosen = counted(summaries, "nltgcr", "adam")
    costs = [[s.ratio("nltgcr", unit) for s in chosen] for unit in ("gradients", "seconds")]
    rows: list[list[object]] = [
        [s.name + s.remark, s.lines["nltgcr"].best, s.lines["adam"].best, *map(ratio, pair)]
        for s, *pair in zip(chosen, *costs, strict=True)
    ]
    rows += [["geometric mean", "", "", *(ratio(mean_ratio(c)) for c in costs)]] if rows else []
    return table(["task", "NLTGCR's loss", "tuned Adam's", "gradients", "seconds"], rows)


def with_decay(summaries: Sequence[Summary]) -> str:
    chosen = counted(summaries, "nltgcr-cosine", "adam-cosine")
    finals = [(s.lines["nltgcr-cosine"].final, s.lines["adam-cosine"].final) for s in chosen]
    rows: list[list[object]] = [
        [s.name + s.remark, ours, adams, "yes" if ours <= adams else "no"]
        for s, (ours, adams) in zip(chosen, finals, strict=True)
    ]
    rows.append(["all", "", "", f"{sum(a <= b for a, b in finals)} of {len(finals)}"])
    return table(["task", "NLTGCR's final loss", "tuned Adam's", "no worse"], rows)


def ratios(
    summaries: Sequence[Summary], labels: Sequence[str], units: Sequence[str], baseline: str
) -> str:
    """Each optimizer's cost of reaching the baseline's best loss, on the tasks that have all."""
    chosen = counted(summaries, baseline, *labels)
    costs = [[[s.ratio(label, u, baseline) for s in chosen] for u in units] for label in labels]
    rows = [
        [s.name + s.remark, *(" / ".join(ratio(unit[i]) for unit in cost) for cost in costs)]
        for i, s in enumerate(chosen)
    ]
    if chosen:
        means = (" / ".join(ratio(mean_ratio(unit)) for unit in cost) for cost in costs)
        rows.append(["geometric mean", *means])
    return table(["task", *labels], rows)
