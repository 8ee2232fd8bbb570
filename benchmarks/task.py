"""What the runner needs to know of a training problem."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Batch = tuple[Tensor, ...]
Metrics = dict[str, float]

EVALUATION_BATCH = 250_000  # input values for each forward pass: bounds an evaluation's memory


@dataclass(frozen=True)
class Task:
    """A model, its data and its loss."""

    model: Callable[[], nn.Module]
    batches: Callable[[torch.Generator], Iterator[Batch]]
    loss: Callable[[nn.Module, Batch], Tensor]
    evaluate: Callable[[nn.Module, str], Metrics]  # on "train", "validation" or "test"
    full_batch: bool  # a deterministic fit, whose whole training loss is recorded too
    data: str  # the name that figures carry
    epoch: int = 1  # steps in one pass over the data
    data_digest: str = ""  # changes with the data, so that no result of other data is reused
    forecast: Callable[[nn.Module], dict[str, Any]] | None = None  # of a time series


def digest(*tensors: Tensor) -> str:
    """Return a short fingerprint of the tensors' shapes, values and order of rows.

    It is rounded, so that the last bits, in which machines differ, do not count.
    """
    parts = []
    for tensor in tensors:
        rows = tensor.unsqueeze(-1)
        row_sums = rows.sum(tuple(range(1, rows.ndim))).cpu().double()
        weighted = row_sums.abs() @ torch.linspace(1, 2, len(row_sums), dtype=torch.float64)
        parts.append(f"{tuple(tensor.shape)} {weighted:.6g}")
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def split(rows: Batch, validation: int, test: int = 0) -> tuple[Batch, Batch, Batch]:
    """Training, validation and test rows, by one fixed shuffle that all seeds share."""
    count = len(rows[0])
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    validation = min(validation, count // 5)
    parts = order.split([count - validation - test, validation, test])
    train, held_out, last = (tuple(column[part] for column in rows) for part in parts)
    return train, held_out, last


def supervised(
    name: str,
    model: Callable[[], nn.Module],
    parts: tuple[Batch, Batch, Batch],
    device: torch.device,
    batch_size: int | str,
    criterion: Callable[[Tensor, Tensor], Tensor] = F.cross_entropy,
    augment: Callable[[Tensor, torch.Generator], Tensor] | None = None,
) -> Task:
    """A task on (input, target) pairs. `batch_size` is a number or "full"."""
    sets = {
        part: tuple(column.to(device) for column in rows)
        for part, rows in zip(("train", "validation", "test"), parts, strict=True)
    }

    def batches(generator: torch.Generator) -> Iterator[Batch]:
        inputs, targets = sets["train"]
        while isinstance(batch_size, str):
            yield inputs, targets
        size = min(batch_size, len(inputs))
        while True:
            order = torch.randperm(len(inputs), generator=generator).to(device)
            for rows in order.split(size)[: len(inputs) // size]:
                yield augment(inputs[rows], generator) if augment else inputs[rows], targets[rows]

    @torch.no_grad()
    def evaluate(network: nn.Module, part: str) -> Metrics:
        inputs, targets = sets[part]
        chunks = inputs.split(max(1, EVALUATION_BATCH // inputs[0].numel()))
        outputs = torch.cat([network(chunk) for chunk in chunks]).float()
        metrics = {"loss": criterion(outputs, targets).item()}
        if criterion is F.cross_entropy:
            metrics["accuracy"] = (outputs.argmax(1) == targets).float().mean().item()
        return metrics

    def loss(network: nn.Module, batch: Batch) -> Tensor:
        return criterion(network(batch[0]).float(), batch[1])

    epoch = 1 if isinstance(batch_size, str) else max(1, len(parts[0][0]) // batch_size)
    return Task(
        model,
        batches,
        loss,
        evaluate,
        full_batch=batch_size == "full",
        data=name,
        epoch=epoch,
        data_digest=digest(*(column for rows in parts for column in rows)),
    )


def mlp(*widths: int, activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Flatten()]
    for fan_in, fan_out in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    return nn.Sequential(*layers[:-1])
