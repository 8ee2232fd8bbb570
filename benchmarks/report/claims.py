"""The paper's empirical claims, each decided by the result files."""

from collections.abc import Callable, Sequence
from typing import Any

from .. import results
from .summary import Summary
from .tables import number

Finding = tuple[bool, str]  # whether the claim holds, and the figures that decide it

SAME = 1.1  # "the same" and "comparable" mean within this factor
PAPER = ("paper", "paper-normalized")
FIRST_ORDER = ("sgd", "nesterov", "adam")


class Evidence:
    """Each method raises KeyError if the runs that it needs are missing."""

    def __init__(self, cases: Sequence[Summary], studies: dict[str, results.Result]) -> None:
        self.cases, self.studies = {case.name: case for case in cases}, studies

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
        return holds, figures + (" (JPEG copy)" if "JPEG" in self.cases[case].title else "")

    def steadier(self, case: str, other: str) -> Finding:
        finals = [self.cases[case].lines[name].losses[:, -1] for name in (PAPER[1], other)]
        if min(map(len, finals)) < 2:
            raise KeyError(case)
        ours, theirs = (float(losses.std()) for losses in finals)
        return ours < theirs, f"deviations: {number(ours)}, {other} {number(theirs)}"

    def needs(self, case: str, gradients: int, finding: Finding) -> Finding:
        if self.cases[case].setup["gradients"] < gradients:
            raise KeyError(case)
        return finding


ONE, ANDERSON = "TGCR(1)", "Anderson(10)"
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
    "CNN: it beats SGD and Nesterov": lambda e: e.lower("mnist-cnn", PAPER, "sgd", "nesterov"),
    "CNN: it is comparable to Adam": lambda e: e.lower("mnist-cnn", PAPER, "adam", slack=SAME),
    "CNN: m = 10 is better than m = 1": lambda e: e.lower(
        "mnist-cnn", ["paper-normalized:m=10"], "paper-normalized"
    ),
    "ResNet32: it leads Nesterov and Adam throughout": lambda e: e.lower(
        "cifar10-resnet32", PAPER, "nesterov", "adam"
    ),
    "ResNet32: it leads after 50 epochs": lambda e: e.needs(
        "cifar10-resnet32", 17550, e.lower("cifar10-resnet32", PAPER, "nesterov", "adam")
    ),
    "ResNet32: it varies less between seeds": lambda e: e.steadier("cifar10-resnet32", "adam"),
    "LSTM, airline: it has the lowest validation loss": lambda e: e.lower(
        "lstm airline", PAPER, *FIRST_ORDER
    ),
    "LSTM, shampoo: the same": lambda e: e.lower("lstm shampoo", PAPER, *FIRST_ORDER),
    "GCN: it beats Nesterov and Adam": lambda e: e.lower("cora-gcn", PAPER, "nesterov", "adam"),
}


VERDICTS = ("reproduced", "not reproduced", "not tested at this budget")


def verdicts(evidence: Evidence) -> list[list[str]]:
    """Each claim, its verdict, and the figures that decide it."""
    rows = []
    for claim, decide in CLAIMS.items():
        try:
            holds, figures = decide(evidence)
            rows.append([claim, VERDICTS[not holds], figures])
        except KeyError:
            rows.append([claim, VERDICTS[2], ""])
    return rows
