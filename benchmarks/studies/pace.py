"""Each task's time for one gradient and step. The optimizers take turns, against drift.

Long runs are made at different times, and beside other jobs, so their own seconds do not compare.
The report multiplies their gradients by these times instead.
"""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from functools import partial

import torch

from .. import config
from ..data.source import DataSource
from ..devices import clock
from ..methods import method
from ..protocol import build_task, known_rate
from ..study_rows import Columns, Row
from ..training import Training, stored

EARLY = 40  # steps that cost NLTGCR more, as its bases turn at each
TURNS = 3
SLOW_TURN = 3  # steps


def early_column(optimizer: str) -> str:
    return f"{optimizer}, first {EARLY}"


def measure(
    case: config.Case,
    optimizers: Sequence[str],
    steps: int,
    shorter: int,
    bf16: bool,
    data: DataSource,
    device: torch.device,
) -> Columns:
    """Return each optimizer's milliseconds for a gradient.

    NLTGCR's turns last `steps`. The others' steps are all alike, so theirs can be `shorter`.
    """
    task = build_task(case, data, device)
    precision = "bf16" if bf16 else "fp32"
    runs = {}
    for name in optimizers:
        chosen = method(name, case.arguments_of(name))
        runs[name] = Training(task, chosen, known_rate(case, name), 1, device, precision)
    ours = [name for name in runs if name.startswith("nltgcr")]

    def turn(run: Training, count: int) -> float:
        started = clock(device)
        gradients_before = run.gradients
        for batch in itertools.islice(run.batches, count):
            run.batch = batch
            run.step(case.budget(task.epoch))
        return 1000 * (clock(device) - started) / (run.gradients - gradients_before)

    for name in runs.keys() - ours:
        turn(runs[name], 2)  # not timed: they allocate, and warm the model's kernels up
    early = {early_column(name): stored(turn(runs[name], EARLY)) for name in ours}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _, name in itertools.product(range(TURNS), runs):
        times[name].append(turn(runs[name], steps if name in ours else shorter))
    return {name: stored(statistics.median(turns)) for name, turns in times.items()} | early


def rows(
    data: DataSource,
    device: torch.device,
    experiments: list[str],
    optimizers: list[str],
    steps: int,
    heavy: dict[str, int],
    slow: Sequence[str] = (),
    on_networks: Sequence[str] = (),
) -> Iterator[Row]:
    """Yield a row for each case.

    Args:
        heavy: Cases that run under bfloat16 autocast, with the steps of a rival's turn.
        slow: Cases on which a rival's turn is short.
        on_networks: The optimizers to time on the paper's four networks, in a table of its own.
    """
    networks = config.load(config.NETWORKS, "cpu").parts if on_networks else []
    tables = {"networks": (networks, on_networks), "ms-a-gradient": (experiments, optimizers)}
    for table, (names, timed) in tables.items():
        for name in names:
            for case in config.load(name, "cpu").cases:
                label = config.label(name, case.name)
                shorter = heavy.get(label, SLOW_TURN if label in slow else steps)
                options = (timed, steps, shorter, label in heavy, data, device)
                yield Row(table, label, partial(measure, case, *options))
