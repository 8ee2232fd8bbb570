"""The comparison: tune a rate on validation data with seed 0, then run fresh seeds."""

import hashlib
import importlib.util
import inspect
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import BenchmarkError, checkpoints, files, provenance, results
from .baselines.line_search import NonlinearCG
from .config import Case
from .data.source import DataSource
from .devices import peak_memory_from_now
from .methods import base_name, method
from .task import Task
from .time_left import TimeLeft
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


def flaw_of(run: Run, versions: provenance.Versions) -> str | None:
    """Return why a stored run must be made again, or None if it need not be."""
    if not provenance.is_current(run, versions):
        return "stale, as another version made it"
    if run["seed"] != TUNING_SEED and not run.get("test"):
        return "stored without its test result"
    return None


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
    time_left: TimeLeft
    precision: str = "fp32"
    redo: bool = False
    fused: bool = False
    _warmed_up: set[str] = field(default_factory=set)

    @cached_property
    def task(self) -> Task:
        return build_task(self.case, self.data, self.device)

    @property
    def budget(self) -> int:
        return self.case.budget(self.task.epoch)

    def start(self, name: str, lr: float, seed: int) -> Training:
        """Return a run that has yet to take its first step."""
        chosen = method(name, self.case.arguments_of(name))
        options = (self.precision, self.fused, self.case.unit)
        return Training(self.task, chosen, lr, seed, self.device, *options)

    def warm_up(self, name: str) -> float:
        """Load this optimizer's kernels before any clock starts. Return a gradient's seconds."""
        self._warmed_up.add(name)
        return self.start(name, known_rate(self.case, name), TUNING_SEED).warm_up()

    def announce(self, variants: dict[str, list[str]]) -> None:
        """Fetch the data, say what is about to run, and estimate how long that will take."""
        case = self.case
        runs = tuning_runs = gradients = 0
        for name, swept in variants.items():
            own_runs = case.seeds * (2 if name in case.paper_rates else 1)
            own_runs += len(swept) * min(case.sweep_seeds, case.seeds)
            own_tuning_runs = case.grid if needs_tuning(case, name) else 0
            runs += own_runs
            tuning_runs += own_tuning_runs
            gradients += own_runs * self.gradients_of(name, self.budget)
            tuning_budget = case.tuning_budget(self.task.epoch)
            gradients += own_tuning_runs * self.gradients_of(name, tuning_budget)

        self.time_left.add(self.folder, gradients, self.warm_up(next(iter(variants))))
        plan = f"{runs} run{'' if runs == 1 else 's'}"
        if tuning_runs:
            plan = f"First {tuning_runs} or more runs to tune rates, then {runs} on fresh seeds"
        print(
            f"{case.task} {case.name}: {', '.join(variants)} on {self.device}, {self.budget:,} "
            f"{case.unit} a run. {plan}: about {self.time_left.of(self.folder)}, less what is "
            "stored."
        )

    def gradients_of(self, name: str, budget: int) -> int:
        """Return about how many gradients a run of this budget takes."""
        return budget * (method(name).gradients_per_step if self.case.unit == "steps" else 1)

    def open(self, name: str) -> results.Result:
        """Return an optimizer's result file, with the runs that it already holds."""
        setup = {
            "optimizer": name,
            "task": self.case.task,
            "data": self.task.data,
            "data_digest": self.task.data_digest,
            "options": self.case.options,
            "arguments": self.case.arguments_of(name),
            "gradients": self.budget,
            "unit": self.case.unit,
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
                        self.train(job.result, lr, TUNING_SEED + fresh, self.budget)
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

        budget = case.tuning_budget(self.task.epoch)
        tried = []

        def score(lr: float) -> float:
            tried.append(lr)
            if len(tried) > case.grid:
                self.time_left.extend(self.folder, self.gradients_of(name, budget))
            return best_loss(self.train(result, lr, TUNING_SEED, budget))

        return {"tuned": tune(score, case.centres.get(base_name(name), centre), case.grid)}

    def train(self, result: results.Result, lr: float, seed: int, budget: int) -> Run:
        """Return one run: the stored one if it is current, or else a new one, which is stored."""
        name = result["setup"]["optimizer"]
        label = f"{self.case.task} {self.case.name} {name} lr={lr:g} seed={seed}"
        versions = provenance.of_run(name, self.task.full_batch)
        key = (lr, seed, budget)
        earlier = [run for run in result["runs"] if (run["lr"], run["seed"], run["budget"]) == key]
        if earlier:
            flaw = flaw_of(earlier[0], versions)
            if flaw is None:
                self.time_left.finish(self.folder, self.gradients_of(name, budget))
                return earlier[0]
            tqdm.write(f"{label}: {flaw}; running it again")

        files.prepare_folder(self.folder)
        if name not in self._warmed_up:
            self.warm_up(name)
        peak_memory = peak_memory_from_now(self.device)
        started = time.perf_counter()
        training = self.start(name, lr, seed)
        unfinished = UnfinishedRun(training, self.folder, result["setup"] | versions, budget)
        if not self.redo and unfinished.resume():
            tqdm.write(f"{label}: resumed after {training.gradients:,} gradients")
        resumed_at = training.gradients
        points = math.ceil(self.case.points * budget / self.budget)
        run = training.run(budget, points, label, unfinished.save_now_and_then)
        run["peak_bytes"] = peak_memory()
        if seed != TUNING_SEED:
            if training.best_model_at_half:
                run["test_at_half"] = training.test(at_half=True)
            run["test"] = training.test()
            if self.task.forecast is not None:
                run["forecast"] = self.task.forecast(training.model)
        run |= provenance.stamp(versions)
        run["environment"] = results.environment(self.device)

        result["runs"] = [other for other in result["runs"] if other not in earlier] + [run]
        results.write(self.path(name), result)
        unfinished.path.unlink(missing_ok=True)
        seconds = time.perf_counter() - started
        self.time_left.observe(self.folder, training.gradients - resumed_at, seconds)
        self.time_left.finish(self.folder, self.gradients_of(name, budget))
        left = f"about {self.time_left.of(self.folder)} left here, {self.time_left.of_all()} in all"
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
        if has_own_loop or not self.training.is_finite:
            return
        if time.monotonic() - self.saved_at >= SECONDS_BETWEEN_SAVES:
            checkpoints.save(self.training, self.path, {})
            self.saved_at = time.monotonic()
