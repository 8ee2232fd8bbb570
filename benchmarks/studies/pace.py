"""Each task's time for one gradient and step. The optimizers take turns, against drift."""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from functools import partial

import torch

from .. import config
from ..data.source import DataSource
from ..methods import method
from ..protocol import build_task
from ..study_rows import Columns, Row
from ..training import Training, clock, stored

EARLY = 40  # steps that cost the default more, as its bases turn at each
TURNS = 3


def measure(
    case: config.Case,
    optimizers: list[str],
    steps: int,
    shorter: int,
    bf16: bool,
    data: DataSource,
    device: torch.device,
) -> Columns:
    """The first optimizer's turns last `steps`. The others' steps are all alike, so need fewer."""
    task, runs = build_task(case, data, device), {}
    optimizers = optimizers + [name for name in case.optimizers if name.endswith("-recipe")]
    for name in optimizers:
        rate = case.centres.get(name, method(name).centre or 1.0)
        runs[name] = Training(task, method(name), rate, 1, device, "bf16" if bf16 else "fp32")

    def turn(run: Training, count: int) -> float:
        start, before = clock(device), run.gradients
        for run.batch in itertools.islice(run.batches, count):  # noqa: B020
            run.step(case.budget(task.epoch))
        return 1000 * (clock(device) - start) / (run.gradients - before)

    ours, *rivals = optimizers
    for name in rivals:
        turn(runs[name], 2)  # not timed: they allocate, and warm the model's kernels up
    early = turn(runs[ours], EARLY)
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _, name in itertools.product(range(TURNS), runs):
        times[name].append(turn(runs[name], steps if name == ours else shorter))
    columns = {name: stored(statistics.median(turns)) for name, turns in times.items()}
    return columns | {f"{ours}, first {EARLY}": stored(early)}


def rows(
    data: DataSource,
    device: torch.device,
    experiments: list[str],
    optimizers: list[str],
    steps: int,
    heavy: dict[str, int],
    slow: Sequence[str] = (),
) -> Iterator[Row]:
    """`heavy` tasks run under bfloat16 autocast, and the rivals' turns last as long as it says.

    On `slow` ones they last three steps.
    """
    cases = {config.label(n, c.name): c for n in experiments for c in config.load(n, "cpu").cases}
    for label, case in cases.items():
        options = steps, heavy.get(label, 3 if label in slow else steps), label in heavy
        run = partial(measure, case, optimizers, *options, data, device)
        yield Row("ms-a-gradient", label, run)
