"""The result files of one case, reduced to one line for each optimizer and rate.

Every table uses the one definition here. A line's *curve* is the geometric mean, over its seeds,
of the validation loss. Its *best loss* is that curve's lowest point.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from .. import BenchmarkError, config, provenance, results
from ..methods import METHODS, STRONG_ADAM, base_name
from ..protocol import TUNING_SEED
from ..training import Run

SMALLEST_LOSS = 1e-12  # keeps the logarithm of an exact fit finite
STRONG = "strong Adam"
STALE = "†"


@dataclass
class Line:
    """The fresh seeds of one optimizer at one rate."""

    result: results.Result
    choice: str  # "tuned", "untuned" or "paper's rate"
    lr: float
    column: str = "validation"
    only: frozenset[int] | None = None  # seeds

    @property
    def name(self) -> str:
        return self.result["setup"]["optimizer"]

    @property
    def label(self) -> str:
        return self.name + (", paper's rate" if self.choice == "paper's rate" else "")

    @cached_property
    def runs(self) -> list[Run]:
        runs = [r for r in self.result["runs"] if r["lr"] == self.lr and r["seed"] != TUNING_SEED]
        return [run for run in runs if self.only is None or run["seed"] in self.only]

    @cached_property
    def stale(self) -> bool:
        """Whether other code made one of its runs, or one that chose its rate."""
        try:
            code = provenance.of_run(self.name)
        except BenchmarkError:  # an optimizer that is no more
            return True
        tuning = [r for r in self.result["runs"] if r["seed"] == TUNING_SEED and r["lr"] == self.lr]
        return any(not provenance.is_current(run, code) for run in (*self.runs, *tuning))

    @cached_property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run["status"] == "finished"]

    @cached_property
    def gradients(self) -> np.ndarray:
        """Where the curve has its points. A line search can shift another seed's a little."""
        return np.array(self.finished[0]["curve"]["gradients"] if self.finished else [0], float)

    def values(self, column: str) -> np.ndarray:
        """Seeds × points."""
        curves = (run["curve"] for run in self.finished)
        rows = [
            np.interp(self.gradients, c["gradients"], np.array(c[column], float)) for c in curves
        ]
        return np.array(rows).reshape(-1, len(self.gradients))

    @cached_property
    def losses(self) -> np.ndarray:
        return self.values(self.column).clip(SMALLEST_LOSS)

    @cached_property
    def curve(self) -> np.ndarray:
        return np.exp(np.log(self.losses).mean(0)) if self.finished else np.array([math.inf])

    @property
    def best(self) -> float:
        return float(self.curve.min())

    def cost(self, target: float) -> float:
        """Gradients until the curve meets `target`, interpolated; infinite if it never does."""
        met = np.flatnonzero(self.curve <= target)
        if not len(met) or len(self.finished) < len(self.runs) or not self.finished:
            return math.inf
        pair = [met[0], max(0, met[0] - 1)]
        return float(np.interp(math.log(target), np.log(self.curve[pair]), self.gradients[pair]))

    def test(self, metric: str) -> list[float]:
        values = (run["test"].get(metric) for run in self.finished)
        return [value for value in values if value is not None]


class Summary:
    """One case. `lines` maps labels to lines, in the order of the list of methods."""

    def __init__(self, folder: Path) -> None:
        self.experiment = folder.parents[1].name
        self.name = config.label(self.experiment, folder.name)
        files = [results.read(path) for path in sorted(folder.glob("*.json"))]
        lines = [Line(f, choice, lr) for f in files for choice, lr in f.get("rates", {}).items()]
        order = {name: rank for rank, name in enumerate(METHODS)}
        lines.sort(key=lambda line: (order.get(base_name(line.name), len(order)), line.name))
        self.lines = {line.label: line for line in lines if line.runs}
        self.setup = (lines[0].result if lines else files[0])["setup"]
        self.full_batch = self.setup.get("full_batch", self.setup["judged"] == "train")

    @property
    def title(self) -> str:
        """With what a reader must know beside any figure of this case."""
        return self.name + (" (JPEG copy)" if "JPEG copy" in self.setup["data"] else "")

    def line(self, label: str) -> Line:
        """Raises KeyError if there is none."""
        if label != STRONG:
            return self.lines[label]
        rivals = [x for x in self.lines.values() if base_name(x.name) in STRONG_ADAM]
        if {base_name(x.name) for x in rivals} != set(STRONG_ADAM):
            raise KeyError(label)
        return min(rivals, key=lambda x: x.best)

    def has(self, *labels: str) -> bool:
        try:
            return all(self.line(label) for label in labels)
        except KeyError:
            return False

    def marked(self, *labels: str) -> str:
        """The title, with a mark if any of these lines is stale."""
        stale = any(self.line(label).stale for label in labels if self.has(label))
        return f"{self.title} {STALE}" if stale else self.title

    def pair(
        self, label: str, baseline: str, column: str = "validation", seed: int | None = None
    ) -> tuple[Line, Line]:
        """The two lines on the seeds that both ran, or on this one."""
        both = self.line(label), self.line(baseline)
        seeds = frozenset.intersection(*(frozenset(r["seed"] for r in x.runs) for x in both))
        only = seeds if seed is None else seeds & {seed}
        return replace(both[0], only=only, column=column), replace(
            both[1], only=only, column=column
        )

    def versus(
        self,
        label: str,
        baseline: str = STRONG,
        column: str = "validation",
        seed: int | None = None,
    ) -> tuple[float, float]:
        """The best loss, and the gradients to reach the baseline's, both over the baseline's own.

        Both are NaN if the two have no seed in common.
        """
        ours, theirs = self.pair(label, baseline, column, seed)
        if not ours.runs:
            return math.nan, math.nan
        own = theirs.cost(theirs.best)
        gradients = ours.cost(theirs.best) / own if 0 < own < math.inf else math.inf
        return ours.best / theirs.best, gradients
