"""The pages of the studies: the step's cost, the ablation, and the solvers."""

import statistics
from collections.abc import Iterator
from typing import Any

from . import plots, tables
from .findings import Findings, Study

SOLVER_STUDIES = ("classic", "nist", "solver-speed")
PAPER_STUDIES = ("linear", "bilinear", "bratu")
MATTERS = 1.03  # an ablation's ratio of losses within this factor of 1 is a tie

COST_TERMS = (
    "`python -m benchmarks run overhead` measures the optimizer alone, on real shapes with a cheap "
    "loss. It takes turns with AdamW(foreach), fused AdamW, and the one-gradient update, "
    "`nltgcr`. Memory is in multiples of the parameters' own, and the state includes the "
    "working memory that lasts. *Early on* is a step among the "
    "first 40. *Operations* are those that an ordinary step dispatches, views included. *Passes* "
    "are the bytes that they read and write, again in multiples of the parameters. *Reads* would "
    "each wait for a GPU, except AdamW's, which are of counters on the host. *GPU's kernels* and "
    "*GPU's peak* are counted on the CPU, with a GPU's larger buckets and the pool of the CUDA "
    "graphs. The table *host* is the time that Python takes for a step with `fused=True`, on tiny "
    "tensors and with the replays left out. `run pace` measures each task's milliseconds for a "
    "gradient and a step."
)
SOLVER_TERMS = (
    "`python -m benchmarks run classic`, `run nist` and `run solver-speed` make these tables. Each "
    "answer is judged by the study's own test, and a NIST fit needs 4 certified digits. SciPy's "
    "methods are `hybr`, L-BFGS-B, preconditioned CG, GMRES, the best of Anderson's and Broyden's "
    "methods, and `least_squares`. *Matched* means tolerances as tight as the test, "
    '`x_scale="jac"`, and a window for GMRES and L-BFGS-B as large as ours. '
    "*Evaluations* are ours over those of "
    "SciPy at its defaults, as the geometric mean over the problems that both solved."
)


def study_tables(study: Study) -> Iterator[str]:
    for name, result in study.items():
        yield from (f"### {name}", tables.study_table(result))


def with_curves(study: Study) -> Study:
    return {name: table for name, table in study.items() if table["runs"][0].get("curve")}


def details(findings: Findings, *names: str) -> Iterator[str]:
    """Yield a section with all tables and plots for each of these studies that has run."""
    for name in names:
        if name not in findings.studies:
            continue
        study = findings.studies[name]
        yield from (f"## {name}", *study_tables(study))
        if with_curves(study):
            yield findings.picture(name, plots.plot_study, with_curves(study))


def cost_page(findings: Findings) -> Iterator[str]:
    """Yield the parts of the page on the optimizer's studies, and on any of the user's own."""
    if "overhead" in findings.studies or "pace" in findings.studies:
        yield COST_TERMS
    yield from details(findings, "overhead", "pace")
    if "ablation" in findings.studies:
        yield from ("## ablation", *_ablation_verdicts(findings))
        yield from study_tables(findings.studies["ablation"])
    if "combinations" in findings.studies:
        yield from ("## combinations", _count_of_failures(findings))
        yield from study_tables(findings.studies["combinations"])
    known = ("overhead", "pace", "ablation", "combinations", *SOLVER_STUDIES, *PAPER_STUDIES)
    yield from details(findings, *(name for name in findings.studies if name not in known))


def _count_of_failures(findings: Findings) -> str:
    rows = findings.rows("combinations/failures").values()
    failed, drawn = (sum(row[column] for row in rows) for column in ("failed", "combinations"))
    return (
        "`python -m benchmarks run combinations` trains random small loops for 200 steps, with "
        "NLTGCR and with AdamW at a rate of 0.01. One fails if NLTGCR's loss peaks at ten times "
        "the larger of the first loss and AdamW's peak, or ends above AdamW's by more than a "
        f"quarter of the first loss. **{failed} of {drawn:,} fail.**"
    )


def _ablation_verdicts(findings: Findings) -> Iterator[str]:
    yield (
        "`python -m benchmarks run ablation` changes one part of the default at a time. Each "
        "figure is the best loss with that change, over the default's: the validation loss on "
        "minibatches, and the training loss on a full batch."
    )
    means = {
        part: row["geometric mean"] for part, row in findings.rows("ablation/minibatch").items()
    }
    verdicts = {
        "These changes raise the loss, so the default's choice helps": [
            part for part, mean in means.items() if mean > MATTERS
        ],
        "These make no clear difference on these tasks": [
            part for part, mean in means.items() if 1 / MATTERS <= mean <= MATTERS
        ],
        "These lower the loss on these tasks": [
            part for part, mean in means.items() if mean < 1 / MATTERS
        ],
    }
    lines = [f"- {verdict}: {'; '.join(parts)}." for verdict, parts in verdicts.items() if parts]
    if lines:
        yield "\n".join(lines)


def solvers_page(findings: Findings) -> Iterator[str]:
    """Yield the parts of the page that sets the solvers beside SciPy's."""
    names = {kind: f"classic/{kind}" for kind in findings.studies.get("classic", {})}
    names["NIST fits"] = "nist/fits"
    problems = {
        kind: [row for row in findings.rows(name).values() if "false success" in row]
        for kind, name in names.items()
    }
    problems = {kind: rows for kind, rows in problems.items() if rows}
    if problems:
        problems["**all**"] = [row for rows in problems.values() for row in rows]
        yield tables.table_of_records([_tally(kind, rows) for kind, rows in problems.items()])
        yield SOLVER_TERMS
    speeds = [_speed(findings, work) for work in findings.studies.get("solver-speed", {})]
    if speeds:
        yield "Our seconds over the peer's, which is SciPy or, for equilibria, torchdeq:"
        yield tables.table(["work", "both solved", "median", "least", "most"], speeds)
    yield from details(findings, *SOLVER_STUDIES)


def _speed(findings: Findings, work: str) -> list[object]:
    rows = findings.rows(f"solver-speed/{work}").values()
    ratios = [row["ratio"] for row in rows if row["solved"] and row["peer solved"]]
    figures = [statistics.median(ratios), min(ratios), max(ratios)] if ratios else ["", "", ""]
    return [work, f"{len(ratios)} of {len(rows)}", *figures]


def _tally(kind: str, rows: list[dict[str, Any]]) -> dict[str, object]:
    def count(column: str) -> int:
        return sum(bool(row.get(column)) for row in rows)

    costs = [row["ours"] / row["SciPy"] for row in rows if row["solved"] and row["SciPy solved"]]
    return {
        "kind": kind,
        "problems": len(rows),
        "we solve": count("solved"),
        "we claim falsely": count("false success"),
        "SciPy solves, at its defaults": count("SciPy solved"),
        "SciPy solves, matched": count("matched solved"),
        "evaluations": tables.ratio(statistics.geometric_mean(costs)) if costs else "",
    }
