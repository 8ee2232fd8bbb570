"""The comparison: tune a rate on validation data with seed 0, then run fresh seeds."""

import hashlib
import importlib.util
import inspect
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import BenchmarkError, checkpoints, files, provenance, results
from .baselines.line_search import NonlinearCG
from .config import Case
from .data.source import DataSource
from .methods import base_name, method
from .task import Task
from .training import Run, Training

TUNING_SEED = 0
EXTENSIONS = 8  # rates that may be added to a grid, to bring its best off the edge
SECONDS_BETWEEN_SAVES = 60  # of a run that is under way


def rate(index: int) -> float:
    """Return a rate of the grid ..., 0.1, 0.3, 1, 3, 10, ..., where rate(0) is 1."""
    return float(f"{3 if index % 2 else 1}e{index // 2}")


def tune(score: Callable[[float], float], centre: float, size: int) -> float:
    """Return the rate of lowest score, on a grid that grows until the best is not at its edge."""
    first = round(2 * math.log10(centre)) - size // 2
    scores = {index: score(rate(index)) for index in range(first, first + size)}
    while True:
        best = min(sorted(scores), key=scores.__getitem__)
        if min(scores) < best < max(scores) or len(scores) >= size + EXTENSIONS:
            return rate(best)
        index = best - 1 if best == min(scores) else best + 1
        scores[index] = score(rate(index))


def best_loss(run: Run) -> float:
    """Return a run's best validation loss after its start, or infinity if it diverged."""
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
        self.gradients_left = 0
        self.gradients_timed = 0
        self.seconds = 0.0
        for case, variants in shares:
            if variants:
                self.announce(case, variants, device)

    def announce(self, case: Case, variants: dict[str, list[str]], device: torch.device) -> None:
        """Print and count the runs of one case."""
        tuned = [name for name in variants if needs_tuning(case, name)]
        at_paper_rates = variants.keys() & case.paper_rates
        swept = sum(len(names) for names in variants.values())
        runs = (len(variants) + len(at_paper_rates)) * case.seeds
        runs += swept * min(case.sweep_seeds, case.seeds)
        self.gradients_left += runs * case.gradients
        self.gradients_left += case.grid * sum(case.tuning_budget(name) for name in tuned)
        print(
            f"{case.task} {case.name}: {', '.join(variants)} on {device}, {case.gradients:,} "
            f"gradients a run. First {case.grid * len(tuned)} or more runs to tune rates, then "
            f"{runs} on fresh seeds."
        )

    def done(self, gradients: int, seconds: float | None) -> str:
        """Count a run, which took no `seconds` if it was stored. Return the time that is left."""
        self.gradients_left = max(0, self.gradients_left - gradients)
        if seconds is not None:
            self.gradients_timed += gradients
            self.seconds += seconds
        left = self.gradients_left * self.seconds / max(1, self.gradients_timed)
        return f"about {tqdm.format_interval(left)} left"


def needs_tuning(case: Case, name: str) -> bool:
    """Return whether this optimizer's rate is to be found on a grid."""
    return case.tune and method(name).centre is not None


def known_rate(case: Case, name: str) -> float:
    """Return the rate that an optimizer takes without tuning."""
    centre = method(name).centre
    if centre is None:
        return 1.0
    base = base_name(name)
    return float(case.known_rates.get(base, case.centres.get(base, centre)))


@dataclass
class Job:
    """The runs of one optimizer on fresh seeds."""

    result: results.Result
    rates: dict[str, float]  # by how each was chosen
    seeds: int


@dataclass
class Comparison:
    """Runs the optimizers of one case, each into its own result file."""

    case: Case
    folder: Path
    data: DataSource
    device: torch.device
    plan: Plan
    precision: str = "fp32"
    redo: bool = False
    fused: bool = False

    @cached_property
    def task(self) -> Task:
        return build_task(self.case, self.data, self.device)

    def open(self, name: str) -> results.Result:
        """Return an optimizer's result file, with the runs that it already holds."""
        setup = {
            "optimizer": name,
            "task": self.case.task,
            "data": self.task.data,
            "data_digest": self.task.data_digest,
            "options": self.case.options,
            "gradients": self.case.gradients,
            "device": self.device.type,
            "bf16": self.precision == "bf16",
            "fp16": self.precision == "fp16",
            "fused": self.fused,
        }
        result = results.resume(self.path(name), setup, self.redo)
        # These say how runs are read, not how they were made, so stored runs stay valid.
        result["setup"] |= {
            "group": self.case.group,
            "full_batch": self.task.full_batch,
            "steps_per_epoch": self.task.epoch,
            "judged": "validation",
        }
        return result

    def path(self, name: str) -> Path:
        return self.folder / f"{name.replace(':', '_')}.json"

    def run(self, variants: dict[str, list[str]]) -> None:
        """Tune each optimizer; then run it, and its variants at the rate that it chose.

        The optimizers take turns on each fresh seed, so that a machine's drift hits all alike.
        """
        case = self.case
        jobs = []
        for name in variants:
            result = self.open(name)
            chosen = self.choose_rate(result)
            rates = dict(chosen)
            if name in case.paper_rates:
                rates["paper's rate"] = case.paper_rates[name]
            jobs.append(Job(result, rates, case.seeds))
            for variant in variants[name]:
                jobs.append(Job(self.open(variant), chosen, min(case.sweep_seeds, case.seeds)))

        for job in jobs:
            job.result["rates"] = job.rates
        for fresh in range(1, case.seeds + 1):
            for job in jobs:
                if fresh <= job.seeds:
                    for lr in job.rates.values():
                        self.train(job.result, lr, TUNING_SEED + fresh, case.gradients)
        for job in jobs:
            results.write(self.path(job.result["setup"]["optimizer"]), job.result)

    def choose_rate(self, result: results.Result) -> dict[str, float]:
        """Return the optimizer's rate, under a key that says how it was chosen."""
        case = self.case
        name = result["setup"]["optimizer"]
        centre = method(name).centre
        if centre is None:
            return {"untuned": 1.0}
        if not case.tune:
            return {"known": known_rate(case, name)}

        def score(lr: float) -> float:
            return best_loss(self.train(result, lr, TUNING_SEED, case.tuning_budget(name)))

        return {"tuned": tune(score, case.centres.get(base_name(name), centre), case.grid)}

    def train(self, result: results.Result, lr: float, seed: int, budget: int) -> Run:
        """Return one run: the stored one if it is current, or else a new one, which is stored."""
        name = result["setup"]["optimizer"]
        label = f"{self.case.task} {self.case.name} {name} lr={lr:g} seed={seed}"
        versions = provenance.of_run(name)
        key = (lr, seed, budget)
        earlier = [run for run in result["runs"] if (run["lr"], run["seed"], run["budget"]) == key]
        if earlier and provenance.is_current(earlier[0], versions):
            self.plan.done(budget, None)
            return earlier[0]
        if earlier:
            tqdm.write(f"{label}: stale, as another version made it; running it again")

        files.prepare_folder(self.folder)
        started = time.perf_counter()
        training = Training(
            self.task, method(name), lr, seed, self.device, self.precision, self.fused
        )
        unfinished = UnfinishedRun(training, self.folder, result["setup"] | versions, budget)
        if not self.redo and unfinished.resume():
            tqdm.write(f"{label}: resumed after {training.gradients:,} gradients")
        points = math.ceil(self.case.points * budget / self.case.gradients)
        run = training.run(budget, points, label, unfinished.save_now_and_then)
        if seed != TUNING_SEED:
            run["test"] = training.test()
            if self.task.forecast is not None:
                run["forecast"] = self.task.forecast(training.model)
        run |= provenance.stamp(versions)
        run["environment"] = results.environment(self.device)

        result["runs"] = [other for other in result["runs"] if other not in earlier] + [run]
        results.write(self.path(name), result)
        unfinished.path.unlink(missing_ok=True)
        left = self.plan.done(budget, time.perf_counter() - started)
        tqdm.write(f"{label}: {run['status']}, best validation loss {best_loss(run):.4g}; {left}")
        return run


class UnfinishedRun:
    """The checkpoint from which a pre-empted run goes on.

    Its file is named after everything that determines the run, so no other run can pick it up.
    """

    def __init__(
        self, training: Training, folder: Path, setup: dict[str, Any], budget: int
    ) -> None:
        self.training = training
        identity = json.dumps([setup, training.lr, training.seed, budget], sort_keys=True)
        self.path = folder / f"unfinished-{hashlib.sha256(identity.encode()).hexdigest()[:12]}.pt"
        self.saved_at = time.monotonic()

    def resume(self) -> bool:
        """Load the checkpoint if there is one, and return whether there was."""
        if not self.path.exists():
            return False
        checkpoints.resume(self.training, self.path, {})
        return True

    def save_now_and_then(self) -> None:
        """Save the run if enough time has passed, and if it would go on exactly as without."""
        has_own_loop = isinstance(self.training.optimizer, NonlinearCG)
        if has_own_loop or self.training.task.collect is not None:
            return
        if time.monotonic() - self.saved_at >= SECONDS_BETWEEN_SAVES:
            checkpoints.save(self.training, self.path, {})
            self.saved_at = time.monotonic()
