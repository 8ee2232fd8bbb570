"""The one table and the one figure of the paper's four networks."""

import statistics
from collections.abc import Iterator, Sequence

from .. import config
from . import forecasts, plots, tables
from .findings import Findings
from .summary import FAMILIES, ONE_GRADIENT, RIVALS, STALE, WINDOW_UPDATE, Line, Summary

TITLES = {
    "mnist-cnn": "CNN, MNIST",
    "cifar10-resnet32": "ResNet32, CIFAR-10",
    "cifar10-resnet8": "ResNet8, part of CIFAR-10",
    "lstm airline": "LSTM, airline",
    "cora-gcn": "GCN, Cora",
    "mnist-mlp": "MLP, MNIST",
}
KEY = (
    "Each cell is the test result at the weights with the best validation loss, ± the seeds' "
    "standard deviation."
)
TUNED_KEY = "Each rival has the rate and the schedule with its best validation loss."
KNOWN_RATES_KEY = (
    "Each rival has the schedule with its best validation loss. Rates that these runs did not tune "
    "are the config's known ones, which may not suit another length."
)
VERDICT_KEY = (
    "This sets each update beside the best test result of SGD, Nesterov and Adam. A difference "
    "within the standard deviation of either is a tie."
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
        if any(family in summary.families() for summary in summaries)
    ]
    naive = [tables.naive_error(summary) for summary in summaries]
    if any(naive):
        rows.append(["repeat the last value", *(tables.number(error or "") for error in naive)])
    rows.append(["length", *map(tables.length, summaries)])
    return tables.table(header, rows)


def overview_key(summaries: Sequence[Summary]) -> str:
    """Return the overview's caption, which says how the rivals got their rates."""
    choices = {line.choice for summary in summaries for line in summary.lines.values()}
    return f"{KEY} {KNOWN_RATES_KEY if 'known' in choices else TUNED_KEY}"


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


def verdicts(summaries: Sequence[Summary]) -> str:
    """Return the table that sets each update's test result beside the best of any rival."""
    rows = [
        [update, *(_verdict(summary, update) for summary in summaries)]
        for update in (WINDOW_UPDATE, ONE_GRADIENT)
        if any(summary.has(update) for summary in summaries)
    ]
    return tables.table(["", *map(title_of, summaries)], rows)


def _verdict(summary: Summary, update: str) -> str:
    scores = {family: _scores(summary.line(family)) for family in summary.families()}
    rivals = [family for family in RIVALS if scores.get(family)]
    if not rivals or not scores.get(update):
        return ""
    rival = max(rivals, key=lambda family: statistics.mean(scores[family]))
    ours, theirs = scores[update], scores[rival]
    lead = statistics.mean(ours) - statistics.mean(theirs)
    has_spread = min(len(ours), len(theirs)) > 1
    spread = max(statistics.stdev(ours), statistics.stdev(theirs)) if has_spread else 0
    if abs(lead) <= spread:
        text = f"ties with {rival}"
    else:
        text = f"{'ahead of' if lead > 0 else 'behind'} {rival}"
    return text if has_spread else f"{text}, on one seed"


def _scores(line: Line) -> list[float]:
    """Return each seed's test result, with the sign that makes higher better."""
    return line.test("accuracy") or [-error for error in line.test("rmse") or line.test("loss")]


def _costs(summaries: Sequence[Summary]) -> str:
    """Return the table of what each of NLTGCR's updates, and the best rival, needs."""
    rows = []
    for summary in summaries:
        rivals = [family for family in summary.families() if family in RIVALS]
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
    yield overview_key(main)
    yield from (VERDICT_KEY, verdicts(main))
    yield findings.picture("networks", plots.plot_together, main, [title_of(x) for x in main])
    yield from (COST_KEY, _costs(main))
    yield "The window update and the paper's method spend two gradients on each step."
    if any(line.pace for case in cases for line in case.lines.values()):
        yield "Seconds are gradients times [each optimizer's time for one](cost.md#pace)."
    yield "Below, *final* is the validation loss at the end of the run, and ± is over the seeds."
    for case in cases:
        yield from (f"## {title_of(case)}", tables.describe(case), tables.case_table(case))
    panels = {
        case.name: forecasts.of_case(case, (WINDOW_UPDATE, ONE_GRADIENT, "Adam")) for case in cases
    }
    panels = {title: found for title, found in panels.items() if found}
    if panels:
        yield "## Forecasts"
        yield findings.picture("forecasts", forecasts.plot, panels, forecasts.MEDIAN_SEED)
