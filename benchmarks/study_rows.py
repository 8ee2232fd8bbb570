"""Runs a study: an experiment that is no comparison of training runs.

A study's module has `rows(data, device, **options)`, which yields the rows of its tables. Each
table is one result file, and each row is saved as soon as it is measured.
"""

import importlib.util
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import BenchmarkError, provenance, results
from .config import Experiment
from .data.source import DataSource
from .devices import clock

Columns = dict[str, Any]  # "curve", if present, holds a plot: its x values, then its y values

IN_FLOAT64 = ("bilinear", "bratu", "classic", "linear", "nist", "solver_speed")  # not on MPS
TIMING_SECONDS = 1.0  # a quick call is repeated for this long, as one timing is too noisy


@dataclass(frozen=True)
class Row:
    table: str
    name: str
    measure: Callable[[], Columns]


def run_study(
    experiment: Experiment, folder: Path, data: DataSource, device: torch.device, redo: bool
) -> None:
    if device.type == "mps" and experiment.study in IN_FLOAT64:
        device = torch.device("cpu")
    name = f"{__package__}.studies.{experiment.study}"
    if importlib.util.find_spec(name) is None:
        raise BenchmarkError(f"study = {experiment.study!r}: name a file of benchmarks/studies.")
    try:
        module = importlib.import_module(name)
        rows = module.rows(data, device, **experiment.options)
    except TypeError as error:
        raise BenchmarkError(f"{experiment.name}: {error}. Mend its config.") from error
    setup = {"study": experiment.study, "options": experiment.options, "device": device.type}
    tables: dict[str, results.Result] = {}
    versions = provenance.of_study(experiment.study or "")
    for row in tqdm(list(rows), desc=experiment.name, unit="row", leave=False, disable=None):
        path = folder / f"{row.table}.json"
        if row.table not in tables:
            tables[row.table] = results.resume(path, setup, redo)
        runs = tables[row.table]["runs"]
        at = next((i for i, run in enumerate(runs) if run["name"] == row.name), len(runs))
        if at == len(runs) or not provenance.is_current(runs[at], versions):
            if at < len(runs):
                tqdm.write(
                    f"{row.table} {row.name}: stale, as another version made it; measuring again"
                )
            columns = row.measure()
            run = {"name": row.name, "curve": columns.pop("curve", None), "columns": columns}
            run |= provenance.stamp(versions) | {"environment": results.environment(device)}
            runs[at : at + 1] = [run]
            results.write(path, tables[row.table])


def seconds(call: Callable[[], object], device: torch.device, at_least: float) -> float:
    """The median time of a call, repeated until `at_least` seconds have passed."""
    times: list[float] = []
    while not times or sum(times) < at_least:
        start = clock(device)
        call()
        times.append(clock(device) - start)
    return statistics.median(times)
