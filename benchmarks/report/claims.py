"""The paper's empirical claims, each decided by the result files."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from .. import results
from . import study_pages, tables
from .findings import Findings
from .names import NORMALISED, PRINTED
from .summary import Line, Summary
from .tables import number

Finding = tuple[bool, str]  # whether the claim holds, and the figures that decide it

SAME = 1.1  # "the same" and "comparable" mean within this factor
HOLDS = "reproduced"
FAILS = "not reproduced"
TIE = "a tie"
UNTESTED = "not tested at this budget"


class Evidence:
    """Each method raises KeyError if the runs that it needs are missing."""

    def __init__(self, cases: Sequence[Summary], studies: dict[str, results.Result]) -> None:
        self.cases = {case.name: case for case in cases}
        self.studies = studies

    def solver(self, study: str, name: str) -> dict[str, Any]:
        return {run["name"]: run["columns"] for run in self.studies[study]["runs"]}[name]

    def solves(self, study: str, name: str) -> bool:
        solved, starts = self.solver(study, name)["solved"].split(" of ")
        return solved == starts

    def cheaper(self, study: str, column: str, *names: str, slack: float = 1.0) -> Finding:
        """The first solver arrives, and any other that arrives costs more."""
        costs = {name: self.solver(study, name)[column] for name in names}
        arrived = [name for name in names if self.solves(study, name)]
        holds = names[0] in arrived and all(costs[names[0]] <= slack * costs[n] for n in arrived)
        figures = (f"{n} {number(costs[n]) if n in arrived else 'unsolved'}" for n in names)
        return holds, f"{column}: {', '.join(figures)}"

    def fails(self, study: str, name: str) -> Finding:
        row = self.solver(study, name)
        return not self.solves(study, name), f"solved {row['solved']} in {row['iterations']}"

    def lower(self, case: str, ours: Sequence[str], *others: str, slack: float = 1.0) -> Finding:
        """The better of `ours` that ran has a lower best loss than each of the others."""
        lines = self.cases[case].lines
        best = min((n for n in ours if n in lines), key=lambda n: lines[n].best, default=ours[0])
        holds = all(lines[best].best <= slack * lines[name].best for name in others)
        figures = ", ".join(f"{name} {number(lines[name].best)}" for name in (best, *others))
        return holds, figures


ONE = "TGCR(1)"
ANDERSON = "Anderson(10)"
CLAIMS: dict[str, Callable[[Evidence], Finding]] = {
    "SPD: TGCR(1) converges like TGCR(m) and CG": lambda e: e.cheaper(
        "linear/spd-1000", "iterations", ONE, "TGCR(10)", "CG", slack=SAME
    ),
    "SPD: it takes about CG's time": lambda e: e.cheaper(
        "linear/spd-1000", "seconds", ONE, "CG", slack=SAME
    ),
    "SPD: it takes less time than GMRES and Anderson": lambda e: e.cheaper(
        "linear/spd-1000", "seconds", ONE, "GMRES", ANDERSON
    ),
    "Indefinite: TGCR(1) converges": lambda e: e.cheaper("linear/indefinite-1000", "products", ONE),
    "Indefinite: CG fails": lambda e: e.fails("linear/indefinite-1000", "CG"),
    "50 starts, SPD: TGCR(1) beats Anderson(10)": lambda e: e.cheaper(
        "linear/spd-100", "iterations", ONE, ANDERSON
    ),
    "50 starts, indefinite: the same": lambda e: e.cheaper(
        "linear/indefinite-100", "iterations", ONE, ANDERSON
    ),
    "Nonsymmetric: TGCR(n) equals GMRES": lambda e: e.cheaper(
        "linear/nonsymmetric-100", "iterations", "TGCR(100)", "GMRES"
    ),
    "Nonsymmetric quadratic form: TGCR(1) is fast": lambda e: e.cheaper(
        "linear/quadratic-100", "iterations", ONE, "GMRES", slack=SAME
    ),
    "Bilinear, SPD: TGCR(1) beats Anderson (with our mend of its breakdown)": lambda e: e.cheaper(
        "bilinear/spd", "iterations", ONE, ANDERSON, "Anderson(50)"
    ),
    "Bilinear, random: the same": lambda e: e.cheaper(
        "bilinear/random", "iterations", ONE, ANDERSON, "Anderson(50)"
    ),
    "Softmax: nlTGCR(1) beats descent, nonlinear CG, L-BFGS and Anderson": lambda e: e.lower(
        "softmax full", ["paper"], "sgd", "nonlinear-cg", "lbfgs", "anderson"
    ),
    "Softmax: m = 1 is about as good as a wider window": lambda e: e.lower(
        "softmax full", ["paper"], "paper:m=10", slack=SAME
    ),
    "Softmax, batch 500: it beats SGD at the paper's rate": lambda e: e.lower(
        "softmax batch-500", ["paper"], "sgd, paper's rate"
    ),
    "Softmax, batch 100: it beats stochastic Anderson": lambda e: e.lower(
        "softmax batch-100", ["paper"], "anderson:m=1"
    ),
    "Softmax, batch 1,000: it does so for every m": lambda e: e.lower(
        "softmax batch-1000", ["paper"], "anderson:m=1", "anderson:m=3", "anderson:m=10"
    ),
    "Softmax, batch 1,000: a small m is best": lambda e: e.lower(
        "softmax batch-1000", ["paper"], "paper:m=3", "paper:m=10"
    ),
    "Softmax, batch 500: momentum helps": lambda e: e.lower(
        "softmax batch-500", ["paper:momentum=0.5", "paper:momentum=0.9"], "paper"
    ),
}


@dataclass(frozen=True)
class NetworkClaim:
    """The claim that the paper's method has a lower validation loss than each of some baselines."""

    text: str
    case: str
    baselines: tuple[str, ...]
    slack: float = 1.0
    min_budget: int = 0  # a shorter run cannot test it


NETWORK_CLAIMS = (
    NetworkClaim("CNN: it beats SGD and Nesterov", "mnist-cnn", ("SGD", "Nesterov")),
    NetworkClaim("CNN: it is comparable to Adam", "mnist-cnn", ("Adam",), slack=SAME),
    NetworkClaim("ResNet32: it leads early on", "cifar10-resnet32", ("Nesterov", "Adam")),
    NetworkClaim(
        "ResNet32: it leads after 50 epochs",
        "cifar10-resnet32",
        ("Nesterov", "Adam"),
        min_budget=17550,
    ),
    NetworkClaim("LSTM, airline: it beats all three", "lstm airline", ("SGD", "Nesterov", "Adam")),
    NetworkClaim("LSTM, shampoo: the same", "lstm shampoo", ("SGD", "Nesterov", "Adam")),
    NetworkClaim("GCN: it beats Nesterov and Adam", "cora-gcn", ("Nesterov", "Adam")),
)


def _against(ours: Line, baseline: Line, slack: float, amount: float, unit: str) -> str:
    """Return the verdict on one baseline, over the first so many steps or gradients."""
    lead = slack * baseline.best_within(amount, unit) - ours.best_within(amount, unit)
    spread = max(line.spread_within(amount, unit) for line in (ours, baseline))
    if abs(lead) < spread:
        return TIE
    return HOLDS if lead >= 0 else FAILS


def _network_row(claim: NetworkClaim, evidence: Evidence) -> list[str]:
    """Return the claim, with a verdict at equal epochs and one at equal gradients."""
    case = evidence.cases.get(claim.case)
    forms = [case.line(form) for form in (PRINTED, NORMALISED) if case and case.has(form)]
    if case is None or not forms or not case.has(*claim.baselines):
        return [claim.text, UNTESTED, UNTESTED]
    ours = min(forms, key=lambda line: line.best)
    if case.setup["gradients"] < claim.min_budget or not ours.finished:
        return [claim.text, UNTESTED, UNTESTED]

    lines = {name: case.line(name) for name in claim.baselines}
    cells = []
    for unit in ("steps", "gradients"):
        amount = min(line.spent(unit) for line in (ours, *lines.values()))
        own = ours.best_within(amount, unit)
        losses = {name: line.best_within(amount, unit) for name, line in lines.items()}
        verdicts = {_against(ours, line, claim.slack, amount, unit) for line in lines.values()}
        worst = next(verdict for verdict in (FAILS, TIE, HOLDS) if verdict in verdicts)
        others = ", ".join(f"{name} {number(loss)}" for name, loss in losses.items())
        cells.append(f"{worst}: {number(own)} against {others}")
    return [claim.text, *cells]


def _other_row(claim: str, evidence: Evidence) -> list[str]:
    try:
        holds, figures = CLAIMS[claim](evidence)
    except KeyError:
        return [claim, UNTESTED, ""]
    return [claim, HOLDS if holds else FAILS, figures]


def page(findings: Findings) -> Iterator[str]:
    """Yield the parts of the page on the paper's claims."""
    evidence = Evidence(findings.cases, findings.tables)
    yield (
        "These claims concern `tgcr` and `NLTGCR.paper`, not the default optimizer. "
        f'"About", "like" and "comparable" mean within {SAME} times.'
    )
    yield "## On networks"
    yield (
        "The figures are best validation losses, of [the four networks](networks.md). The first "
        f"is the lower of those of {PRINTED} and the {NORMALISED}. "
        "The paper plots against epochs, but its method spends two gradients on each step. In "
        "each column, a run that spends more than the others is judged on its first part, which is "
        "to its disadvantage if its rate decays. A difference within the standard deviation of "
        "either side's seeds is a tie."
        if findings.named("mnist-cnn", "cifar10-resnet32", "lstm", "cora-gcn")
        else "`python -m benchmarks run networks` tests these."
    )
    rows = [_network_row(claim, evidence) for claim in NETWORK_CLAIMS]
    yield tables.table(["claim", "by epoch", "by gradient"], rows)

    rows = [_other_row(claim, evidence) for claim in CLAIMS]
    counts = Counter(verdict for _, verdict, _ in rows)
    tally = ", ".join(f"{counts[verdict]} are {verdict}" for verdict in (HOLDS, FAILS, UNTESTED))
    yield "## On linear systems and softmax regression"
    yield (
        f"Of {len(rows)} claims, {tally}. `python -m benchmarks run NAME` makes the figures, for "
        "`linear`, `bilinear`, `softmax` and `bratu`. A solver's goal is a true relative error of "
        "1e-8 in float64, and TGCR(m) is held at m pairs."
    )
    yield tables.table(["claim", "verdict", "figures"], rows)
    yield from study_pages.details(findings, *study_pages.PAPER_STUDIES)
