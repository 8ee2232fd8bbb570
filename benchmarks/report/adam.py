"""The pages that set the default against strong Adam. Each starts with its answer."""

import math
from collections.abc import Iterator, Sequence

from . import plots, tables
from .findings import Findings
from .summary import STRONG, Summary
from .tables import mean_ratio, median_ratio, ratio

BOTH = ("nltgcr", STRONG)
COLUMNS = ("gradients", "seconds", "loss")
SLOW = 10  # ms a gradient, from which a task is more than the optimizer's own time
TINY = "lstm"  # it validates on a few dozen points or fewer
SEEDS = (1, 2, 3)
LENGTHS = ("llama short", "llama medium", "llama")
WIDTHS = ("llama narrow", "llama medium", "llama wide")
TERMS = (
    "*Strong Adam* is the better of Adam with a warm-up and cosine decay, and Adam with a warm-up "
    "and a running average of its weights, each at its best rate, and with weight decay where "
    "that was tried and helped. *Gradients* and *seconds* are counted until its best validation "
    "loss is reached, and *loss* is the best validation loss. All are over strong Adam's own: "
    f"under 1 is a win. *Never* means not within the budget, and counts as {tables.MISS:g}. "
    "Seconds are gradients times [each side's time for one](cost.md)."
)
SEE_TERMS = "[The terms](adam.md) are those of the comparison with strong Adam."


def sound(f: Findings, *labels: str) -> list[Summary]:
    """The cases that means count."""
    return [case for case in tables.counted(f.cases, *labels) if case.experiment != TINY]


def fine_tunes(case: Summary) -> bool:
    return case.name.startswith("finetune")


def _needs(f: Findings, cases: Sequence[Summary]) -> str:
    gradients, seconds, _ = map(mean_ratio, zip(*map(f.against_adam, cases), strict=True))
    timed = "" if math.isnan(seconds) else f" and {ratio(seconds)} of its seconds"
    return f"needs {ratio(gradients)} of strong Adam's gradients{timed}"


def _wins(cases: Sequence[Summary]) -> str:
    return f"{sum(case.versus('nltgcr')[0] < 1 for case in cases)} of {len(cases)}"


def _by_task(f: Findings, cases: Sequence[Summary]) -> str:
    rows = []
    for case in cases:
        losses = [case.versus("nltgcr", seed=run["seed"])[0] for run in case.pair(*BOTH)[0].runs]
        spread = f"{ratio(min(losses))} to {ratio(max(losses))}" if losses else ""
        rows.append([case.marked(*BOTH), *map(ratio, f.against_adam(case)), spread, len(losses)])
    return tables.table(["task", *COLUMNS, "loss, seed by seed", "seeds"], rows)


def adam(f: Findings) -> Iterator[str]:
    if not (cases := sound(f, *BOTH)):
        return
    yield (
        f"Untuned, on {len(cases)} tasks, it {_needs(f, cases)}, as geometric means, and reaches a "
        f"lower loss on {_wins(cases)}."
    )
    yield from (TERMS, "## By kind of task", "Geometric means, with medians in brackets.")
    kinds = {
        "all tasks": cases,
        "minibatches, from scratch": [c for c in cases if not c.full_batch and not fine_tunes(c)],
        "fine-tuning": list(filter(fine_tunes, cases)),
        "full batches": [case for case in cases if case.full_batch],
        "tasks set aside": list(filter(tables.set_aside, cases)),
        f"a gradient takes {SLOW} ms or more": [
            c for c in cases if f.clock(c, STRONG, 1e3) >= SLOW
        ],
    }
    rows = [[kind, *_kind(f, some)] for kind, some in kinds.items() if some]
    yield tables.table(["tasks", *COLUMNS, "lower loss on", "worst loss"], rows)

    yield "## Seed by seed"
    yield (
        "The first row's means, with each seed judged alone. One seed's curve is rougher than "
        "the seeds' mean, so these differ from it."
    )
    seeds = {seed: zip(*(f.against_adam(c, seed) for c in cases), strict=True) for seed in SEEDS}
    rows = [[f"seed {seed}", *(ratio(mean_ratio(x)) for x in by)] for seed, by in seeds.items()]
    yield tables.table(["", *COLUMNS], rows)

    every = tables.counted(f.cases, *BOTH)
    parts = {"Tasks set aside": list(filter(tables.set_aside, every))}
    parts["The other tasks"] = [case for case in every if not tables.set_aside(case)]
    for title, some in parts.items():
        yield from (f"## {title}", _by_task(f, some)) if some else ()
    yield f"No mean counts `{TINY}`: on its tiny series, the time to a loss is mostly chance."
    yield f.picture("tasks", plots.plot_tasks, every, BOTH)


def _kind(f: Findings, cases: Sequence[Summary]) -> list[str]:
    columns = zip(*map(f.against_adam, cases), strict=True)
    cells = [f"{ratio(mean_ratio(x))} ({ratio(median_ratio(x))})" for x in columns]
    worst, name = max((case.versus("nltgcr")[0], case.name) for case in cases)
    return [*(cell.replace(" ()", "") for cell in cells), _wins(cases), f"{ratio(worst)}, {name}"]


def recipes(f: Findings) -> Iterator[str]:
    if not (cases := [c for c in f.named("nanogpt", "mnist-1d") if c.has(*BOTH)]):
        return
    losses = ", ".join(f"{ratio(case.versus('nltgcr')[0])} on {case.name}" for case in cases)
    yield f"Its best loss, over strong Adam's, is {losses}. {SEE_TERMS}"
    yield _by_task(f, cases)
    for case in cases:
        yield from (f"## {case.name}", tables.describe(case), tables.case_table(case))
        labels = [x for x in (*BOTH, "nanogpt-recipe") if case.has(x)]
        timed = [label for label in labels if not math.isnan(f.clock(case, label, 1))]
        if case.name == "nanogpt" and timed:
            yield f.picture("nanogpt", plots.plot_seconds, case, timed, f.clock)


def scaling(f: Findings) -> Iterator[str]:
    cases = {case.name: case for case in f.named("llama") if case.has(*BOTH)}
    if not cases.keys() >= {*LENGTHS, *WIDTHS}:
        return
    lengths, widths = ([cases[name] for name in names] for names in (LENGTHS, WIDTHS))
    longer, wider = (
        ", ".join(ratio(case.versus("nltgcr")[1]) for case in some) for some in (lengths, widths)
    )
    yield (
        f"A Llama needs {longer} of strong Adam's gradients at 1, 4 and 16 times the steps, and "
        f"{wider} at widths 32, 64 and 128. Adam is tuned anew for each. {SEE_TERMS}"
    )
    yield from ("## Length", _by_task(f, lengths), "## Width", _by_task(f, widths))
    yield f.picture("scaling", plots.plot_tasks, [*lengths, *widths[::2]], BOTH)


def fine_tuning(f: Findings) -> Iterator[str]:
    if cases := list(filter(fine_tunes, sound(f, *BOTH))):
        wins = _wins(cases)
        yield f"It reaches a lower loss on {wins} models, and {_needs(f, cases)}. {SEE_TERMS}"
        yield _by_task(f, cases)
    for case in cases:
        yield from (f"## {case.name}", tables.describe(case), tables.case_table(case, BOTH))


def schedules(f: Findings) -> Iterator[str]:
    variants = {"cosine decay": "nltgcr-cosine", "`eval()`": "nltgcr-averaged"}
    rows = {
        case.marked("nltgcr", *variants.values()): [
            case.versus(name, "nltgcr")[0] if case.has(name) else math.nan
            for name in variants.values()
        ]
        for case in sound(f, "nltgcr") + [c for c in f.named("llama medium") if c.has("nltgcr")]
        if any(map(case.has, variants.values()))
    }
    facts = [
        f"{ratio(mean_ratio(known))} with {title} ({ratio(min(known))} to {ratio(max(known))})"
        for index, title in enumerate(variants)
        if (known := [row[index] for row in rows.values() if not math.isnan(row[index])])
    ]
    if facts:
        yield f"The best loss, over the plain default's, is {', and '.join(facts)}."
        yield tables.ratios(list(variants), rows)
