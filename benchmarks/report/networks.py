"""The one table and the one figure of the paper's four networks."""

import statistics
from collections.abc import Iterator, Sequence
from functools import partial

from .. import config
from ..methods import WINDOW
from . import figure, forecasts, tables
from .findings import Findings
from .names import FURTHER_RIVALS, HEADLINE, ONE_GRADIENT, RIVALS, UPDATES, WINDOW_UPDATE
from .summary import STALE, Line, Summary

TITLES = {
    "mnist-cnn": "CNN, MNIST",
    "cifar10-resnet32": "ResNet32, CIFAR-10",
    "cifar10-resnet8": "ResNet8, part of CIFAR-10",
    "lstm airline": "LSTM, airline",
    "lstm airline-changes": "LSTM, airline's changes",
    "lstm shampoo": "LSTM, shampoo",
    "cora-gcn": "GCN, Cora",
    "mnist-mlp": "MLP, MNIST",
}
HALF = f"{WINDOW_UPDATE}, half the epochs"
FULL_BATCH = "‡"
KEY = (
    "Each cell is the test result at the weights with the best validation loss, ± the seeds' "
    "standard deviation."
)
FULL_BATCH_KEY = (
    f"{FULL_BATCH} Every step sees the same data, so NLTGCR took its full-batch update, at one "
    "gradient a step."
)
TUNED_KEY = "Each rival has the rate and the schedule with its best validation loss."
KNOWN_RATES_KEY = (
    "Each rival has the schedule with its best validation loss. Rates that these runs did not tune "
    "are the config's known ones, which may not suit another length."
)
VERDICT_KEY = (
    "This sets each update beside the best test result of these rivals. A difference within the "
    "standard deviation of either is a tie. Half the epochs are the first half of the same runs, "
    "which costs the window update as many gradients as Adam's whole run."
)
CHOICES = {  # how each ends the name of an optimizer
    "no schedule, the average": "",
    "the rivals' schedule, the average": "-cosine",
    "no schedule, the trained weights": ":average=false",
    "the rivals' schedule, the trained weights": "-cosine:average=false",
}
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


def headline(summaries: Sequence[Summary]) -> Iterator[str]:
    """Yield the table of test results, and that of verdicts, each with its caption."""
    yield from (overview(summaries), overview_key(summaries))
    yield from (VERDICT_KEY, verdicts(summaries))


def overview(summaries: Sequence[Summary], families: Sequence[str] = HEADLINE) -> str:
    """Return the table with a row for each family of optimizers and a column for each network."""
    header = ["", *(f"{title_of(summary)}: {_measure(summary)}" for summary in summaries)]
    rows = [[row, *(_cell(summary, row) for summary in summaries)] for row in _rows(families)]
    rows = [row for row in rows if any(row[1:])]
    naive = [tables.naive_error(summary) for summary in summaries]
    if any(naive):
        rows.append(["repeat the last value", *(tables.number(error or "") for error in naive)])
    rows.append(["length", *map(tables.length, summaries)])
    return tables.table(header, rows)


def _rows(families: Sequence[str]) -> list[str]:
    """Return the families, with the row of half the epochs after the window update's own."""
    return [row for each in families for row in ([each, HALF] if each == WINDOW_UPDATE else [each])]


def _line(summary: Summary, row: str) -> Line | None:
    family = WINDOW_UPDATE if row == HALF else row
    return summary.line(family) if summary.has(family) else None


def overview_key(summaries: Sequence[Summary]) -> str:
    """Return the overview's caption, which says how the rivals got their rates."""
    lines = [line for summary in summaries for line in summary.lines.values()]
    parts = [KEY, KNOWN_RATES_KEY if any(line.choice == "known" for line in lines) else TUNED_KEY]
    if any("full-batch" in line.updates for line in lines):
        parts.append(FULL_BATCH_KEY)
    return " ".join(parts)


def _measure(summary: Summary) -> str:
    line = next(iter(summary.lines.values()))
    if line.test("accuracy"):
        return "accuracy"
    return "RMS error" if line.test("rmse") else "loss"


def _cell(summary: Summary, row: str) -> str:
    line = _line(summary, row)
    if line is None:
        return ""
    if not line.finished:
        return "diverged"
    scores = _scores(summary, row)
    if not scores:
        return ""
    if line.test("accuracy"):
        parts = [f"{tables.with_deviation([100 * score for score in scores], '.2f')}%"]
    else:
        parts = [tables.with_deviation([-score for score in scores], ".3g")]
    if len(line.finished) < len(line.runs):
        parts.append(f"({len(line.runs) - len(line.finished)} diverged)")
    parts += [FULL_BATCH] * ("full-batch" in line.updates) + [STALE] * line.is_stale
    return " ".join(parts)


def verdicts(summaries: Sequence[Summary], rivals: Sequence[str] = RIVALS) -> str:
    """Return the table that sets each update's test result beside the best of any rival."""
    rows = [[row, *(_verdict(each, row, rivals) for each in summaries)] for row in _rows(UPDATES)]
    return tables.table(["", *map(title_of, summaries)], [row for row in rows if any(row[1:])])


def _verdict(summary: Summary, row: str, rivals: Sequence[str]) -> str:
    scores = {rival: _scores(summary, rival) for rival in rivals if _scores(summary, rival)}
    ours = _scores(summary, row)
    if not scores or not ours:
        return ""
    rival = max(scores, key=lambda family: statistics.mean(scores[family]))
    theirs = scores[rival]
    lead = statistics.mean(ours) - statistics.mean(theirs)
    has_spread = min(len(ours), len(theirs)) > 1
    spread = max(statistics.stdev(ours), statistics.stdev(theirs)) if has_spread else 0
    if abs(lead) <= spread:
        text = f"ties with {rival}"
    else:
        text = f"{'ahead of' if lead > 0 else 'behind'} {rival}"
    return text if has_spread else f"{text}, on one seed"


def _scores(summary: Summary, row: str) -> list[float]:
    """Return each seed's test result, with the sign that makes higher better."""
    line = _line(summary, row)
    if line is None:
        return []
    test = partial(line.test, at_half=row == HALF)
    return test("accuracy") or [-error for error in test("rmse") or test("loss")]


def _choices(summary: Summary) -> str:
    """Return the table of each update with and without a schedule, and the average."""
    rows = [
        [choice, *(_cell(summary, name + ending) for name in (WINDOW, "nltgcr"))]
        for choice, ending in CHOICES.items()
    ]
    return tables.table(["", WINDOW_UPDATE, ONE_GRADIENT], rows)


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
    yield from headline(main)
    yield findings.picture("networks", figure.plot, main, [title_of(x) for x in main])
    yield "`report` also writes this figure as a PDF, and `run` writes one for each network."
    with_further = [case for case in main if any(map(case.has, FURTHER_RIVALS))]
    if with_further:
        yield "## Further rivals"
        yield overview(with_further, (*UPDATES, *FURTHER_RIVALS))
        yield verdicts(with_further, FURTHER_RIVALS)
    for case in main:
        if all(WINDOW + ending in case.lines for ending in CHOICES.values()):
            yield from (f"## A schedule, or the trained weights: {title_of(case)}", _choices(case))
    yield "## Cost"
    yield from (COST_KEY, _costs(main))
    if any(line.pace for case in cases for line in case.lines.values()):
        yield "Seconds are gradients times [each optimizer's time for one](cost.md#pace)."
    yield "Below, *final* is the validation loss at the end of the run, and ± is over the seeds."
    for case in cases:
        yield from (f"## {title_of(case)}", tables.describe(case), tables.case_table(case))
    panels = {title_of(case): forecasts.of_case(case, (*UPDATES, "Adam")) for case in cases}
    panels = {title: found for title, found in panels.items() if found}
    if panels:
        yield "## Forecasts"
        yield findings.picture("forecasts", forecasts.plot, panels, forecasts.MEDIAN_SEED)
