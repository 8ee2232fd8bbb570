"""Experiment files in configs/. docs/benchmarks.md has the format."""

import math
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import BenchmarkError

VERSION = 1
HERE = Path(__file__).parent
# A wheel holds them inside this package; a clone, beside it.
CONFIGS = HERE / "configs" if (HERE / "configs").is_dir() else HERE.parent / "configs"
SECTIONS = {
    "The paper's four networks": CONFIGS,
    "The paper's other experiments": CONFIGS / "paper",
    "Extras": CONFIGS / "extras",
}
NETWORKS = "networks"  # the experiment that runs all four
BUDGETS = ("quick", "cpu", "paper")
LENGTHS = ("epochs", "gradients")
FORMER_KEYS = ("listed", "tuning_gradients")  # a config with these still opens, but they do nothing


@dataclass(frozen=True)
class Case:
    """One comparison of optimizers, at one budget."""

    name: str
    task: str  # a module in benchmarks/tasks
    seeds: int
    optimizers: list[str]
    # The length of a run: the same passes over the data for all, or else the same gradients.
    epochs: float | None = None
    gradients: int = 0
    more_optimizers: list[str] = field(default_factory=list)  # run only when asked for
    options: dict[str, Any] = field(default_factory=dict)  # for the task's `build`
    arguments: dict[str, dict[str, Any]] = field(default_factory=dict)  # see `arguments_of`
    points: int = 50  # evaluations in a run
    grid: int = 5  # rates to try, half a decade apart
    centres: dict[str, float] = field(default_factory=dict)  # where the method's own is far off
    tune: bool = True  # if False, each optimizer runs at its known rate
    known_rates: dict[str, float] = field(default_factory=dict)  # by default, the centres
    tuning_epochs: float | None = None
    paper_rates: dict[str, float] = field(default_factory=dict)
    sweep: list[str] = field(default_factory=list)  # variants, run at their base method's rate
    sweep_seeds: int = 5
    group: str = "suite"  # no summary counts a "sweep" or a "retired" case; any other name counts

    def __post_init__(self) -> None:
        counts = ["seeds", "points", "grid", "sweep_seeds"]
        if self.epochs is None:
            counts.append("gradients")
        elif self.gradients:
            raise ValueError("epochs and gradients both give the length; leave one out")
        for name in counts:
            value = getattr(self, name)
            if type(value) is not int or value < 1:
                raise ValueError(f"{name} = {value!r}; give a whole number of at least 1")
        for name in ("epochs", "tuning_epochs"):
            value = getattr(self, name)
            is_positive = type(value) in (int, float) and 0 < value < math.inf
            if value is not None and not is_positive:
                raise ValueError(f"{name} = {value!r}; give a number above 0")
        for name, arguments in self.arguments.items():
            if not isinstance(arguments, dict):
                raise ValueError(f"arguments.{name} = {arguments!r}; give a table")

    @property
    def unit(self) -> str:
        """What the budget of a run counts."""
        return "gradients" if self.epochs is None else "steps"

    def budget(self, steps_per_epoch: int) -> int:
        """Return the length of a run, in `unit`."""
        if self.epochs is None:
            return self.gradients
        return max(1, round(self.epochs * steps_per_epoch))

    def tuning_budget(self, steps_per_epoch: int) -> int:
        """Return the length of the runs that choose a rate, in `unit`."""
        whole = self.budget(steps_per_epoch)
        if self.tuning_epochs is None:
            return whole
        return min(whole, max(1, round(self.tuning_epochs * steps_per_epoch)))

    def arguments_of(self, optimizer: str) -> dict[str, Any]:
        """Return what this case passes to an optimizer, such as the network's weight decay.

        The key `sgd` serves `sgd-cosine` too, unless that has a key of its own.
        """
        name = optimizer.partition(":")[0]
        keys = [key for key in self.arguments if f"{name}-".startswith(f"{key}-")]
        return self.arguments[max(keys, key=len)] if keys else {}


@dataclass(frozen=True)
class Experiment:
    """One config file. It has cases, or is a study, or only names other experiments."""

    name: str
    about: str
    cases: list[Case] = field(default_factory=list)
    study: str | None = None  # a module in benchmarks/studies, for what is no training comparison
    options: dict[str, Any] = field(default_factory=dict)  # the study's
    parts: list[str] = field(default_factory=list)  # experiments to run, and to report together


def paths() -> dict[str, Path]:
    """Return each experiment's file by its name, with the four networks first."""
    first = [NETWORKS, *tomllib.loads((CONFIGS / f"{NETWORKS}.toml").read_text())["experiments"]]
    found = {name: CONFIGS / f"{name}.toml" for name in first}
    for folder in SECTIONS.values():
        found |= {path.stem: path for path in sorted(folder.glob("*.toml"))}
    return found


def names() -> list[str]:
    return list(paths())


def load(name: str, budget: str) -> Experiment:
    """`name` is an experiment in configs/, or the path of a TOML file."""
    path = Path(name)
    if not name.endswith(".toml"):
        path = paths().get(name, CONFIGS / f"{name}.toml")
    if not path.is_file():
        raise BenchmarkError(f"No experiment {name!r}. Choose from: {', '.join(names())}.")
    try:
        return _parse(path.stem, tomllib.loads(path.read_text(encoding="utf-8-sig")), budget)
    except (ValueError, TypeError, AttributeError) as error:
        raise BenchmarkError(f"{path}: {error}. docs/benchmarks.md lists the keys.") from error


def _parse(name: str, table: dict[str, Any], budget: str) -> Experiment:
    version = table.pop("version", None)
    if version != VERSION:
        raise ValueError(f"version = {version!r}, but this release reads version {VERSION}")
    about = table.pop("about", "")
    study = table.pop("study", None)
    own_settings = table.pop("cases", {"main": {}})
    shared = _at_budget(table, budget)
    if study:
        return Experiment(name, about, study=study, options=shared)
    if shared.keys() == {"experiments"}:
        return Experiment(name, about, parts=list(shared["experiments"]))
    cases = [
        Case(case, **_merge(shared, _at_budget(settings, budget)))
        for case, settings in own_settings.items()
    ]
    return Experiment(name, about, cases)


def labelled_cases(experiments: list[str]) -> dict[str, Case]:
    """The cases that the summaries count, at the cpu budget, by the names that tables give them."""
    return {
        label(name, case.name): case
        for name in experiments
        for case in load(name, "cpu").cases
        if case.group != "sweep"
    }


def label(experiment: str, case: str) -> str:
    return experiment if case == "main" else f"{experiment} {case}"


def _at_budget(table: dict[str, Any], budget: str) -> dict[str, Any]:
    """Return the table's settings at one budget. The quick one is a change to the cpu one."""
    settings = {key: value for key, value in table.items() if key not in BUDGETS}
    if budget == "quick":
        settings = _merge(settings, table.get("cpu", {}))
    settings = _merge(settings, table.get(budget, {}))
    return {key: value for key, value in settings.items() if key not in FORMER_KEYS}


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return `base` with the changes. An inner table is merged, and any other value replaced."""
    merged = dict(base)
    if any(key in changes for key in LENGTHS):  # either replaces the other
        merged = {key: value for key, value in base.items() if key not in LENGTHS}
    for key, value in changes.items():
        merged[key] = base.get(key, {}) | value if isinstance(value, dict) else value
    return merged
