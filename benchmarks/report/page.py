"""Puts tables and plots together: on the terminal after a run, or as Markdown pages."""

from collections.abc import Sequence
from pathlib import Path

from .. import BenchmarkError
from ..config import Experiment
from . import plots, tables
from .findings import Findings, read_study
from .questions import QUESTIONS
from .studies import study_tables
from .summary import STALE, STRONG, Summary

KEY = """best validation loss: the lowest point of the seeds' mean curve. Lower is better.
gradients to ...'s: how many it took to reach that rival's best loss. Fewer is better.
lr: chosen on validation data, on a seed of its own. Test results are mean ± deviation."""

MARK = f"{STALE} Stale: other code than today's made some of its runs. `run` makes them again."


def show(experiment: Experiment, folders: Sequence[Path]) -> None:
    for folder in folders:
        plot = folder / "plot.png"
        if experiment.study:
            study = read_study(folder)
            print(*study_tables(study), sep="\n\n")
            drawable = {name: table for name, table in study.items() if table["runs"][0]["curve"]}
            if drawn := bool(drawable):
                plots.plot_study(drawable, plot)
        else:
            summary, drawn = Summary(folder), True
            print(f"\n{summary.name}: {tables.describe(summary)}\n")
            print(f"{tables.case_table(summary, seconds=True)}\n\n{KEY}")
            if summary.has(STRONG):
                rival = summary.line(STRONG).name
                print(f"{STRONG}: Adam with a warm-up, and decay or averaging; here {rival}.")
            plots.plot_case(summary, plot)
        print(f"\nResults: {folder}" + (f"\nPlot: {plot}" if drawn else ""))


def write_page(out: Path, budget: str, page: Path | None, draw: bool = True) -> Path:
    """The index, and in a folder of its name one page for each question that has results."""
    page = page or out / "results.md"
    pages = page.with_suffix("") if page.suffix else page.with_name(f"{page.name}-pages")
    findings = Findings(out, budget, pages if draw else None)
    if not findings.cases and not findings.studies:
        raise BenchmarkError(f"{out} has no results at the {budget} budget. Run an experiment.")
    pages.mkdir(parents=True, exist_ok=True)
    links = []
    for name, (question, answer) in QUESTIONS.items():
        if parts := list(answer(findings)):
            stale = any(STALE in part for part in parts)
            _write(pages / f"{name}.md", [f"# {question}", *parts, *[MARK] * stale])
            links.append(f"- [{question}]({pages.name}/{name}.md)")
    method = (
        f"Written by the `report` command from runs at the `{budget}` budget, on "
        f"{findings.machines()}. docs/benchmarks.md has the protocol, its limits and the commands."
    )
    notes = [f"Stale runs, marked {STALE}, remain in: {names}." for names in findings.stale()]
    _write(page, ["# Results", "\n".join(links), method, *notes])
    return page


def _write(path: Path, parts: Sequence[str]) -> None:
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
