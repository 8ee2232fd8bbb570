"""Puts tables and plots together: on the terminal after a run, or as one Markdown page."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks import BenchmarkError, results
from benchmarks.config import Experiment
from benchmarks.report import plots, tables
from benchmarks.report.claims import SAME, Evidence, claims_table
from benchmarks.report.summary import Summary

ABLATIONS = ("nltgcr", "nltgcr-no-window", "nltgcr-no-probe", "nltgcr-no-preconditioner")
MATRIX = ("nltgcr", "nltgcr-kronecker", "muon", "soap")
TUNING_FREE = ("nltgcr", "prodigy", "schedule-free")
BOTH = ("gradients", "seconds")
COLUMNS = (
    "A best loss is the mean of each seed's own best. The costs \"to Adam's\" run until the seeds' "
    "mean curve meets the lowest point of Adam's."
)


def show(experiment: Experiment, folders: Sequence[Path]) -> None:
    for folder in folders:
        plot = folder / "plot.png"
        if experiment.study:
            study = _read_study(folder)
            print(*_study_section(study), sep="\n\n")
            drawn = _plot_study(study, plot)
        else:
            summary, drawn = Summary(folder), True
            print(f"\n{summary.name}: {_describe(summary)}\n\n{tables.case_table(summary)}")
            if summary.has("adam"):
                print(f"\n{COLUMNS}")
            plots.plot_case(summary, plot)
        print(f"\nResults: {folder}" + (f"\nPlot: {plot}" if drawn else ""))


def write_page(out: Path, budget: str, page: Path | None, draw: bool = True) -> Path:
    page = page or out / "results.md"
    folders = sorted({path.parent for path in out.glob(f"*/{budget}/*/*.json")})
    cases = [summary for summary in map(Summary, folders) if summary.lines]
    folders = sorted({path.parent for path in out.glob(f"*/{budget}/*.json")})
    studies = {folder.parent.name: _read_study(folder) for folder in folders}
    if not cases and not studies:
        raise BenchmarkError(f"{out} has no results at the {budget} budget. Run an experiment.")
    flat = {f"{name}/{key}": table for name in studies for key, table in studies[name].items()}
    files = [line.result for case in cases for line in case.lines.values()] + list(flat.values())
    pictures = page.parent / "plots"

    parts = [*_introduction(files, budget), *_targets(cases)]
    if draw and (compared := tables.counted(cases, "nltgcr", "adam")):
        plots.plot_headline(compared, pictures / "headline.png")
    parts += [
        "## The paper's claims",
        "These concern `tgcr` and `NLTGCR.paper`, not the default. Networks are compared by their "
        "best loss at equal gradients, with every rate tuned and the better of the paper's two "
        f'forms. "About", "like" and "comparable" mean within a factor of {SAME}.',
        claims_table(Evidence(cases, flat)),
    ]
    parts += [f"The experiments follow, one by one. {COLUMNS}"] if cases else []
    for case in cases:
        file = f"{case.name.replace(' ', '-')}.png"
        if draw:
            plots.plot_case(case, pictures / file)
        parts += [f"## {case.name}", _describe(case), tables.case_table(case)]
        parts.append(f"![{case.name}](plots/{file})")
    for name, study in studies.items():
        parts += [f"## {name}", *_study_section(study)]
        if _plot_study(study, pictures / f"{name}.png" if draw else None):
            parts.append(f"![{name}](plots/{name}.png)")
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page


def _introduction(files: Sequence[results.Result], budget: str) -> Iterator[str]:
    machines = {
        f"{e['hardware']} ({file['setup']['device']}, threads: {e['threads']}), "
        f"torch {e['versions']['torch']}"
        for file in files
        for e in (run["environment"] for run in file["runs"])
    }
    yield "# Results"
    yield (
        f"Written by `python -m benchmarks report` from runs at the `{budget}` budget, on "
        f"{'; '.join(sorted(machines))}. docs/benchmarks.md has the protocol and the commands."
    )


def _targets(cases: Sequence[Summary]) -> Iterator[str]:
    if not tables.counted(cases, "nltgcr", "adam"):
        return
    yield "## Untuned NLTGCR against tuned Adam"
    yield (
        "A loss is the lowest point of the seeds' geometric mean: on validation data or, for full "
        "batches, on training data. Gradients and seconds are NLTGCR's cost of reaching Adam's "
        "loss, over Adam's own, so under 1 is a win. *Never* means not within the budget, and "
        f"counts as {tables.MISS:g} in a mean."
    )
    yield from (tables.headline(cases), "![Every task](plots/headline.png)")
    if tables.counted(cases, "nltgcr-cosine", "adam-cosine"):
        yield from ("## With cosine decay on both sides", tables.with_decay(cases))
    comparisons = {
        "Full batches: gradients to reach L-BFGS(10)'s loss, over its own": (
            ("nltgcr", "nltgcr:m=4"),
            BOTH[:1],
            "lbfgs",
        ),
        "Prodigy and tuned Schedule-Free: gradients / seconds, over Adam's": (
            TUNING_FREE,
            BOTH,
            "adam",
        ),
        "Ablation: gradients, over Adam's": (ABLATIONS, BOTH[:1], "adam"),
        "Matrix preconditioners: gradients / seconds, over Adam's": (MATRIX, BOTH, "adam"),
    }
    for title, (labels, units, baseline) in comparisons.items():
        if tables.counted(cases, baseline, *labels):
            yield from (f"## {title}", tables.ratios(cases, labels, units, baseline))


def _describe(summary: Summary) -> str:
    setup, lines = summary.setup, summary.lines.values()
    seeds = max(len(line.runs) for line in lines)
    text = f"{setup['data']}; {setup['gradients']:,} gradients; "
    text += "one seed" if seeds == 1 else f"mean ± deviation of {seeds} seeds"
    text += "; bfloat16 autocast." if setup["bf16"] else "."
    short = {
        line.name: run["budget"]
        for line in lines
        for run in line.result["runs"]
        if run["budget"] < setup["gradients"]
    }
    budgets = ", ".join(f"{name} {budget}" for name, budget in short.items())
    return text + (f" Rates were chosen on shorter runs (gradients: {budgets})." if short else "")


def _read_study(folder: Path) -> dict[str, results.Result]:
    return {path.stem: results.read(path) for path in sorted(folder.glob("*.json"))}


def _study_section(study: dict[str, results.Result]) -> Iterator[str]:
    for name, result in study.items():
        yield from (f"### {name}", tables.study_table(result))


def _plot_study(study: dict[str, results.Result], path: Path | None) -> bool:
    drawable = {name: result for name, result in study.items() if result["runs"][0]["curve"]}
    if drawable and path:
        plots.plot_study(drawable, path)
    return bool(drawable)
