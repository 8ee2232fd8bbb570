"""The page on every task but the four networks: untuned NLTGCR against tuned Adam."""

import math
import statistics
from collections.abc import Iterator, Sequence

from .. import config
from . import algorithm, plots, tables
from .findings import Findings
from .names import ONE_GRADIENT, TUNED, WINDOW_UPDATE
from .summary import Summary

UPDATES = {ONE_GRADIENT: "The one-gradient update", WINDOW_UPDATE: "The window update"}
TERMS = (
    "NLTGCR is untuned, and every run of a task has the same gradients. Each number is NLTGCR's "
    "divided by tuned Adam's, so lower is better. *Gradients* and *seconds* are the cost of "
    "reaching tuned Adam's best validation loss, and *never* means not within the run. Seconds "
    "are gradients times [each optimizer's time for one](cost.md). The two losses are on the "
    "validation data. `python -m benchmarks run NAME` makes a row, and `run pace` its seconds."
)


def page(findings: Findings) -> Iterator[str]:
    """Yield the parts of the page."""
    elsewhere = findings.named(*config.load(config.NETWORKS, "cpu").parts, *algorithm.EXPERIMENTS)
    cases = [case for case in findings.cases if case not in elsewhere]
    compared = [
        case for case in cases if case.counts and case.has(TUNED) and any(map(case.has, UPDATES))
    ]
    if compared:
        yield TERMS
        for update in UPDATES:
            yield from _comparison(update, [case for case in compared if case.has(update)])
        yield findings.picture("tasks", plots.plot_tasks, compared, (*UPDATES, TUNED))
    for case in cases:
        # Runs of different sittings do not compare in seconds, which `pace` measures in turns.
        table = tables.case_table(case, seconds=False)
        yield from (f"## {case.name}", tables.describe(case), table)


def _comparison(update: str, cases: Sequence[Summary]) -> Iterator[str]:
    if not cases:
        return
    ratios = [case.versus(update) for case in cases]
    columns = {
        "gradients": [ratio.gradients for ratio in ratios],
        "seconds": [ratio.seconds for ratio in ratios],
        "best loss": [ratio.best_loss for ratio in ratios],
        "final loss": [ratio.final_loss for ratio in ratios],
    }
    reached = sum(math.isfinite(value) for value in columns["gradients"])
    sooner = {name: sum(value < 1 for value in values) for name, values in columns.items()}
    text = (
        f"{UPDATES[update]} reaches tuned Adam's best validation loss on {reached} of {len(cases)} "
        f"tasks. It needs fewer gradients on {sooner['gradients']}"
    )
    is_timed = not any(math.isnan(value) for value in columns["seconds"])
    yield f"{text}, and fewer seconds on {sooner['seconds']}." if is_timed else f"{text}."

    # A miss is infinite, so in a median it counts as worse than any slow run.
    medians = {name: tables.ratio(_median(values)) for name, values in columns.items()}
    rows: list[dict[str, object]] = [{"task": "**median**", **medians}]
    for place, case in enumerate(cases):
        cells = {name: tables.ratio(values[place]) for name, values in columns.items()}
        rows.append({"task": case.marked(update, TUNED), **cells, "seeds": ratios[place].seeds})
    yield tables.table_of_records(rows)


def _median(values: Sequence[float]) -> float:
    """Return the median, or NaN if a value is missing: the rest might be only the wins."""
    if any(math.isnan(value) for value in values):
        return math.nan
    return statistics.median(values)
