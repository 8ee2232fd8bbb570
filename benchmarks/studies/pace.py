"""Each task's time for one gradient and step. The optimizers take turns, against drift."""

import itertools
import statistics
from collections.abc import Iterator
from functools import partial

import torch

from .. import config
from ..data.source import DataSource
from ..methods import method
from ..protocol import build_task
from ..study import Columns, Row
from ..training import Training, clock, stored

FIRST_STEPS = 4  # not timed: they allocate, and find out whether the batch is full
TURNS = 3


def measure(
    case: config.Case,
    optimizers: list[str],
    steps: int,
    bf16: bool,
    data: DataSource,
    device: torch.device,
) -> Columns:
    task, runs = build_task(case, data, device), {}
    for name in optimizers:
        rate = case.centres.get(name, method(name).centre or 1.0)
        runs[name] = Training(task, method(name), rate, 1, device, bf16)
    times: dict[str, list[float]] = {name: [] for name in runs}
    for count in (FIRST_STEPS, *[steps] * TURNS):
        for name, run in runs.items():
            start, before = clock(device), run.gradients
            for run.batch in itertools.islice(run.batches, count):  # noqa: B020
                run.step(case.gradients)
            times[name].append(1000 * (clock(device) - start) / (run.gradients - before))
    return {name: stored(statistics.median(turns[1:])) for name, turns in times.items()}


def rows(
    data: DataSource,
    device: torch.device,
    experiments: list[str],
    optimizers: list[str],
    steps: int,
    heavy: dict[str, int],
) -> Iterator[Row]:
    """`heavy` gives shorter turns to experiments, and runs them under bfloat16 autocast."""
    for label, case in config.labelled_cases(experiments).items():
        options = heavy.get(label, steps), label in heavy
        yield Row(
            "ms-a-gradient", label, partial(measure, case, optimizers, *options, data, device)
        )
