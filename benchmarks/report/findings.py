"""All the results of one budget."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import config, results
from .summary import Summary

Study = dict[str, results.Result]  # by table


def read_study(folder: Path) -> Study:
    return {path.stem: results.read(path) for path in sorted(folder.glob("*.json"))}


class Findings:
    """The cases and the studies in a folder of results. Plots go into `pictures`, if given."""

    def __init__(self, out: Path, budget: str, pictures: Path | None) -> None:
        self.budget = budget
        self.pictures = pictures
        case_folders = sorted({path.parent for path in out.glob(f"*/{budget}/*/*.json")})
        self.cases = [summary for summary in map(Summary, case_folders) if summary.lines]
        order = {name: rank for rank, name in enumerate(config.names())}
        self.cases.sort(key=lambda case: order.get(case.experiment, len(order)))
        study_folders = sorted({path.parent for path in out.glob(f"*/{budget}/*.json")})
        self.studies = {folder.parent.name: read_study(folder) for folder in study_folders}
        self.tables = {
            f"{name}/{table}": result
            for name, study in self.studies.items()
            for table, result in study.items()
        }
        paces = self.rows("pace/ms-a-gradient") | self.rows("pace/networks")
        for case in self.cases:
            if case.name in paces:
                case.set_pace(paces[case.name])

    def named(self, *experiments: str) -> list[Summary]:
        """Return the cases of these experiments."""
        return [case for name in experiments for case in self.cases if case.experiment == name]

    def rows(self, table: str) -> dict[str, dict[str, Any]]:
        """Return the columns of a study's table, by row. There are none if it has not run."""
        runs = self.tables[table]["runs"] if table in self.tables else []
        return {run["name"]: run["columns"] for run in runs}

    def picture(self, name: str, plot: Callable[..., None], *arguments: Any) -> str:
        """Draw a picture, and return the Markdown that shows it."""
        if self.pictures:
            plot(*arguments, self.pictures / f"{name}.png")
        return f"![{name}]({name}.png)"

    def machines(self) -> str:
        """Return the hardware and the versions of torch that made the results."""
        files = [line.result for case in self.cases for line in case.lines.values()]
        found = set()
        for file in (*files, *self.tables.values()):
            for run in file["runs"]:
                environment = run["environment"]
                device = f"{file['setup']['device']}, threads: {environment['threads']}"
                torch_version = environment["versions"]["torch"]
                found.add(f"{environment['hardware']} ({device}), torch {torch_version}")
        return "; ".join(sorted(found))
