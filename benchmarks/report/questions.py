"""The pages of results. Each answers one question, and is left out if nothing speaks to it."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import results
from ..methods import base_name
from . import claims, plots, tables
from .summary import STRONG, Summary

Study = dict[str, results.Result]

NETWORKS = ("mnist-cnn", "cifar10-resnet32-short", "cifar10-resnet32", "cora-gcn", "lstm")
USUAL = ("nltgcr", "sgd", "nesterov", "adam", STRONG)
RIVALS = {
    "NLTGCR": "nltgcr",
    "SOAP": "soap-warmup-cosine",
    "Muon": "muon-warmup-cosine",
    "Schedule-Free": "schedule-free-warmup",
}
SLOW = 10  # ms a gradient, from which a task is more than the optimizer's own time
TINY = "lstm"  # it validates on a few dozen points or fewer
TERMS = (
    "*Strong Adam* is the better of Adam with a warm-up and cosine decay, and Adam with a warm-up "
    "and a running average of its weights, each at its best rate, and with weight decay where "
    "that was tried and helped. *Loss* is the best validation loss, and *gradients* the count "
    "until strong Adam's is reached, both over strong Adam's own: under 1 is a win. *Never* means "
    f"not within the budget, and counts as {tables.MISS:g} in a mean."
)


def read_study(folder: Path) -> Study:
    return {path.stem: results.read(path) for path in sorted(folder.glob("*.json"))}


def study_tables(study: Study) -> Iterator[str]:
    for name, result in study.items():
        yield from (f"### {name}", tables.study_table(result))


class Findings:
    """All the results of one budget. Plots go into `pictures`, if there is such a folder."""

    def __init__(self, out: Path, budget: str, pictures: Path | None) -> None:
        folders = sorted({path.parent for path in out.glob(f"*/{budget}/*/*.json")})
        self.cases = [summary for summary in map(Summary, folders) if summary.lines]
        folders = sorted({path.parent for path in out.glob(f"*/{budget}/*.json")})
        self.studies = {folder.parent.name: read_study(folder) for folder in folders}
        self.tables = {f"{n}/{k}": t for n, study in self.studies.items() for k, t in study.items()}
        self.verdicts = claims.verdicts(claims.Evidence(self.cases, self.tables))
        self.pictures = pictures

    def picture(self, name: str, plot: Callable[..., None], *arguments: Any) -> str:
        if self.pictures:
            plot(*arguments, self.pictures / f"{name}.png")
        return f"![{name}]({name}.png)"

    def machines(self) -> str:
        files = [line.result for case in self.cases for line in case.lines.values()]
        found = {
            f"{e['hardware']} ({file['setup']['device']}, threads: {e['threads']}), "
            f"torch {e['versions']['torch']}"
            for file in (*files, *self.tables.values())
            for e in (run["environment"] for run in file["runs"])
        }
        return "; ".join(sorted(found))

    def tally(self) -> str:
        counts = Counter(verdict for _, verdict, _ in self.verdicts)
        return f"The paper's claims: {', '.join(f'{counts[v]} {v}' for v in claims.VERDICTS)}."

    def pace(self, case: Summary, label: str) -> float:
        """Milliseconds a gradient, the optimizer's step included; NaN if it was not timed."""
        runs = self.tables.get("pace/ms-a-gradient", {"runs": []})["runs"]
        columns: dict[str, float] = next((r["columns"] for r in runs if r["name"] == case.name), {})
        return columns.get(base_name(case.line(label).name), math.nan)

    def seconds(self, case: Summary) -> float:
        return case.versus("nltgcr")[1] * (self.pace(case, "nltgcr") / self.pace(case, STRONG))


def networks(f: Findings) -> Iterator[str]:
    cases = [case for name in NETWORKS for case in f.cases if case.experiment == name]
    if cases:
        yield "NLTGCR is the untuned default in a plain loop. [Strong Adam](adam.md) is tuned."
        drawn = [case for case in cases if case.has(STRONG)] or cases
        yield f.picture("networks", plots.plot_tasks, drawn, USUAL)
    for case in cases:
        labels = (*USUAL, "adam-cosine", "paper", "paper-normalized")
        yield from (f"## {case.name}", tables.describe(case), tables.case_table(case, labels))


def adam(f: Findings) -> Iterator[str]:
    cases = tables.counted(f.cases, "nltgcr", STRONG)
    if not cases:
        return
    aside = [case.title for case in cases if tables.set_aside(case)]
    yield from (TERMS, "## In a plain loop")
    yield "*Seconds* are the gradients times [each side's time for one](cost.md), timed in turns."
    rows = {case.title: [*case.versus("nltgcr"), f.seconds(case)] for case in cases}
    yield tables.ratios(["loss", "gradients", "seconds"], rows, aside)
    if sound := [case for case in cases if case.experiment != TINY]:
        yield "## By kind of task"
        yield f"`{TINY}` is left out: on its tiny series, the time to a loss is mostly chance."
        yield by_kind(f, sound, rows)
    yield f.picture("tasks", plots.plot_tasks, cases, ("nltgcr", STRONG))
    for title, label in (("a closure", "nltgcr-closure"), ("cosine decay on top", "nltgcr-cosine")):
        if rows := {c.title: [*c.versus(label)] for c in cases if c.has(label)}:
            yield f"## With {title}"
            yield "Only these tasks ran so. Compare their rows with the first table, not the means."
            yield tables.ratios(["loss", "gradients"], rows, aside)


def by_kind(f: Findings, cases: list[Summary], rows: dict[str, list[float]]) -> str:
    kinds = {
        "all tasks": cases,
        "tasks set aside, on which nothing was chosen": list(filter(tables.set_aside, cases)),
        "minibatches, from scratch": [c for c in cases if not c.full_batch and not _fine(c)],
        "fine-tuning": [case for case in cases if _fine(case)],
        "full batches": [case for case in cases if case.full_batch],
        f"a gradient takes {SLOW} ms or more": [c for c in cases if f.pace(c, STRONG) >= SLOW],
    }
    summary = [
        [kind, f"{sum(rows[c.title][0] < 1 for c in some)} of {len(some)}"]
        + tables.means("", [rows[case.title] for case in some])[1:]
        + ["{1} {0:.2f}".format(*max((rows[case.title][0], case.name) for case in some))]
        for kind, some in kinds.items()
        if some
    ]
    header = ["tasks", "lower loss on", "loss", "gradients", "seconds", "worst loss"]
    return tables.table(header, summary)


def _fine(case: Summary) -> bool:
    return case.name.startswith("finetune")


def rivals(f: Findings) -> Iterator[str]:
    if cases := tables.counted(f.cases, STRONG, *RIVALS.values()):
        yield "## SOAP, Muon and Schedule-Free AdamW"
        yield (
            "All three are tuned, and warm up; SOAP and Muon then decay by a cosine. NLTGCR is "
            "untuned. Each figure is over [strong Adam's](adam.md)."
        )
        for column, title in enumerate(("Best loss", "Gradients to strong Adam's best loss")):
            rows = {c.title: [c.versus(name)[column] for name in RIVALS.values()] for c in cases}
            yield from (f"### {title}", tables.ratios(list(RIVALS), rows))
    if cases := tables.counted(f.cases, "lbfgs", "nltgcr"):
        yield "## L-BFGS(10), on full batches"
        yield (
            "Gradients to reach its best loss, over its own. The training loss shows how fast a "
            "fixed function falls; the validation loss also shows what each path overfits."
        )
        columns = [(x, c) for c in ("train", "validation") for x in ("nltgcr", "nltgcr:m=8")]
        rows = {
            case.title: [
                case.versus(x, "lbfgs", c)[1] if case.has(x) else math.nan for x, c in columns
            ]
            for case in cases
        }
        yield tables.ratios([f"{label}, {column} loss" for label, column in columns], rows)


def of_studies(*names: str, note: str) -> Callable[[Findings], Iterator[str]]:
    def answer(f: Findings) -> Iterator[str]:
        present = [name for name in names if name in f.studies]
        yield from [note] if present else []
        for name in present:
            study = f.studies[name]
            yield f"## {name}"
            yield from [tables.classic_summary(study)] if name == "classic" else []
            yield from study_tables(study)
            if drawable := {k: table for k, table in study.items() if table["runs"][0]["curve"]}:
                yield f.picture(name, plots.plot_study, drawable)

    return answer


def verdicts(f: Findings) -> Iterator[str]:
    yield (
        "These concern `tgcr` and `NLTGCR.paper`, not the default. Networks are compared by their "
        "best validation loss at equal gradients, with every rate tuned and the better of the "
        f'paper\'s two forms. "About", "like" and "comparable" mean within {claims.SAME} times.'
    )
    yield tables.table(["claim", "verdict", "figures"], f.verdicts)


def everything(f: Findings) -> Iterator[str]:
    for case in f.cases:
        yield from (f"## {case.name}", tables.describe(case), tables.case_table(case))
    known: Sequence[str] = (*SOLVERS, *PAPERS, *COSTS, "stress", "ablation")
    for name in (name for name in f.studies if name not in known):
        yield from (f"## {name}", *study_tables(f.studies[name]))


SOLVERS, PAPERS, COSTS = ("classic",), ("bratu", "linear", "bilinear"), ("overhead", "pace")
NOTES = {
    "cost": (
        "Time and memory outside the closure, and the operations and reads of an ordinary step. "
        "*Early on* is a step among the first 40, which cost the default more. AdamW's reads are "
        "of counters that it keeps on the host, and cost nothing. Then comes each task's time for "
        "one gradient and step. That is taken early in a run, which counts against the default."
    ),
    "stress": "A run is *dead* if it ends above 0.9 of its first loss. One seed, in a plain loop.",
    "ablation": "Best loss with one part changed, over the default's. Above 1, the part helps.",
    "solvers": (
        "Evaluations, against `hybr`, L-BFGS-B, preconditioned CG, GMRES(20), and the best of "
        "Anderson's and Broyden's methods. Ratios are geometric means over the problems that both "
        "solved. Constants were chosen on the *tuning* half."
    ),
    "paper-solvers": "To a true relative error of 1e-8 in float64. TGCR(m) is held at m pairs.",
}
QUESTIONS: dict[str, tuple[str, Callable[[Findings], Iterator[str]]]] = {
    "networks": ("How does it train the paper's four networks?", networks),
    "adam": ("Does it beat a carefully run Adam?", adam),
    "rivals": ("How does it compare with SOAP, Muon, Schedule-Free and L-BFGS?", rivals),
    "cost": ("What does a step cost?", of_studies(*COSTS, note=NOTES["cost"])),
    "stress": ("Does it diverge or die under strain?", of_studies("stress", note=NOTES["stress"])),
    "ablation": ("Which of its parts matter?", of_studies("ablation", note=NOTES["ablation"])),
    "solvers": ("Can the solvers replace SciPy's?", of_studies(*SOLVERS, note=NOTES["solvers"])),
    "paper-solvers": (
        "How do they do on the paper's problems?",
        of_studies(*PAPERS, note=NOTES["paper-solvers"]),
    ),
    "claims": ("Which of the paper's claims hold?", verdicts),
    "tasks": ("What did every optimizer do on every task?", everything),
}
