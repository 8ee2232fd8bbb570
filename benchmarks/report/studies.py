"""The pages of the studies: cost, strain, ablations and solvers. Each starts with its answer."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from . import plots, tables
from .findings import Findings, Study
from .tables import mean_ratio, ratio

SOLVERS, PAPERS = ("classic", "nist", "solver-speed"), ("bratu", "linear", "bilinear")
COSTS = ("overhead", "pace")
KNOWN = (*SOLVERS, *PAPERS, *COSTS, "stress", "ablation")


def study_tables(study: Study) -> Iterator[str]:
    for name, result in study.items():
        yield from (f"### {name}", tables.study_table(result))


def _details(f: Findings, *names: str) -> Iterator[str]:
    for name in (name for name in names if name in f.studies):
        yield from (f"## {name}", *study_tables(study := f.studies[name]))
        if drawable := {k: table for k, table in study.items() if table["runs"][0]["curve"]}:
            yield f.picture(name, plots.plot_study, drawable)


def _all_rows(f: Findings, *names: str) -> list[dict[str, Any]]:
    studies = (f.studies.get(name, {}) for name in names)
    return [run["columns"] for study in studies for t in study.values() for run in t["runs"]]


def cost(f: Findings) -> Iterator[str]:
    if row := f.rows("overhead/transformer").get("nltgcr"):
        state, peak, time = (
            row[k] for k in ("state, in models", "peak, in models", "over AdamW's")
        )
        yield (
            f"On a transformer of width 256 it keeps {state} model sizes, peaks at {peak}, and its "
            f"step takes {time:.1f} times as long as that of AdamW(foreach)."
        )
    if any(name in f.studies for name in COSTS):
        yield (
            "`overhead` has time and memory outside the closure, on real shapes with a cheap loss. "
            "*Early on* is a step among the first 40. *Operations* and *reads* are those of an "
            "ordinary step, and the mean is over 20. *Passes* are the bytes that a step's "
            "operations read and write, in model sizes. On a CPU, Muon's products are kept in "
            "float32. AdamW's reads are of counters that it keeps "
            "on the host, and cost nothing. `pace` has each task's time for one gradient and step."
        )
    yield from _details(f, *COSTS)


def stress(f: Findings) -> Iterator[str]:
    if counts := Counter(row["status"] for row in _all_rows(f, "stress")):
        yield (
            f"Of {counts.total()} runs, {counts['diverged']} diverged and {counts['dead']} died. A "
            "run is *dead* if it ends above 0.9 of its first loss. Each has one seed."
        )
    yield from _details(f, "stress")


def ablation(f: Findings) -> Iterator[str]:
    means = {part: row["geometric mean"] for part, row in f.rows("ablation/minibatch").items()}
    if means:
        worst = sorted(means, key=means.__getitem__, reverse=True)[:3]
        named = "; ".join(f"{part}, {ratio(means[part])}" for part in worst)
        yield f"On minibatches, these changes cost the most: {named}."
    if "ablation" in f.studies:
        yield "Each figure is the best loss with one part changed, over the default's."
    yield from _details(f, "ablation")


def solvers(f: Findings) -> Iterator[str]:
    if judged := [row for row in _all_rows(f, "classic", "nist") if "false success" in row]:
        ours, theirs, false = _counts(judged, "solved", "SciPy solved", "false success")
        yield (
            f"Of {len(judged)} problems they solve {ours}, and SciPy {theirs}; they claim {false} "
            "falsely. The rivals are `hybr`, L-BFGS-B, preconditioned CG, GMRES(20), the best of "
            "Anderson's and Broyden's methods, and `least_squares`. Ratios are geometric means "
            'over the problems that both solved. *nltgcr* is `method="nltgcr"` alone. Constants '
            "were chosen on the *tuning* half. A NIST fit is solved with 4 certified digits."
        )
        yield _evaluations(f)
    if speeds := f.studies.get("solver-speed"):
        rows = []
        for name in speeds:
            every = f.rows(f"solver-speed/{name}").values()
            both = [row["ratio"] for row in every if row["solved"] and row["peer solved"]]
            figures = (mean_ratio(both), min(both), max(both)) if both else ("",) * 3
            rows.append([name, f"{len(both)} of {len(every)}", *figures])
        yield "Seconds over the peer's, which is SciPy or, for equilibria, torchdeq:"
        yield tables.table(["work", "both solved", "geometric mean", "least", "most"], rows)
    yield from _details(f, *SOLVERS)


def _counts(rows: list[dict[str, Any]], *keys: str) -> list[int]:
    return [sum(row.get(key, 0) for row in rows) for key in keys]


def _evaluations(f: Findings) -> str:
    """For each kind of problem and each half: who solved how many, at what relative cost."""
    kinds = {kind: f"classic/{kind}" for kind in f.studies.get("classic", {})}
    rows: list[list[object]] = []
    for kind, name in (kinds | {"NIST fits": "nist/fits"}).items():
        judged = [row for row in f.rows(name).values() if "false success" in row]
        for half in dict.fromkeys(row.get("half", "") for row in judged):
            some = [row for row in judged if row.get("half", "") == half]
            cells: list[object] = [kind, half, len(some), *_counts(some, "SciPy solved")]
            for calls, solved in (("ours", "solved"), ("nltgcr", "nltgcr solved")):
                both = (r[calls] / r["SciPy"] for r in some if r.get(solved) and r["SciPy solved"])
                ran = solved in some[0]
                cells += [*_counts(some, solved), ratio(mean_ratio(both))] if ran else ["", ""]
            rows.append(cells)
    header = ["kind", "half", "problems", "SciPy solved", "default solved", "its evaluations"]
    return tables.table([*header, "nltgcr solved", "its evaluations"], rows)


def paper_solvers(f: Findings) -> Iterator[str]:
    names = [name for name in f.tables if name.startswith(("linear/", "bilinear/"))]
    if ours := [
        f.rows(n)["TGCR(1)"]["solved"].split(" of ") for n in names if "TGCR(1)" in f.rows(n)
    ]:
        solved = sum(count == starts for count, starts in ours)
        yield f"TGCR(1) solves {solved} of the {len(ours)} linear problems from every start."
    if any(name in f.studies for name in PAPERS):
        yield "The goal is a true relative error of 1e-8 in float64. TGCR(m) is held at m pairs."
    yield from _details(f, *PAPERS)
