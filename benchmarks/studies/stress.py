"""The default under strain: long runs, tiny and huge batches, and `lr` away from 1."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from benchmarks import config
from benchmarks.data.source import DataSource
from benchmarks.methods import method
from benchmarks.protocol import builder
from benchmarks.study import Columns, Row
from benchmarks.training import Training

SEED = 6  # one that neither tuning nor the reported runs use
DEAD = 0.9  # a run that ends above this share of its first loss has learnt nothing, or lost it


def measure(case: config.Case, lr: float, data: DataSource, device: torch.device) -> Columns:
    task = builder(case.task)(data, device, **case.options)
    training = Training(task, method("nltgcr"), lr, SEED, device, bf16=False)
    run = training.run(case.gradients, case.points)
    losses = run["curve"]["train" if task.full_batch else "validation"]
    best = min(math.inf if loss is None else loss for loss in losses)
    status = run["status"]
    if status == "finished" and losses[-1] > DEAD * losses[0]:
        status = "dead"
    return {"first loss": losses[0], "best loss": best, "last loss": losses[-1], "status": status}


def rows(
    data: DataSource,
    device: torch.device,
    experiments: list[str],
    length: int,
    rates: list[float],
    batch_gradients: dict[str, int],
) -> Iterator[Row]:
    run = partial(measure, data=data, device=device)
    for name in experiments:
        for case in config.load(name, "cpu").cases:
            label = name if case.name == "main" else f"{name} {case.name}"
            if case.group == "sweep":
                continue
            long = replace(case, gradients=length * case.gradients)
            yield Row(f"budget-times-{length}", label, partial(run, long, 1.0))
            for lr in rates:
                yield Row("lr", f"{label}, lr {lr:g}", partial(run, case, lr))
            batched = "batch_size" in inspect.signature(builder(case.task)).parameters
            if batched and case.options.get("batch_size") != "full":
                for size, gradients in batch_gradients.items():
                    options = case.options | {"batch_size": int(size)}
                    resized = replace(case, options=options, gradients=gradients)
                    yield Row("batch-size", f"{label}, batch {size}", partial(run, resized, 1.0))
