"""The result files of one case, reduced to one line for each optimizer and rate.

Every table uses the definitions here. A line's *curve* is the geometric mean, over its seeds, of
the validation loss. Its *best loss* is that curve's lowest point, and its *final loss* the last.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from .. import config, provenance, results
from ..methods import METHODS, TUNED_ADAM, arguments_in, base_name
from ..protocol import TUNING_SEED
from ..studies.pace import EARLY, early_column
from ..training import Run
from .names import FAMILIES, FURTHER_RIVALS, RIVALS, TUNED

SMALLEST_LOSS = 1e-12  # keeps the logarithm of an exact fit finite
STALE = "†"
PAPERS_RATE = "paper's rate"
FREE_ARGUMENTS = {"average", "radius", "weight_decay"}  # these hardly change the time of a step


@dataclass(frozen=True)
class Pace:
    """An optimizer's milliseconds for a gradient, as the `pace` study has measured them."""

    early: float
    later: float
    early_gradients: int

    def seconds(self, gradients: np.ndarray) -> np.ndarray:
        early = np.minimum(gradients, self.early_gradients)
        return (self.early * early + self.later * (gradients - early)) / 1000


@dataclass
class Line:
    """The fresh seeds of one optimizer at one rate."""

    result: results.Result
    choice: str  # how the rate was chosen: "tuned", "known", "untuned" or "paper's rate"
    lr: float
    seeds: frozenset[int] | None = None  # if given, only these count
    pace: Pace | None = None  # if given, it replaces the runs' own seconds

    @property
    def name(self) -> str:
        return self.result["setup"]["optimizer"]

    @property
    def label(self) -> str:
        return f"{self.name}, {PAPERS_RATE}" if self.choice == PAPERS_RATE else self.name

    @cached_property
    def runs(self) -> list[Run]:
        runs = [r for r in self.result["runs"] if r["lr"] == self.lr and r["seed"] != TUNING_SEED]
        return [run for run in runs if self.seeds is None or run["seed"] in self.seeds]

    @cached_property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run["status"] == "finished"]

    @cached_property
    def is_stale(self) -> bool:
        """Whether another version made one of its runs, or the run that chose its rate."""
        versions = provenance.of_run(self.name, self.result["setup"].get("full_batch", False))
        tuning = [r for r in self.result["runs"] if r["seed"] == TUNING_SEED and r["lr"] == self.lr]
        used = self.runs + tuning if self.choice == "tuned" else self.runs
        return not all(provenance.is_current(run, versions) for run in used)

    @cached_property
    def gradients(self) -> np.ndarray:
        """Where the curve has its points. A line search can shift another seed's a little."""
        return np.array(self.finished[0]["curve"]["gradients"] if self.finished else [0], float)

    def values(self, column: str) -> np.ndarray:
        """Return one column of the finished runs' curves, as seeds × points."""
        if column == "seconds" and self.pace:
            return self.pace.seconds(self.values("gradients"))
        curves = [run["curve"] for run in self.finished]
        rows = [
            np.interp(self.gradients, curve["gradients"], np.array(curve[column], float))
            for curve in curves
        ]
        return np.array(rows).reshape(-1, len(self.gradients))

    @cached_property
    def curve(self) -> np.ndarray:
        if not self.finished:
            return np.array([math.inf])
        return np.exp(np.log(self.values("validation").clip(SMALLEST_LOSS)).mean(0))

    @property
    def best(self) -> float:
        return float(self.curve.min())

    @property
    def final(self) -> float:
        return float(self.curve[-1])

    def spent(self, unit: str) -> float:
        """Return the steps, gradients or seconds of a whole run."""
        return float(self.values(unit)[:, -1].mean()) if self.finished else math.inf

    def best_within(self, amount: float, unit: str) -> float:
        """Return the best loss in the first so many steps or gradients."""
        if not self.finished:
            return math.inf
        return float(self.curve[self.values(unit).mean(0) <= amount].min())

    def spread_within(self, amount: float, unit: str) -> float:
        """Return the seeds' standard deviation at the point of `best_within`, or 0 for one seed."""
        if len(self.finished) < 2:
            return 0.0
        best_point = self.curve[self.values(unit).mean(0) <= amount].argmin()
        return float(self.values("validation")[:, best_point].std(ddof=1))

    def cost(self, target: float, unit: str = "gradients") -> float:
        """Return the steps, gradients or seconds until the curve meets `target`, or infinity."""
        met = np.flatnonzero(self.curve <= target)
        if not len(met) or not self.finished or len(self.finished) < len(self.runs):
            return math.inf
        around = [met[0], max(0, met[0] - 1)]
        spent = self.values(unit).mean(0)
        return float(np.interp(math.log(target), np.log(self.curve[around]), spent[around]))

    def test(self, metric: str, at_half: bool = False) -> list[float]:
        """Return a test metric of each finished run, at its best validation loss.

        Args:
            at_half: Whether to look only at the first half of each run.
        """
        key = "test_at_half" if at_half else "test"
        values = (run.get(key, {}).get(metric) for run in self.finished)
        return [value for value in values if value is not None]

    @property
    def updates(self) -> list[str]:
        """The updates of NLTGCR in which its runs ended, as `stats.update` names them."""
        return sorted({run["update"] for run in self.runs if "update" in run})


@dataclass(frozen=True)
class Ratios:
    """An optimizer's figures over a baseline's. They are NaN if the two have no seed in common."""

    best_loss: float = math.nan
    final_loss: float = math.nan
    gradients: float = math.nan  # to reach the baseline's best loss; infinite if it never does
    seconds: float = math.nan  # the same; NaN unless `pace` has timed both
    seeds: int = 0


class Summary:
    """One case. `lines` maps labels to lines, in the order of the list of methods."""

    def __init__(self, folder: Path) -> None:
        self.experiment = folder.parents[1].name
        self.case = folder.name
        self.name = config.label(self.experiment, self.case)
        files = [results.read(path) for path in sorted(folder.glob("*.json"))]
        lines = [
            Line(file, choice, lr) for file in files for choice, lr in file.get("rates", {}).items()
        ]
        order = {name: rank for rank, name in enumerate(METHODS)}
        lines.sort(key=lambda line: (order.get(base_name(line.name), len(order)), line.name))
        self.lines = {line.label: line for line in lines if line.runs}
        self.setup = (lines[0].result if lines else files[0])["setup"]

    @property
    def counts(self) -> bool:
        """Whether summaries over tasks count it."""
        return self.setup.get("group") not in ("sweep", "retired")

    def set_pace(self, columns: dict[str, float]) -> None:
        """Give each line its time from this case's row of the `pace` study."""
        for line in self.lines.values():
            name = line.name
            if arguments_in(name).keys() <= FREE_ARGUMENTS:
                name = base_name(name)
            if name not in columns:  # a schedule costs nothing
                name = re.sub("(-warmup)?-cosine$", "", name)
            later = columns.get(name, math.nan)
            known = METHODS.get(base_name(line.name))  # a stored run may have a former name
            gradients = EARLY * (known.gradients_per_step if known else 1)
            line.pace = Pace(columns.get(early_column(name), later), later, gradients)

    def line(self, label: str) -> Line:
        """Return the line of this label, or the best one of this family. Raises KeyError."""
        if label == TUNED:
            candidates = [self._best([name], with_variants=True) for name in TUNED_ADAM]
            return min(candidates, key=lambda line: line.best)
        if label in FAMILIES:
            # A rival may be tuned in any way, but a variant such as `nltgcr:m=8` is no default.
            return self._best(FAMILIES[label], with_variants=label in RIVALS + FURTHER_RIVALS)
        return self.lines[label]

    def _best(self, names: Sequence[str], with_variants: bool) -> Line:
        """Return the line with the best loss among these optimizers'. Raises KeyError."""
        members = [
            line
            for line in self.lines.values()
            if (base_name(line.name) if with_variants else line.name) in names
        ]
        if not members:
            raise KeyError(names)
        return min(members, key=lambda line: line.best)

    def has(self, *labels: str) -> bool:
        try:
            return all(self.line(label) for label in labels)
        except KeyError:
            return False

    def families(self) -> list[str]:
        """Return the families of which a member has run."""
        return [family for family in FAMILIES if self.has(family)]

    def marked(self, *labels: str) -> str:
        """Return the name, with a mark if any of these lines is stale."""
        stale = any(self.line(label).is_stale for label in labels if self.has(label))
        return f"{self.name} {STALE}" if stale else self.name

    def versus(self, label: str, baseline: str = TUNED) -> Ratios:
        """Compare two lines on the seeds that both ran."""
        ours = self.line(label)
        theirs = self.line(baseline)
        seeds = frozenset(run["seed"] for run in ours.runs) & {run["seed"] for run in theirs.runs}
        if not seeds:
            return Ratios()
        ours = replace(ours, seeds=seeds)
        theirs = replace(theirs, seeds=seeds)

        def cost_ratio(unit: str) -> float:
            own_cost = theirs.cost(theirs.best, unit)
            return ours.cost(theirs.best, unit) / own_cost if 0 < own_cost < math.inf else math.inf

        is_timed = all(line.pace and math.isfinite(line.pace.later) for line in (ours, theirs))
        return Ratios(
            best_loss=ours.best / theirs.best,
            final_loss=ours.final / theirs.final,
            gradients=cost_ratio("gradients"),
            seconds=cost_ratio("seconds") if is_timed else math.nan,
            seeds=len(seeds),
        )
