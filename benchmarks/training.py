"""One training run, with its cost counted in gradients and seconds."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from nltgcr_torch import NLTGCR, LossClosure, averaged

from . import BenchmarkError
from .baselines.line_search import NonlinearCG
from .devices import clock
from .methods import Method
from .task import Batch, Metrics, Task

Run = dict[str, Any]

BLOW_UP = 100  # a run that ends at this many times its first loss has diverged
WARM_UP_STEPS = 3
AUTOCAST_DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}


def fuse(optimizer: Any) -> None:
    """Turn on `fused` before the first step, if the optimizer has that option."""
    for group in optimizer.param_groups:
        if "fused" in group:
            group["fused"] = True
        if "fused" in group and "foreach" in group:  # torch's optimizers take one or the other
            group["foreach"] = False


class Training:
    """A model, its optimizer and its batches, with the curve of losses so far.

    The seed alone fixes the first weights, the batches and dropout, whatever the method.
    `precision` is "fp32", or "bf16" or "fp16" for autocast. fp16 also scales the loss. With
    `fused`, each optimizer that has that option gets it. A budget counts `unit`: "gradients" or
    "steps".
    """

    def __init__(
        self,
        task: Task,
        method: Method,
        lr: float,
        seed: int,
        device: torch.device,
        precision: str = "fp32",
        fused: bool = False,
        unit: str = "gradients",
    ) -> None:
        torch.manual_seed(seed)
        self.unit = unit
        self.task = task
        self.method = method
        self.lr = lr
        self.seed = seed
        self.device = device
        self.model = task.model().to(device)
        trained = [param for param in self.model.parameters() if param.requires_grad]
        self.optimizer: Any = method.build(trained, lr=lr)
        if fused:
            fuse(self.optimizer)
        self.batches = task.batches(torch.Generator().manual_seed(seed))
        self.batch: Batch = ()

        dtype = AUTOCAST_DTYPES[precision]
        self.autocast = torch.autocast(device.type, dtype, enabled=dtype is not None)
        self.scaler = torch.amp.GradScaler(device.type, enabled=precision == "fp16")

        self.gradients = 0
        self.steps = 0
        self.seconds = 0.0
        self.losses: list[Tensor] = []  # of the steps since the curve's last point
        self.curve: dict[str, list[float | None]] = {}
        self.is_finite = True  # whether the losses at its last point are
        self.best_loss = math.inf  # on the validation data
        self.best_model: dict[str, Tensor] = {}  # the state dict that gave it
        self.best_model_at_half: dict[str, Tensor] = {}  # the same, if the method `has_half_run`

    @property
    def spent(self) -> int:
        """Of the budget."""
        return self.steps if self.unit == "steps" else self.gradients

    def backward(self) -> Tensor:
        """Compute the gradient on the current batch, and return the loss."""
        self.gradients += 1
        self.optimizer.zero_grad()
        with self.autocast:
            loss = self.task.loss(self.model, self.batch)
        self.scaler.scale(loss).backward()
        return loss.detach()

    def closure(self) -> Tensor:
        """`backward` for methods that call it themselves. They need unscaled gradients."""
        loss = self.backward()
        self.scaler.unscale_(self.optimizer)
        self.scaler.update()
        return loss

    def step(self, budget: int) -> Tensor:
        """Take one step on `batch`, in a run of this budget. Return the loss before it."""
        factor = self.method.schedule(self.spent, budget)
        for group in self.optimizer.param_groups:
            group["lr"] = self.lr * factor
        if self.method.loss_closure:
            return self.step_with_loss_closure()
        if self.method.closure:
            return self.optimizer.step(self.closure)
        loss = self.backward()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        return loss

    def step_with_loss_closure(self) -> Tensor:
        """The optimizer calls backward itself, and each exact product counts as a gradient."""
        if self.method.exact and self.scaler.is_enabled():
            raise BenchmarkError("An exact jvp cannot run with --fp16. Use --bf16, or neither.")
        losses = []

        def scaled_loss() -> Tensor:
            self.gradients += 1
            with self.autocast:
                losses.append(self.task.loss(self.model, self.batch))
            return self.scaler.scale(losses[-1])

        self.optimizer.step(LossClosure(self.model, scaled_loss), scaler=self.scaler)
        self.scaler.update()
        return losses[0].detach()

    @contextmanager
    def evaluated_model(self) -> Iterator[nn.Module]:
        """Yield the model in evaluation mode, at the averaged weights if the method uses them."""
        if self.method.average and hasattr(self.optimizer, "eval"):
            batches = self.task.batches(torch.Generator().manual_seed(self.seed))
            forward = self.autocast(partial(self.task.loss, self.model))
            with averaged(self.model, self.optimizer, batches, forward=forward):
                yield self.model
            return
        try:
            yield self.model.eval()
        finally:
            self.model.train()

    def evaluate(self, part: str) -> Metrics:
        """Return the present model's metrics on "train", "validation" or "test"."""
        with self.evaluated_model() as model, self.autocast:
            return self.task.evaluate(model, part)

    def record(self) -> None:
        """Add a point to the curve."""
        with self.evaluated_model() as model, self.autocast:
            metrics = self.task.evaluate(model, "validation")
            validation_loss = metrics.pop("loss")
            if self.steps > 0 and validation_loss < self.best_loss:
                self.best_loss = validation_loss
                self.best_model = copy.deepcopy(model.state_dict())
            if self.task.full_batch:
                training_loss = self.task.evaluate(model, "train")["loss"]
            elif self.losses:
                training_loss = torch.stack(self.losses).mean().item()
            else:
                training_loss = math.nan
        self.losses.clear()

        point = {
            "steps": self.steps,
            "gradients": self.gradients,
            "seconds": self.seconds,
            "validation": validation_loss,
            "train": training_loss,
        }
        for name, value in (point | metrics).items():
            self.curve.setdefault(name, []).append(stored(value))
        is_training_finite = self.steps == 0 or math.isfinite(training_loss)
        self.is_finite = math.isfinite(validation_loss) and is_training_finite

    def warm_up(self) -> float:
        """Take a few steps to load the kernels, and return the seconds of the last one's gradient.

        Afterwards this run is fit for nothing else.
        """
        for batch in itertools.islice(self.batches, WARM_UP_STEPS):
            self.batch = batch
            self.gradients = 0
            started = clock(self.device)
            if isinstance(self.optimizer, NonlinearCG):
                self.closure()
            else:
                self.step(WARM_UP_STEPS)
        return (clock(self.device) - started) / max(1, self.gradients)

    def train(
        self,
        budget: int,
        interval: Fraction | int,
        label: str = "",
        after_point: Callable[[], None] = lambda: None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        """Train until the budget is spent, or a loss is not finite. This is the only loop.

        Args:
            interval: The share of the budget from one evaluation to the next.
            after_point: Called after each evaluation, when the run can be saved.
            should_stop: Asked after each step. The run can be saved if it stops there.
        """
        if not self.curve:
            self.record()
        if self.spent >= budget:
            return
        unit = self.unit.removesuffix("s")
        progress = tqdm(
            total=budget, initial=self.spent, desc=label, unit=unit, leave=False, disable=None
        )
        started = clock(self.device)

        def count_step(loss: Tensor | float) -> bool:
            """Count a step, evaluate if that is due, and return whether the run has ended."""
            nonlocal started
            self.steps += 1
            self.losses.append(torch.as_tensor(loss))
            progress.update(self.spent - progress.n)
            at_last_point = int(self.curve[self.unit][-1] or 0)
            is_due = self.spent >= budget or self.spent // interval > at_last_point // interval
            stops = should_stop()
            if is_due or stops:
                self.seconds += clock(self.device) - started
            if is_due:
                self.record()
                if self.method.has_half_run and self.spent <= math.ceil(budget / 2):
                    self.best_model_at_half = self.best_model
                after_point()
                started = clock(self.device)
            return stops or self.spent >= budget or not self.is_finite

        with progress:
            for batch in self.batches:
                self.batch = batch
                if isinstance(self.optimizer, NonlinearCG):
                    self.optimizer.run(self.closure, count_step)
                    break
                if count_step(self.step(budget)):
                    break

    def run(
        self,
        budget: int,
        points: int,
        label: str = "",
        after_point: Callable[[], None] = lambda: None,
    ) -> Run:
        """`train`, with this many evaluations. Return the record that a result file holds."""
        self.train(budget, Fraction(budget, points), label, after_point)
        losses = self.curve["train" if self.task.full_batch else "validation"]
        diverged = not self.is_finite or (losses[-1] or 0) > BLOW_UP * (losses[0] or 0)
        return {
            "lr": self.lr,
            "seed": self.seed,
            "budget": budget,
            "curve": self.curve,
            "status": "diverged" if diverged else "finished",
        } | ({"update": self.optimizer.stats.update} if isinstance(self.optimizer, NLTGCR) else {})

    def test(self, at_half: bool = False) -> dict[str, float | None]:
        """End the training, and return the test metrics at the best validation loss.

        The model keeps those weights.

        Args:
            at_half: Whether to look only at the first half of the run.
        """
        best = self.best_model_at_half if at_half else self.best_model
        if best:
            self.model.load_state_dict(best)
        with self.autocast:
            metrics = self.task.evaluate(self.model.eval(), "test")
        return {name: stored(value) for name, value in metrics.items()}


def stored(value: float) -> float | None:
    """Return the value to five digits, or None for what JSON cannot hold."""
    if isinstance(value, int):
        return value
    return float(f"{value:.5g}") if math.isfinite(value) else None
