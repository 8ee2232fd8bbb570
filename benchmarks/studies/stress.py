"""The default under strain: long runs, odd batches, scales and first weights, and new data."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import nn

from .. import config
from ..data.source import DataSource
from ..methods import method
from ..protocol import build_task, takes_batches
from ..study_rows import Columns, Row
from ..training import Training

SEED = 6  # one that neither tuning nor the reported runs use
DEAD = 0.9  # a run that ends above this share of its first loss has learnt nothing, or lost it
POINTS = 10


def scale_loss(factor: float, training: Training, case: config.Case) -> None:
    loss = training.task.loss
    training.task = replace(training.task, loss=lambda model, batch: factor * loss(model, batch))


@torch.no_grad()
def scale_weights(factor: float, training: Training, case: config.Case) -> None:
    """Zero goes to the last matrix alone: with all at zero, no gradient would leave them."""
    matrices = [p for p in training.model.parameters() if p.ndim > 1]
    for matrix in matrices if factor else matrices[-1:]:
        matrix.mul_(factor)


def other_data_first(training: Training, case: config.Case) -> None:
    """A whole run on inputs whose columns are reversed comes before the one that is judged."""
    first = training.evaluate("validation")["loss"]

    def reverse(_: nn.Module, inputs: tuple[torch.Tensor, ...]) -> torch.Tensor:
        x = inputs[0]
        return x.flip(-1) if x.is_floating_point() else x // 2  # other rows of an embedding

    with training.model.register_forward_pre_hook(reverse):
        training.run(case.gradients, 1)
    training.gradients = training.steps = 0
    training.curve = {"gradients": [0], "validation": [first], "train": [first]}


def measure(
    case: config.Case,
    data: DataSource,
    device: torch.device,
    lr: float = 1.0,
    strain: Callable[[Training, config.Case], None] | None = None,
) -> Columns:
    task = build_task(case, data, device)
    training = Training(task, method("nltgcr"), lr, SEED, device)
    if strain:
        strain(training, case)
    run = training.run(case.gradients, POINTS)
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
    loss_scales: Sequence[float] = (),
    weight_scales: Sequence[float] = (),
    new_data: bool = False,
) -> Iterator[Row]:
    for label, case in config.labelled_cases(experiments).items():
        run = partial(measure, data=data, device=device)
        long = replace(case, gradients=length * case.gradients)
        yield Row(f"budget-times-{length}", label, partial(run, long))
        for lr in rates:
            yield Row("lr", f"{label}, lr {lr:g}", partial(run, case, lr=lr))
        batched = takes_batches(case) and case.options.get("batch_size") != "full"
        for size, gradients in batch_gradients.items() if batched else ():
            options = case.options | {"batch_size": int(size)}
            resized = replace(case, options=options, gradients=gradients)
            yield Row("batch-size", f"{label}, batch {size}", partial(run, resized))
        for table, strain, factors in (
            ("loss-scale", scale_loss, loss_scales),
            ("first-weights", scale_weights, weight_scales),
        ):
            for factor in factors:
                strained = partial(run, case, strain=partial(strain, factor))
                yield Row(table, f"{label}, times {factor:g}", strained)
        if new_data:
            yield Row("new-data", label, partial(run, case, strain=other_data_first))
