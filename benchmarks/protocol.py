"""The comparison: tune a rate on validation data with seed 0, then run fresh seeds."""

import importlib.util
import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import BenchmarkError, provenance, results
from .config import Case
from .data.source import DataSource
from .methods import base_name, method
from .task import Task
from .training import Run, Training

TUNING_SEED = 0
EXTENSIONS = 8  # rates that may be added to a grid, to bring its best off the edge


def rate(index: int) -> float:
    """..., 0.1, 0.3, 1, 3, 10, ... with rate(0) = 1."""
    return float(f"{3 if index % 2 else 1}e{index // 2}")


def tune(score: Callable[[float], float], centre: float, size: int) -> float:
    """The rate of lowest score on a grid that grows until the best is not at its edge."""
    first = round(2 * math.log10(centre)) - size // 2
    scores = {index: score(rate(index)) for index in range(first, first + size)}
    while True:
        best = min(sorted(scores), key=scores.__getitem__)
        if min(scores) < best < max(scores) or len(scores) >= size + EXTENSIONS:
            return rate(best)
        index = best - 1 if best == min(scores) else best + 1
        scores[index] = score(rate(index))


def best_loss(run: Run) -> float:
    return math.inf if run["status"] == "diverged" else min(run["curve"]["validation"][1:])


def builder(task: str) -> Callable[..., Task]:
    module = f"{__package__}.tasks.{task}"
    if importlib.util.find_spec(module) is None:
        raise BenchmarkError(f"task = {task!r}: add that file to benchmarks/tasks.")
    return importlib.import_module(module).build


def build_task(case: Case, data: DataSource, device: torch.device) -> Task:
    build = builder(case.task)
    try:
        inspect.signature(build).bind(data, device, **case.options)
    except TypeError as error:
        raise BenchmarkError(f"options = {case.options}: {error}. Mend them.") from error
    return build(data, device, **case.options)


def takes_batches(case: Case) -> bool:
    return "batch_size" in inspect.signature(builder(case.task)).parameters


class Plan:
    """Says what is about to run and, after each run, about how long the rest will take."""

    def __init__(
        self, shares: list[tuple[Case, dict[str, list[str]]]], device: torch.device
    ) -> None:
        self.left, self.spent, self.seconds = 0, 0, 0.0
        for case, variants in (share for share in shares if share[1]):
            tuned = [name for name in variants if method(name).centre is not None]
            fresh = (len(variants) + len(variants.keys() & case.paper_rates)) * case.seeds
            fresh += sum(map(len, variants.values())) * min(case.sweep_seeds, case.seeds)
            self.left += fresh * case.gradients + case.grid * sum(map(case.tuning_budget, tuned))
            print(
                f"{case.name}: {', '.join(variants)} on {device}, {case.gradients:,} gradients a "
                f"run. First {case.grid * len(tuned)} or more runs to tune rates, then {fresh} on "
                "fresh seeds."
            )

    def done(self, gradients: int, seconds: float | None) -> str:
        """Count a run, which took no `seconds` if it was stored."""
        self.left = max(0, self.left - gradients)
        if seconds is not None:
            self.spent, self.seconds = self.spent + gradients, self.seconds + seconds
        return f"about {tqdm.format_interval(self.left * self.seconds / max(1, self.spent))} left"


@dataclass
class Comparison:
    """Runs the optimizers of one case, each into its own result file."""

    case: Case
    folder: Path
    data: DataSource
    device: torch.device
    plan: Plan
    bf16: bool = False
    redo: bool = False

    @cached_property
    def task(self) -> Task:
        return build_task(self.case, self.data, self.device)

    def open(self, name: str) -> results.Result:
        setup: dict[str, Any] = {"optimizer": name, "task": self.case.task, "data": self.task.data}
        setup |= {"options": self.case.options, "gradients": self.case.gradients}
        setup |= {"device": self.device.type, "bf16": self.bf16}
        result = results.resume(self.path(name), setup, self.redo)
        # These say how runs are read, not how they were made, so stored runs stay valid.
        result["setup"] |= {"group": self.case.group, "full_batch": self.task.full_batch}
        result["setup"]["judged"] = "validation"
        return result

    def path(self, name: str) -> Path:
        return self.folder / f"{name.replace(':', '_')}.json"

    def run(self, variants: dict[str, list[str]]) -> None:
        """Tune each optimizer; then run it, and its variants at the rate that it chose.

        The optimizers take turns on each fresh seed, so that a machine's drift hits all alike.
        """
        case, jobs = self.case, []
        for name in variants:
            result = self.open(name)
            chosen = self.choose_rate(result)
            papers = {"paper's rate": case.paper_rates[name]} if name in case.paper_rates else {}
            jobs.append((result, chosen | papers, case.seeds))
            seeds = min(case.sweep_seeds, case.seeds)
            jobs += [(self.open(variant), chosen, seeds) for variant in variants[name]]
        for fresh in range(1, case.seeds + 1):
            for result, rates, seeds in jobs:
                result["rates"] = rates
                for lr in rates.values() if fresh <= seeds else ():
                    self.train(result, lr, TUNING_SEED + fresh, case.gradients)
        for result, _, _ in jobs:
            results.write(self.path(result["setup"]["optimizer"]), result)

    def choose_rate(self, result: results.Result) -> dict[str, float]:
        case, name = self.case, result["setup"]["optimizer"]
        if (centre := method(name).centre) is None:
            return {"untuned": 1.0}

        def score(lr: float) -> float:
            return best_loss(self.train(result, lr, TUNING_SEED, case.tuning_budget(name)))

        return {"tuned": tune(score, case.centres.get(base_name(name), centre), case.grid)}

    def train(self, result: results.Result, lr: float, seed: int, budget: int) -> Run:
        name, runs = result["setup"]["optimizer"], result["runs"]
        label = f"{self.case.name} {name} lr={lr:g} seed={seed}"
        code = provenance.of_run(self.case.task, name)
        same = [r for r in runs if (r["lr"], r["seed"], r["budget"]) == (lr, seed, budget)]
        if same and same[0].get("code") == code:
            self.plan.done(budget, None)
            return same[0]
        if same:
            tqdm.write(f"{label}: stale, as other code made it; running it again")
        started = time.perf_counter()
        training = Training(self.task, method(name), lr, seed, self.device, self.bf16)
        run = training.run(
            budget, math.ceil(self.case.points * budget / self.case.gradients), label
        )
        if seed != TUNING_SEED:
            run["test"] = training.test()
        runs[:] = [other for other in runs if other not in same]
        runs.append(run | {"code": code, "environment": results.environment(self.device)})
        results.write(self.path(name), result)
        left = self.plan.done(budget, time.perf_counter() - started)
        tqdm.write(f"{label}: {run['status']}, best validation loss {best_loss(run):.4g}; {left}")
        return run
