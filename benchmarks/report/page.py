"""Puts tables and plots together: on the terminal after a run, or as Markdown pages."""

from collections.abc import Sequence
from pathlib import Path

from .. import BenchmarkError, files
from . import algorithm, claims, figure, forecasts, networks, plots, study_pages, tables, tasks
from .findings import Findings, read_study
from .names import TUNED
from .summary import STALE, Summary

KEY = """best validation loss, final: the lowest and the last point of the seeds' mean curve.
test: at the weights with the best validation loss, as mean ± deviation over the seeds."""

STALE_NOTE = f"{STALE} Stale: another version made some of its runs. `run` makes them again."

PAGES = {  # by file name: the title, and what yields the parts
    "networks": ("The paper's four networks", networks.page),
    "algorithm": ("m, momentum, Jv and the departures from the paper", algorithm.page),
    "tasks": ("Other tasks", tasks.page),
    "cost": ("The cost of a step, and which parts matter", study_pages.cost_page),
    "solvers": ("The solvers beside SciPy's", study_pages.solvers_page),
    "claims": ("The paper's claims", claims.page),
}


def show_case(folder: Path) -> None:
    """Print a case's table, and save its plots beside its results."""
    summary = Summary(folder)
    print(f"\n{summary.name}: {tables.describe(summary)}\n")
    print(f"{tables.case_table(summary)}\n\n{KEY}")
    if summary.has(TUNED):
        print(f"{TUNED}: with a warm-up, and decay or averaging; here {summary.line(TUNED).name}.")
    plots.plot_case(summary, folder / "plot.png")
    print(f"\nResults: {folder}\nPlot: {folder / 'plot.png'}")
    _save_figure([summary], folder)
    predictions = forecasts.of_case(summary)
    if predictions:
        forecasts.save(predictions, summary.setup["data"], folder, forecasts.MEDIAN_SEED)


def show_together(case_folders: Sequence[Path], folder: Path) -> None:
    """Print one table for several cases, and save it in `folder` with one figure."""
    summaries = networks.main_cases([Summary(case_folder) for case_folder in case_folders])
    if not summaries:
        return
    text = "\n\n".join(networks.headline(summaries))
    _write(folder / "table.md", [text])
    print(f"\n{text}\n\nTable: {folder / 'table.md'}")
    _save_figure(summaries, folder)


def _save_figure(summaries: Sequence[Summary], folder: Path) -> None:
    figure.plot(summaries, list(map(networks.title_of, summaries)), folder / "figure.png")
    print(f"Figure for a paper: {folder / 'figure.pdf'} and figure.png")


def show_study(folder: Path) -> None:
    """Print a study's tables, and plot those that have curves."""
    study = read_study(folder)
    print(*study_pages.study_tables(study), sep="\n\n")
    print(f"\nResults: {folder}")
    if study_pages.with_curves(study):
        plots.plot_study(study_pages.with_curves(study), folder / "plot.png")
        print(f"Plot: {folder / 'plot.png'}")


def write_page(out: Path, budget: str | None, page: Path | None, draw: bool = True) -> Path:
    """Write the index, and in a folder of its name each page that has results. Return the index.

    Args:
        budget: By default the first of `cpu`, `paper` and `quick` that has results.
    """
    budgets = [each for each in ("cpu", "paper", "quick") if any(out.glob(f"*/{each}/**/*.json"))]
    budget = budget or next(iter(budgets), "cpu")
    page = page or out / "results.md"
    folder = page.with_suffix("") if page.suffix else page.with_name(f"{page.name}-pages")
    findings = Findings(out, budget, folder if draw else None)
    if not findings.cases and not findings.studies:
        others = [each for each in budgets if each != budget]
        remedy = f"Pass --budget {others[0]}." if others else "Run an experiment."
        raise BenchmarkError(f"{out} has no results at the {budget} budget. {remedy}")

    links = []
    for name, (title, make_parts) in PAGES.items():
        parts = list(make_parts(findings))
        if any(STALE in part for part in parts):
            parts.append(STALE_NOTE)
        if parts:
            _write(folder / f"{name}.md", [f"# {title}", *parts])
            links.append(f"- [{title}]({folder.name}/{name}.md)")
    method = (
        f"The `report` command wrote these pages from runs at the `{budget}` budget, on "
        f"{findings.machines()}. docs/benchmarks.md has the protocol, its limits and the commands."
    )
    _write(page, ["# Results", "\n".join(links), method])
    return page


def _write(path: Path, parts: Sequence[str]) -> None:
    files.write_whole(path, ("\n\n".join(parts) + "\n").encode())
