"""The result files of one case, reduced to one line for each optimizer and rate."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks import results
from benchmarks.methods import METHODS, base_name
from benchmarks.protocol import TUNING_SEED
from benchmarks.training import Run

SMALLEST_LOSS = 1e-12  # keeps the logarithm of an exact fit finite


@dataclass
class Line:
    """The fresh seeds of one optimizer at one rate."""

    result: results.Result
    choice: str  # "tuned", "untuned" or "paper's rate"
    lr: float

    @property
    def name(self) -> str:
        return self.result["setup"]["optimizer"]

    @property
    def label(self) -> str:
        return self.name + (", paper's rate" if self.choice == "paper's rate" else "")

    @cached_property
    def runs(self) -> list[Run]:
        return [r for r in self.result["runs"] if r["lr"] == self.lr and r["seed"] != TUNING_SEED]

    @cached_property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run["status"] == "finished"]

    def values(self, column: str) -> np.ndarray:
        """Seeds × points. Runs are aligned by gradients, since a line search can skip a point."""
        curves = [run["curve"] for run in self.finished]
        points = max((len(curve["gradients"]) for curve in curves), default=1)
        due = np.linspace(0, self.result["setup"]["gradients"], points) - 1e-6
        rows = [
            np.array(curve[column], float).take(
                np.searchsorted(curve["gradients"], due), mode="clip"
            )
            for curve in curves
        ]
        return np.array(rows).reshape(-1, points)

    @cached_property
    def losses(self) -> np.ndarray:
        return self.values(self.result["setup"]["judged"]).clip(SMALLEST_LOSS)

    @cached_property
    def curve(self) -> np.ndarray:
        """The judged loss, as a geometric mean over the seeds."""
        return np.exp(np.log(self.losses).mean(0)) if self.finished else np.array([math.inf])

    @property
    def best(self) -> float:
        return float(self.curve.min())

    @property
    def final(self) -> float:
        return float(self.curve[-1])

    def cost(self, target: float, unit: str) -> float:
        """Steps, gradients or seconds until the curve meets `target`; infinite if it never does."""
        met = np.flatnonzero(self.curve <= target)
        if not len(met) or len(self.finished) < len(self.runs):
            return math.inf
        return float(self.values(unit).mean(0)[met[0]])

    def test(self, metric: str) -> list[float]:
        values = (run["test"].get(metric) for run in self.finished)
        return [value for value in values if value is not None]


class Summary:
    """One case. `lines` maps labels to lines, in the order of the list of methods."""

    def __init__(self, folder: Path) -> None:
        self.experiment, self.case = folder.parents[1].name, folder.name
        self.name = self.experiment + ("" if self.case == "main" else f" {self.case}")
        files = [results.read(path) for path in sorted(folder.glob("*.json"))]
        lines = [Line(f, choice, lr) for f in files for choice, lr in f.get("rates", {}).items()]
        order = {name: rank for rank, name in enumerate(METHODS)}
        lines.sort(key=lambda line: (order.get(base_name(line.name), len(order)), line.name))
        self.lines = {line.label: line for line in lines}
        self.setup = files[0]["setup"]

    @property
    def remark(self) -> str:
        """What a reader must know beside any figure of this case."""
        if "JPEG copy" in self.setup["data"]:
            return " (JPEG copy)"
        return " (held out)" if self.setup["group"] == "held-out" else ""

    def ratio(self, label: str, unit: str = "gradients", baseline: str = "adam") -> float:
        """The cost of reaching the baseline's best loss, over the baseline's own."""
        reference = self.lines[baseline]
        own = reference.cost(reference.best, unit)
        return (
            self.lines[label].cost(reference.best, unit) / own if 0 < own < math.inf else math.inf
        )

    def has(self, *labels: str) -> bool:
        return all(label in self.lines for label in labels)
