"""Random combinations of ordinary choices in a training loop, with AdamW as the control.

A combination fails if NLTGCR's loss peaks at ten times the larger of the first loss and AdamW's
peak, or if it ends above AdamW's by more than a quarter of the first loss.
"""

import math
import random
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR, LossClosure

from ..data.source import DataSource
from ..study_rows import Columns, Row
from ..task import mlp

STEPS = 200
FEATURES = 16
OUTPUTS = 3
SAMPLES = 640
BATCH_SIZE = 32
FULL_BATCH_SIZE = 128
REPEATS = 10  # steps on each of the "repeated" batches
ADAMW_LR = 1e-2
MAX_PEAK = 10
MAX_EXCESS = 0.25
BLOCK = 100  # combinations in a row of the table


class Recurrent(nn.Module):
    """Reads the features as a sequence."""

    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(4, 16, batch_first=True)
        self.head = nn.Linear(16, OUTPUTS)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x.view(len(x), -1, 4))[0][:, -1])


def normalised() -> nn.Module:
    first = [nn.Linear(FEATURES, 32), nn.BatchNorm1d(32), nn.ReLU()]
    second = [nn.Linear(32, 32), nn.LayerNorm(32), nn.GELU()]
    return nn.Sequential(*first, *second, nn.Linear(32, OUTPUTS))


def convolutional() -> nn.Module:
    layers = [nn.Conv1d(1, 6, 3, padding=1), nn.ReLU(), nn.Conv1d(6, 6, 3, padding=1), nn.ReLU()]
    head = nn.Linear(6 * FEATURES, OUTPUTS)
    return nn.Sequential(nn.Unflatten(1, (1, FEATURES)), *layers, nn.Flatten(), head)


MODELS: dict[str, Callable[[], nn.Module]] = {
    "linear": partial(mlp, FEATURES, OUTPUTS),
    "deep": partial(mlp, FEATURES, 32, 32, 32, 32, OUTPUTS),
    "normalised": normalised,
    "convolutional": convolutional,
    "recurrent": Recurrent,
}
LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "square": F.mse_loss,
    "absolute": F.l1_loss,
    "Huber": F.huber_loss,
    "cross-entropy": lambda outputs, targets: F.cross_entropy(outputs, targets.argmax(1)),
}
SCHEDULES: dict[str, Callable[[int], float]] = {
    "none": lambda step: 1.0,
    "cosine": lambda step: (1 + math.cos(math.pi * step / STEPS)) / 2,
    "cuts": lambda step: 0.1 ** ((step >= STEPS // 2) + (step >= 3 * STEPS // 4)),
    "restarts": lambda step: (1 + math.cos(math.pi * (4 * step / STEPS % 1))) / 2,
    "warm-up": lambda step: min(1.0, 5 * (step + 1) / STEPS),
}
CHOICES: dict[str, list[Any]] = {
    "model": list(MODELS),
    "loss": list(LOSSES),
    "batches": ["fresh", "full", "repeated", "sorted"],
    "clipping": ["none", "norm", "value"],
    "schedule": list(SCHEDULES),
    "dtype": [torch.float32, torch.bfloat16],
    "inputs": ["centred", "raw"],
    "weight_decay": [0.0, 0.1],
    "call": ["step()", "closure", "LossClosure"],
}


@dataclass(frozen=True)
class Combination:
    """One value of each of `CHOICES`. The seed also fixes the data and the first weights."""

    seed: int
    model: str
    loss: str
    batches: str
    clipping: str
    schedule: str
    dtype: torch.dtype
    inputs: str
    weight_decay: float
    call: str

    @classmethod
    def draw(cls, seed: int) -> "Combination":
        generator = random.Random(seed)
        return cls(seed, **{name: generator.choice(values) for name, values in CHOICES.items()})

    def data(self) -> tuple[Tensor, Tensor]:
        """Return inputs, and targets that are a noisy and slightly bent function of them."""
        x = torch.randn(FULL_BATCH_SIZE if self.batches == "full" else SAMPLES, FEATURES)
        linear = x @ torch.randn(FEATURES, OUTPUTS)
        y = linear + linear.tanh() + 0.1 * torch.randn_like(linear)
        if self.inputs == "raw":  # each feature has its own unit and origin
            x = (x + 2 * torch.randn(FEATURES)) * 10 ** torch.empty(FEATURES).uniform_(-1, 1)
        return x.to(self.dtype), y

    def rows(self, targets: Tensor) -> list[Tensor]:
        """Return the rows of each step's batch."""
        if self.batches == "full":
            return [torch.arange(len(targets))] * STEPS
        if self.batches == "sorted":
            key = targets.argmax(1) if self.loss == "cross-entropy" else targets[:, 0]
            epoch = key.argsort(stable=True).split(BATCH_SIZE)
            return [epoch[step % len(epoch)] for step in range(STEPS)]
        drawn = torch.randint(len(targets), (STEPS, BATCH_SIZE))
        repeats = REPEATS if self.batches == "repeated" else 1
        return [drawn[step // repeats] for step in range(STEPS)]


@dataclass(frozen=True)
class Losses:
    """A run's loss on all its data before and after, and the highest on any step's batch."""

    first: float
    peak: float
    last: float


def train(combination: Combination, is_control: bool) -> Losses:
    """Train with NLTGCR, or else with AdamW."""
    torch.manual_seed(combination.seed)
    x, y = combination.data()
    batches = combination.rows(y)
    model = MODELS[combination.model]().to(combination.dtype)
    params = list(model.parameters())
    build: Any = partial(torch.optim.AdamW, lr=ADAMW_LR) if is_control else NLTGCR
    optimizer = build(params, weight_decay=combination.weight_decay)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, SCHEDULES[combination.schedule])

    # A `LossClosure` calls backward itself, so its user clips by an option or in a hook.
    call = "step()" if is_control else combination.call
    if call == "LossClosure" and combination.clipping == "norm":
        optimizer.param_groups[0]["max_grad_norm"] = 1.0
    if call == "LossClosure" and combination.clipping == "value":
        for param in params:
            param.register_hook(lambda gradient: gradient.clamp(-0.5, 0.5))

    def loss_on(rows: Tensor | slice) -> Tensor:
        return LOSSES[combination.loss](model(x[rows]).float(), y[rows])

    def closure(rows: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = loss_on(rows)
        loss.backward()
        if combination.clipping == "norm":
            nn.utils.clip_grad_norm_(params, 1.0)
        elif combination.clipping == "value":
            nn.utils.clip_grad_value_(params, 0.5)
        return loss

    first = loss_on(slice(None)).item()
    losses = []
    for rows in batches:
        if call == "step()":
            losses.append(closure(rows).detach())
            optimizer.step()
        elif call == "closure":
            losses.append(optimizer.step(partial(closure, rows)).detach())
        else:
            losses.append(optimizer.step(LossClosure(model, partial(loss_on, rows))).detach())
        scheduler.step()
    return Losses(first, torch.stack(losses).max().item(), loss_on(slice(None)).item())


def fault(ours: Losses, control: Losses) -> str | None:
    """Return how a run has failed, or None. A NaN fails."""
    if not ours.peak < MAX_PEAK * max(ours.first, control.peak):
        return "peaks too high"
    if not ours.last <= control.last + MAX_EXCESS * ours.first:
        return "ends too high"
    return None


def fault_of(seed: int) -> str | None:
    """Draw a combination, train it with both optimizers, and judge it."""
    combination = Combination.draw(seed)
    with warnings.catch_warnings(action="ignore"):
        return fault(train(combination, is_control=False), train(combination, is_control=True))


def measure(seeds: range) -> Columns:
    faults = {seed: fault_of(seed) for seed in seeds}
    failed = [f"{seed} {fault}" for seed, fault in faults.items() if fault]
    return {"combinations": len(seeds), "failed": len(failed), "which": "; ".join(failed) or "none"}


def rows(data: DataSource, device: torch.device, count: int) -> Iterator[Row]:
    """Yield a row for each block of seeds. The models are so small that they stay on the CPU."""
    for start in range(0, count, BLOCK):
        seeds = range(start, min(count, start + BLOCK))
        yield Row("failures", f"seeds {seeds[0]} to {seeds[-1]}", partial(measure, seeds))
