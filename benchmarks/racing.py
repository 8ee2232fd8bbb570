"""`race`: the suite's comparison, on a user's own model and data."""

import itertools
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from nltgcr_torch.checks import require, require_count, require_positive

from .config import Case
from .data.source import DataSource
from .devices import choose_device
from .methods import STRONG_ADAM
from .protocol import Comparison, Plan
from .report import plots, tables
from .report.summary import STRONG, Summary
from .task import Batch, Metrics, Task

POINTS = 20  # evaluations in a run


@dataclass(frozen=True)
class Race:
    """`loss` and `gradients` are NLTGCR's over strong Adam's: under 1 is a win.

    `gradients` is infinite if NLTGCR never reached strong Adam's best loss.
    """

    table: str
    plot: Path
    loss: float
    gradients: float

    def __str__(self) -> str:
        return f"{self.table}\n\nPlot: {self.plot}"


def race(
    model: Callable[[], nn.Module],
    loss: Callable[[Any, Any], Tensor],
    steps: int,
    *,
    train: Iterable[Any],
    validation: Iterable[Any],
    seeds: int = 1,
    adam_lr: float = 1e-3,
    device: str | torch.device = "auto",
    out: str | Path = "results",
) -> Race:
    """Race the untuned NLTGCR against strong Adam, which is tuned first. It takes 9 runs or more.

    Args:
        model: builds a fresh model, as in `lambda: MyNetwork()`.
        loss: `loss(model, batch)` gives a batch's mean loss. It must be positive.
        steps: the budget of each run, in gradients.
        train, validation: batches that can be gone through again, such as a DataLoader or a list.
            Their tensors are moved to the device. The validation loss is the batches' mean.
        seeds: runs of each optimizer, after the tuning.
        adam_lr: the middle of the first three rates that Adam tries.
        out: each race gets a new folder in it, for its result files and plot.
    """
    fresh = callable(model) and not isinstance(model, nn.Module)
    require(fresh, "model", type(model), "a function that builds one: each run starts afresh")
    require(callable(loss), "loss", loss, "a function of the model and a batch")
    require_count("steps", steps)
    require_count("seeds", seeds)
    require_positive("adam_lr", adam_lr)
    for name, batches in (("train", train), ("validation", validation)):
        again = isinstance(batches, Iterable) and not isinstance(batches, Iterator)
        require(again, name, type(batches), "a DataLoader or a list: each run goes through it")

    where, names = choose_device(str(device)), ["nltgcr", *STRONG_ADAM]
    case = Case(
        "main",
        "own",
        steps,
        seeds,
        names,
        points=min(POINTS, steps),
        grid=3,
        centres=dict.fromkeys(STRONG_ADAM, adam_lr),
        group="sweep",
    )
    task = _task(model, loss, train, validation, where)
    with torch.random.fork_rng([where] if where.type == "cuda" else []):
        _try_out(task, where)
        Path(out).mkdir(parents=True, exist_ok=True)
        home = tempfile.mkdtemp(prefix=time.strftime("race-%Y%m%d-%H%M-"), dir=out)
        folder, variants = Path(home, "cpu", case.name), {name: list[str]() for name in names}
        comparison = Comparison(
            case, folder, DataSource(None), where, Plan([(case, variants)], where)
        )
        comparison.task = task
        comparison.run(variants)
    summary = Summary(folder)
    plots.plot_case(summary, folder / "plot.png")
    table = tables.case_table(summary, ("nltgcr", STRONG), seconds=True)
    return Race(table, folder / "plot.png", *summary.versus("nltgcr"))


class _WithLoss(nn.Module):
    """Lets the suite call any model with one argument, as it does to refresh BatchNorm."""

    def __init__(self, model: nn.Module, loss: Callable[[Any, Any], Tensor]) -> None:
        super().__init__()
        require(isinstance(model, nn.Module), "model()", type(model), "one that returns a Module")
        self.model, self.loss = model, loss

    def forward(self, batch: Any) -> Tensor:
        return self.loss(self.model, batch)


def _task(
    model: Callable[[], nn.Module],
    loss: Callable[[Any, Any], Tensor],
    train: Iterable[Any],
    validation: Iterable[Any],
    device: torch.device,
) -> Task:
    def moved(batch: Any) -> Any:
        if hasattr(batch, "to"):  # a tensor, a tokenizer's output or a graph
            return batch.to(device)
        return tree_map_only(Tensor, lambda x: x.to(device), batch)

    def one_pass(name: str, batches: Iterable[Any]) -> Iterator[Any]:
        count = 0
        for count, batch in enumerate(batches, 1):  # noqa: B007
            yield moved(batch)
        require(count > 0, name, type(batches), "at least one batch, in every pass")

    def batches(generator: torch.Generator) -> Iterator[Batch]:
        if isinstance(own := getattr(train, "generator", None), torch.Generator):
            own.manual_seed(generator.initial_seed())  # or each run would get another order
        for _ in itertools.count():
            yield from ((batch,) for batch in one_pass("train", train))

    @torch.no_grad()
    def evaluate(network: nn.Module, part: str) -> Metrics:
        if part == "test":
            return {}
        mean = torch.stack([network(b) for b in one_pass("validation", validation)]).mean().item()
        require(not mean < 0, "loss", mean, "a positive one, as losses are compared by ratio")
        return {"loss": mean}

    def build() -> nn.Module:
        return _WithLoss(model(), loss)

    return Task(build, batches, lambda network, b: network(b[0]), evaluate, False, "your data")


def _try_out(task: Task, device: torch.device) -> None:
    """Before anything is written, and before hours are spent."""
    first, second = task.model().to(device), task.model()
    shared = {id(p) for p in first.parameters() if p.requires_grad} & {
        *map(id, second.parameters())
    }
    require(not shared, "model", "the same weights twice", "a function that builds or copies them")
    value = task.loss(first, next(task.batches(torch.Generator())))
    single = isinstance(value, Tensor) and value.ndim == 0 and value.requires_grad
    shown = value.shape if isinstance(value, Tensor) and value.ndim else value
    require(single, "loss(model, batch)", shown, "one that returns a scalar tensor with a gradient")
    task.evaluate(first.eval(), "validation")
