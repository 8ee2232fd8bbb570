"""All the results of one budget, and the seconds that follow from them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import results
from ..methods import base_name
from ..studies.pace import EARLY
from . import claims, tables
from .summary import STRONG, Summary

Study = dict[str, results.Result]


def read_study(folder: Path) -> Study:
    return {path.stem: results.read(path) for path in sorted(folder.glob("*.json"))}


class Findings:
    """Plots go into `pictures`, if there is such a folder."""

    def __init__(self, out: Path, budget: str, pictures: Path | None) -> None:
        folders = sorted({path.parent for path in out.glob(f"*/{budget}/*/*.json")})
        self.cases = [summary for summary in map(Summary, folders) if summary.lines]
        folders = sorted({path.parent for path in out.glob(f"*/{budget}/*.json")})
        self.studies = {folder.parent.name: read_study(folder) for folder in folders}
        self.tables = {f"{n}/{k}": t for n, study in self.studies.items() for k, t in study.items()}
        self.verdicts = claims.verdicts(claims.Evidence(self.cases, self.tables))
        self.pictures = pictures

    def named(self, *names: str) -> list[Summary]:
        """The cases of these names, or of these experiments."""
        return [c for name in names for c in self.cases if name in (c.name, c.experiment)]

    def rows(self, table: str) -> dict[str, dict[str, Any]]:
        """The columns of a study's table, by row. There are none if it has not run."""
        runs = self.tables[table]["runs"] if table in self.tables else []
        return {run["name"]: run["columns"] for run in runs}

    def picture(self, name: str, plot: Callable[..., None], *arguments: Any) -> str:
        if self.pictures:
            plot(*arguments, self.pictures / f"{name}.png")
        return f"![{name}]({name}.png)"

    def machines(self) -> str:
        files = [line.result for case in self.cases for line in case.lines.values()]
        found = {
            f"{e['hardware']} ({file['setup']['device']}, threads: {e['threads']}), "
            f"torch {e['versions']['torch']}"
            for file in (*files, *self.tables.values())
            for e in (run["environment"] for run in file["runs"])
        }
        return "; ".join(sorted(found))

    def stale(self) -> list[str]:
        """Their names in one string, or nothing."""
        names = {c.experiment for c in self.cases if any(x.stale for x in c.lines.values())}
        for name, result in self.tables.items():
            if any(tables.is_stale(result, row) for row in result["runs"]):
                names.add(name.partition("/")[0])
        return [", ".join(f"`{name}`" for name in sorted(names))] if names else []

    def clock(self, case: Summary, label: str, gradients: Any) -> Any:
        """Seconds for so many gradients and their steps, by the `pace` study; NaN if not timed."""
        row, name = self.rows("pace/ms-a-gradient").get(case.name, {}), case.line(label).name
        later = row.get(base_name(name), math.nan)
        extra = row.get(f"{base_name(name)}, first {EARLY}", later) - later
        return (later * gradients + extra * np.minimum(gradients, EARLY)) / 1000

    def against_adam(self, case: Summary, seed: int | None = None) -> list[float]:
        """The default's gradients, seconds and best loss, over strong Adam's."""
        loss, gradients = case.versus("nltgcr", seed=seed)
        if math.isnan(self.clock(case, "nltgcr", 1) + self.clock(case, STRONG, 1)):
            return [gradients, math.nan, loss]
        if not math.isfinite(gradients):
            return [gradients, gradients, loss]
        _, theirs = case.pair("nltgcr", STRONG, seed=seed)
        own = theirs.cost(theirs.best)
        seconds = self.clock(case, "nltgcr", gradients * own) / self.clock(case, STRONG, own)
        return [gradients, float(seconds), loss]
