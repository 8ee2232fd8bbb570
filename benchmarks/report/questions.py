"""The pages of results. Each answers one question, and is left out if nothing speaks to it."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

from . import adam, claims, plots, studies, tables
from .findings import Findings
from .summary import STRONG, Summary

NETWORKS = ("mnist-cnn", "cifar10-resnet32-short", "cifar10-resnet32", "cora-gcn", "lstm")
USUAL = ("nltgcr", "sgd", "nesterov", "adam", STRONG)
RIVALS = {
    "SOAP": "soap-warmup-cosine",
    "Muon": "muon-warmup-cosine",
    "Prodigy": "prodigy-cosine",
    "Schedule-Free": "schedule-free-warmup",
}


def networks(f: Findings) -> Iterator[str]:
    if cases := [case for case in f.named(*NETWORKS) if case.has("nltgcr")]:
        wins = sum(
            c.line("nltgcr").best <= min(c.line(x).best for x in USUAL if c.has(x)) for c in cases
        )
        yield (
            f"Untuned, it has the lowest validation loss in {wins} of {len(cases)} comparisons "
            "with tuned SGD, Nesterov, Adam and [strong Adam](adam.md), where those ran."
        )
        drawn = [case for case in cases if case.has(STRONG)] or cases
        yield f.picture("networks", plots.plot_tasks, drawn, USUAL)
    for case in cases:
        labels = (*USUAL, "adam-cosine", "paper", "paper-normalized")
        yield from (f"## {case.name}", tables.describe(case), tables.case_table(case, labels))


def rivals(f: Findings) -> Iterator[str]:
    cases = adam.sound(f, "nltgcr") + [c for c in f.named("llama medium") if c.has("nltgcr")]

    def column(index: int) -> dict[str, list[float]]:
        return {
            case.marked("nltgcr", *RIVALS.values()): [
                case.versus("nltgcr", name)[index] if case.has(name) else math.nan
                for name in RIVALS.values()
            ]
            for case in cases
            if any(map(case.has, RIVALS.values()))
        }

    if losses := column(0):
        means = map(tables.mean_ratio, zip(*losses.values(), strict=True))
        pairs = zip(map(tables.ratio, means), RIVALS, strict=True)
        figures = ", ".join(f"{mean} of {name}'s" for mean, name in pairs if mean)
        yield (
            f"Its best loss is {figures}, each on the tasks where that rival ran. NLTGCR and "
            "Prodigy are untuned, and the others tuned. All rivals but Prodigy warm up, and all "
            "but Schedule-Free decay by a cosine. Under 1, NLTGCR wins."
        )
        yield from ("## Best loss, over the rival's", tables.ratios(list(RIVALS), losses))
        yield "## Gradients to the rival's best loss, over its own"
        yield tables.ratios(list(RIVALS), column(1))
    if full := tables.counted(f.cases, "lbfgs", "nltgcr"):
        yield from _lbfgs(full)


def _lbfgs(cases: list[Summary]) -> Iterator[str]:
    yield "## L-BFGS(10), on full batches"
    yield (
        "Gradients to reach its best loss, over its own. The training loss shows how fast a "
        "fixed function falls; the validation loss also shows what each path overfits."
    )
    columns = [(x, c) for c in ("train", "validation") for x in ("nltgcr", "nltgcr:m=8")]
    rows = {
        case.marked("lbfgs", "nltgcr", "nltgcr:m=8"): [
            case.versus(x, "lbfgs", c)[1] if case.has(x) else math.nan for x, c in columns
        ]
        for case in cases
    }
    yield tables.ratios([f"{label}, {column} loss" for label, column in columns], rows)


def verdicts(f: Findings) -> Iterator[str]:
    counts = Counter(verdict for _, verdict, _ in f.verdicts)
    tally = ", ".join(f"{counts[verdict]} are {verdict}" for verdict in claims.VERDICTS)
    yield (
        f"Of {counts.total()} claims, {tally}. "
        "They concern `tgcr` and `NLTGCR.paper`, not the default. Networks are compared by their "
        "best validation loss at equal gradients, with every rate tuned and the better of the "
        f'paper\'s two forms. "About", "like" and "comparable" mean within {claims.SAME} times. '
        "The runs behind them are on the pages of [tasks](tasks.md) and of the paper's problems."
    )
    yield tables.table(["claim", "verdict", "figures"], f.verdicts)


def everything(f: Findings) -> Iterator[str]:
    if f.cases:
        yield f"These are all {len(f.cases)} comparisons, with each optimizer's rate and results."
    for case in f.cases:
        yield from (f"## {case.name}", tables.describe(case), tables.case_table(case))
    for name in (name for name in f.studies if name not in studies.KNOWN):
        yield from (f"## {name}", *studies.study_tables(f.studies[name]))


QUESTIONS: dict[str, tuple[str, Callable[[Findings], Iterator[str]]]] = {
    "adam": ("Does it beat a carefully run Adam?", adam.adam),
    "recipes": ("How does it do on public recipes?", adam.recipes),
    "scaling": ("Does its lead hold with length and width?", adam.scaling),
    "fine-tuning": ("Does it fine-tune?", adam.fine_tuning),
    "schedules": ("Do a schedule and averaged weights help?", adam.schedules),
    "rivals": ("How does it compare with SOAP, Muon, Prodigy, Schedule-Free and L-BFGS?", rivals),
    "networks": ("How does it train the paper's four networks?", networks),
    "cost": ("What does a step cost?", studies.cost),
    "stress": ("Does it diverge or die under strain?", studies.stress),
    "ablation": ("Which of its parts matter?", studies.ablation),
    "solvers": ("Can the solvers replace SciPy's?", studies.solvers),
    "paper-solvers": ("How do they do on the paper's problems?", studies.paper_solvers),
    "claims": ("Which of the paper's claims hold?", verdicts),
    "tasks": ("What did every optimizer do on every task?", everything),
}
