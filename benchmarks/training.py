"""One training run, with its cost counted in gradients and seconds."""

import copy
import itertools
import math
import time
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from .baselines.line_search import NonlinearCG
from .methods import Method
from .task import Batch, Metrics, Task

Run = dict[str, Any]

BLOW_UP = 100  # a run that ends at this many times its first loss has diverged
CALIBRATION_BATCHES = 20  # of BatchNorm statistics, for weights that are averaged outside training


def clock(device: torch.device) -> float:
    """Seconds. On one CPU thread they are CPU time, which a neighbouring job does not add to."""
    if device.type != "cpu":
        torch.accelerator.synchronize()
    elif torch.get_num_threads() == 1:
        return time.process_time()
    return time.perf_counter()


class Training:
    """The seed alone fixes the first weights, the batches and dropout, whatever the method."""

    def __init__(
        self, task: Task, method: Method, lr: float, seed: int, device: torch.device, bf16: bool
    ) -> None:
        torch.manual_seed(seed)
        self.task, self.method, self.lr, self.seed, self.device = task, method, lr, seed, device
        self.model = task.model().to(device)
        trained = [p for p in self.model.parameters() if p.requires_grad]
        self.optimizer: Any = method.build(trained, lr=lr)
        self.batches = task.batches(torch.Generator().manual_seed(seed))
        if task.collect:
            self.batches = task.collect(self.model, seed)
        self.batch: Batch = ()
        self.autocast = torch.autocast(device.type, torch.bfloat16, enabled=bf16)
        self.gradients, self.steps, self.seconds = 0, 0, 0.0
        self.losses: list[Tensor] = []
        self.curve: dict[str, list[float | None]] = {}

    def closure(self) -> Tensor:
        self.gradients += 1
        self.optimizer.zero_grad()
        with self.autocast:
            loss = self.task.loss(self.model, self.batch)
        loss.backward()
        return loss.detach()

    def step(self, budget: int) -> Tensor:
        """One step on `batch`, in a run of this many gradients. Returns the loss before it."""
        self.optimizer.param_groups[0]["lr"] = self.lr * self.method.schedule(
            self.gradients, budget
        )
        if self.method.closure:
            return self.optimizer.step(self.closure)
        loss = self.closure()
        self.optimizer.step()
        return loss

    def evaluate(self, part: str) -> Metrics:
        model, averaged = self.model, self.method.average and hasattr(self.optimizer, "eval")
        if averaged:
            self.optimizer.eval()
            if any(isinstance(layer, nn.BatchNorm2d) for layer in model.modules()):
                model = copy.deepcopy(model)
                batches = self.task.batches(torch.Generator().manual_seed(self.seed))
                with self.autocast, torch.random.fork_rng([]):
                    torch.optim.swa_utils.update_bn(
                        itertools.islice(batches, CALIBRATION_BATCHES), model
                    )
        with self.autocast:
            metrics = self.task.evaluate(model.eval(), part)
        self.model.train()
        if averaged:
            self.optimizer.train()
        return metrics

    def record(self) -> bool:
        """Add a point to the curve, and say whether its losses are finite."""
        validation = self.evaluate("validation")
        point = {"steps": self.steps, "gradients": self.gradients, "seconds": self.seconds}
        point["validation"] = validation.pop("loss")
        if self.task.full_batch:
            point["train"] = self.evaluate("train")["loss"]
        else:
            point["train"] = torch.stack(self.losses).mean().item() if self.losses else math.nan
        self.losses.clear()
        for name, value in (point | validation).items():
            self.curve.setdefault(name, []).append(stored(value))
        return math.isfinite(point["validation"] + (point["train"] if self.steps else 0))

    def run(self, budget: int, points: int, label: str = "") -> Run:
        """Train until the budget of gradients is spent, evaluating `points` times on the way."""
        finite = self.record()
        due = budget / points
        progress = tqdm(total=budget, desc=label, unit="grad", leave=False, disable=None)
        started = clock(self.device)

        def finished(loss: Tensor | float) -> bool:
            nonlocal due, finite, started
            self.steps += 1
            self.losses.append(torch.as_tensor(loss))
            if self.gradients >= min(due, budget):
                self.seconds += clock(self.device) - started
                finite = self.record()
                due = (self.gradients * points // budget + 1) * budget / points
                progress.update(self.gradients - progress.n)
                started = clock(self.device)
            return self.gradients >= budget or not finite

        with progress:
            for self.batch in self.batches:  # noqa: B020
                if isinstance(self.optimizer, NonlinearCG):
                    self.optimizer.run(self.closure, finished)
                    break
                if finished(self.step(budget)):
                    break
        judged = self.curve["train" if self.task.full_batch else "validation"]
        diverged = not finite or (judged[-1] or 0) > BLOW_UP * (judged[0] or 0)
        run: Run = {"lr": self.lr, "seed": self.seed, "budget": budget, "curve": self.curve}
        return run | {"status": "diverged" if diverged else "finished"}

    def test(self) -> dict[str, float | None]:
        return {name: stored(value) for name, value in self.evaluate("test").items()}


def stored(value: float) -> float | None:
    """Five digits, and null for what JSON cannot hold."""
    if isinstance(value, int):
        return value
    return float(f"{value:.5g}") if math.isfinite(value) else None
