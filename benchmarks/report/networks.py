"""The one table and the one figure of the paper's four networks."""

from collections.abc import Iterator, Sequence

from .. import config
from . import forecasts, plots, tables
from .findings import Findings
from .summary import FAMILIES, ONE_GRADIENT, STALE, TUNED, WINDOW_UPDATE, Line, Summary

TITLES = {
    "mnist-cnn": "CNN, MNIST",
    "cifar10-resnet32": "ResNet32, CIFAR-10",
    "cifar10-resnet8": "ResNet8, CIFAR-10",
    "lstm airline": "LSTM, airline",
    "cora-gcn": "GCN, Cora",
}
RIVALS = ("SGD", "Nesterov", "Adam", TUNED)
KEY = (
    "Each cell is the test result at the weights with the best validation loss, ± the seeds' "
    "standard deviation. *Tuned Adam* is the better of Adam with a warm-up and cosine decay, and "
    "Adam with a warm-up and averaged weights."
)
COST_KEY = (
    "The *best rival* is whichever of SGD, Nesterov and Adam has the lowest validation loss. This "
    "is what each optimizer needs to reach that rival's final validation loss:"
)


def title_of(summary: Summary) -> str:
    title = TITLES.get(summary.name, summary.name)
    return f"{title} (JPEG copy)" if "JPEG copy" in summary.setup["data"] else title


def main_cases(summaries: Sequence[Summary]) -> list[Summary]:
    """Return the cases that stand for their networks."""
    return [summary for summary in summaries if summary.counts and summary.lines]


def overview(summaries: Sequence[Summary]) -> str:
    """Return the table with a row for each family of optimizers and a column for each network."""
    header = ["", *(f"{title_of(summary)}: {_measure(summary)}" for summary in summaries)]
    rows = [
        [family, *(_cell(summary, family) for summary in summaries)]
        for family in FAMILIES
        if any(family in summary.headline_families() for summary in summaries)
    ]
    naive = [tables.naive_error(summary) for summary in summaries]
    if any(naive):
        rows.append(["repeat the last value", *(tables.number(error or "") for error in naive)])
    rows.append(["length", *(_length(summary) for summary in summaries)])
    return tables.table(header, rows)


def _measure(summary: Summary) -> str:
    line = next(iter(summary.lines.values()))
    if line.test("accuracy"):
        return "accuracy"
    return "RMS error" if line.test("rmse") else "loss"


def _cell(summary: Summary, family: str) -> str:
    if not summary.has(family):
        return ""
    line = summary.line(family)
    if not line.finished:
        return "diverged"
    text = _test_result(line)
    return f"{text} {STALE}" if line.is_stale else text


def _test_result(line: Line) -> str:
    if line.test("accuracy"):
        percentages = [100 * value for value in line.test("accuracy")]
        return f"{tables.with_deviation(percentages, '.2f')}%"
    return tables.with_deviation(line.test("rmse") or line.test("loss"), ".3g")


def _length(summary: Summary) -> str:
    budget = summary.setup["gradients"]
    length = f"{budget:,} gradients"
    if summary.setup.get("unit") == "steps":
        length = f"{tables.cost(budget / summary.setup['steps_per_epoch'])} epochs"
    seeds = min(len(line.runs) for line in summary.lines.values())
    return f"{length}, {seeds} seed{'' if seeds == 1 else 's'}"


def _costs(summaries: Sequence[Summary]) -> str:
    """Return the table of what each of NLTGCR's updates, and the best rival, needs."""
    rows = []
    for summary in summaries:
        rivals = [family for family in summary.headline_families() if family in RIVALS]
        if not rivals:
            continue
        best = min(rivals, key=lambda family: summary.line(family).best)
        for family in filter(summary.has, (WINDOW_UPDATE, ONE_GRADIENT, best)):
            line = summary.line(family)
            steps, gradients, seconds = (
                line.cost(summary.line(best).final, unit)
                for unit in ("steps", "gradients", "seconds")
            )
            epochs = steps / summary.setup.get("steps_per_epoch", 1)
            name = f"{family} {STALE}" if line.is_stale else family
            costs = [tables.cost(cost) for cost in (epochs, gradients, seconds)]
            rows.append([title_of(summary), name, *costs])
    return tables.table(["network", "optimizer", "epochs", "gradients", "seconds"], rows)


def page(findings: Findings) -> Iterator[str]:
    """Yield the parts of the page on the four networks."""
    cases = findings.named(*config.load(config.NETWORKS, "cpu").parts)
    main = main_cases(cases)
    if not main:
        return
    yield f"`python -m benchmarks run networks --budget {findings.budget}` makes these tables."
    yield overview(main)
    yield KEY
    yield findings.picture("networks", plots.plot_together, main, [title_of(x) for x in main])
    yield from (COST_KEY, _costs(main))
    yield (
        "The window update and the paper's method spend two gradients on each step, so with equal "
        "gradients they end after half the epochs. "
        "Below, *final* is the validation loss at the end of the run, and ± is over the seeds."
    )
    for case in cases:
        yield from (f"## {title_of(case)}", tables.describe(case), tables.case_table(case))
    panels = {case.name: forecasts.of_case(case, (ONE_GRADIENT, TUNED)) for case in cases}
    panels = {title: found for title, found in panels.items() if found}
    if panels:
        yield "## Forecasts"
        yield findings.picture("forecasts", forecasts.plot, panels, forecasts.MEDIAN_SEED)
