"""`race`: the suite's comparison, on a user's own model and data."""

import itertools
import math
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from nltgcr_torch.utils.checks import require, require_count, require_positive

from .config import Case
from .data.source import DataSource
from .devices import choose_device, usable_gpus
from .methods import TUNED_ADAM, WINDOW
from .protocol import Comparison
from .report import plots, tables
from .report.names import TUNED
from .report.summary import Summary
from .task import Batch, Metrics, Task
from .time_left import TimeLeft

NESTEROV = "nesterov-warmup-cosine"
POINTS = 20  # evaluations in a run
OVERFITTED = 1.2  # a final ratio of losses that is this much worse than the best gets a remark


@dataclass(frozen=True)
class Race:
    """The result of `race`. Each ratio is NLTGCR's value over tuned Adam's, so under 1 is a win.

    The first three ratios are those of the one-gradient update.

    Attributes:
        table: The results of both of NLTGCR's updates and of the tuned rivals, as Markdown.
        plot: The path of the plot.
        loss: The ratio of the best validation losses.
        gradients: The ratio of the gradients needed to reach tuned Adam's best validation loss.
            It is infinite if NLTGCR never reached it.
        final_loss: The ratio of the validation losses at the end. If it is far above `loss`,
            NLTGCR overfitted after its best point, and wins only with early stopping.
        window_loss: The same as `loss`, for the window update. It gets as many gradients as the
            others, and so half as many steps.
        window_gradients: The same as `gradients`, for the window update.
    """

    table: str
    plot: Path
    loss: float
    gradients: float
    final_loss: float = math.nan
    window_loss: float = math.nan
    window_gradients: float = math.nan

    def __str__(self) -> str:
        text = f"{self.table}\n\n"
        if self.final_loss > OVERFITTED * max(1, self.loss):
            text += (
                f"NLTGCR's validation loss rose after its best point, and ended at "
                f"{self.final_loss:.2g} times tuned Adam's. It needs early stopping here.\n\n"
            )
        return f"{text}Plot: {self.plot}"


def race(
    model: Callable[[], nn.Module],
    loss: Callable[[Any, Any], Tensor],
    steps: int,
    *,
    train: Iterable[Any],
    validation: Iterable[Any],
    seeds: int = 1,
    adam_lr: float = 1e-3,
    nesterov_lr: float | None = None,
    weight_decay: Mapping[str, float] | None = None,
    device: str | torch.device = "auto",
    out: str | Path = "results",
) -> Race:
    """Race NLTGCR's two updates, untuned, against Adam, which is tuned first.

    It takes 10 runs or more, and 14 with Nesterov.

    Args:
        model: Builds a fresh model, as in `lambda: MyNetwork()`.
        loss: `loss(model, batch)` gives a batch's mean loss. It must be positive.
        steps: The budget of each run, in gradients.
        train: Batches that can be gone through again, such as a DataLoader or a list. Their
            tensors are moved to the device.
        validation: Batches of the same kind. The validation loss is their mean.
        seeds: The runs of each optimizer, after the tuning.
        adam_lr: The middle of the first three rates that Adam tries.
        nesterov_lr: If given, Nesterov's method runs too, with a warm-up and a cosine decay, and
            this is the middle of its first three rates.
        weight_decay: For each method that is to have one, as they mean different things by it:
            `{"nltgcr": 0.3, "adam": 0.05, "nesterov": 5e-4}`. Only the matrices decay.
        out: Each race gets a new folder in it, for its result files and plot.
    """
    fresh = callable(model) and not isinstance(model, nn.Module)
    require(fresh, "model", type(model), "a function that builds one: each run starts afresh")
    require(callable(loss), "loss", loss, "a function of the model and a batch")
    require_count("steps", steps)
    require_count("seeds", seeds)
    require_positive("adam_lr", adam_lr)
    centres = dict.fromkeys(TUNED_ADAM, adam_lr)
    if nesterov_lr is not None:
        require_positive("nesterov_lr", nesterov_lr)
        centres[NESTEROV] = nesterov_lr
    for name, batches in (("train", train), ("validation", validation)):
        again = isinstance(batches, Iterable) and not isinstance(batches, Iterator)
        require(again, name, type(batches), "a DataLoader or a list: each run goes through it")

    case = Case(
        name="main",
        task="race",
        gradients=steps,
        seeds=seeds,
        optimizers=["nltgcr", WINDOW, *centres],
        arguments=_decay_arguments({} if weight_decay is None else weight_decay, nesterov_lr),
        points=min(POINTS, steps),
        grid=3,
        centres=centres,
        group="sweep",
    )
    with _restoring_devices_and_generators():
        where = choose_device(str(device))
        task = _task(model, loss, train, validation, where)
        _try_out(task, where)
        Path(out).mkdir(parents=True, exist_ok=True)
        home = tempfile.mkdtemp(prefix=time.strftime("race-%Y%m%d-%H%M-"), dir=out)
        folder = Path(home, "cpu", case.name)
        variants: dict[str, list[str]] = {name: [] for name in case.optimizers}
        comparison = Comparison(case, folder, DataSource(None), where, TimeLeft())
        comparison.task = task
        comparison.announce(variants)
        comparison.run(variants)

    summary = Summary(folder)
    plots.plot_case(summary, folder / "plot.png")
    ratios = summary.versus("nltgcr")
    window = summary.versus(WINDOW)
    return Race(
        table=tables.case_table(summary, ("nltgcr", WINDOW, TUNED, NESTEROV)),
        plot=folder / "plot.png",
        loss=ratios.best_loss,
        gradients=ratios.gradients,
        final_loss=ratios.final_loss,
        window_loss=window.best_loss,
        window_gradients=window.gradients,
    )


def _decay_arguments(weight_decay: Any, nesterov_lr: float | None) -> dict[str, dict[str, Any]]:
    """Return the `arguments` of a case that give each method its weight decay."""
    racing = {"nltgcr", "adam"} | ({"nesterov"} if nesterov_lr else set())
    is_table = isinstance(weight_decay, Mapping) and weight_decay.keys() <= racing
    remedy = 'one like {"nltgcr": 0.3, "adam": 0.05}, which may have "nesterov" with nesterov_lr'
    require(is_table, "weight_decay", weight_decay, remedy)
    for name, value in weight_decay.items():
        is_valid = isinstance(value, int | float) and 0 <= value < math.inf
        require(is_valid, f"weight_decay[{name!r}]", value, "a number of at least 0")
    return {name: {"weight_decay": x, "decay_vectors": False} for name, x in weight_decay.items()}


@contextmanager
def _restoring_devices_and_generators() -> Iterator[None]:
    """Leave the user's current GPU and random generators as they were."""
    gpus = list(range(usable_gpus()))
    current = torch.cuda.device(torch.cuda.current_device()) if gpus else nullcontext()
    with current, torch.random.fork_rng(gpus):
        yield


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
    first = task.model().to(device)
    second = task.model()
    in_second = {id(param) for param in second.parameters()}
    shared = any(param.requires_grad and id(param) in in_second for param in first.parameters())
    require(not shared, "model", "the same weights twice", "a function that builds or copies them")
    value = task.loss(first, next(task.batches(torch.Generator())))
    single = isinstance(value, Tensor) and value.ndim == 0 and value.requires_grad
    shown = value.shape if isinstance(value, Tensor) and value.ndim else value
    require(single, "loss(model, batch)", shown, "one that returns a scalar tensor with a gradient")
    task.evaluate(first.eval(), "validation")
