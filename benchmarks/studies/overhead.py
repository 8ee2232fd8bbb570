"""An optimizer's own time and memory, on real shapes but with a cheap quadratic for a loss."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.data.source import DataSource
from benchmarks.memory import torch_bytes
from benchmarks.methods import method
from benchmarks.study import Columns, Row
from benchmarks.task import mlp
from benchmarks.tasks import cifar10_resnet32, mnist_cnn
from benchmarks.training import clock, stored

MEMORY_STEPS = 14  # enough to fill the history of L-BFGS(10)
BATCHES = 3
TORCH: dict[str, Any] = {
    "adamw": partial(torch.optim.AdamW, foreach=True),
    "lbfgs": partial(
        torch.optim.LBFGS, max_iter=1, max_eval=25, history_size=10, line_search_fn="strong_wolfe"
    ),
}


class Loop:
    """Steps on a quadratic whose centre moves from batch to batch, unless the batch is full."""

    def __init__(self, model: nn.Module, name: str, device: torch.device) -> None:
        # torch's L-BFGS cannot take channels_last.
        model = model.to(device, memory_format=torch.contiguous_format)  # type: ignore[call-overload]
        self.params, self.device = list(model.parameters()), device
        self.name, _, batch = name.partition(", ")
        self.centres = [
            [torch.randn_like(p) for p in self.params] for _ in range(1 if batch else BATCHES)
        ]
        self.bends = [torch.rand_like(p).square_() for p in self.params]
        self.gradients = [torch.empty_like(p) for p in self.params]
        self.scratch = [torch.empty_like(p) for p in self.params]
        self.inside = 0.0

    @torch.no_grad()
    def closure(self, centres: list[Tensor]) -> Tensor:
        start, loss = clock(self.device), torch.zeros((), device=self.device)
        for p, centre, bend, g, offset in zip(
            self.params, centres, self.bends, self.gradients, self.scratch, strict=True
        ):
            p.grad = torch.mul(torch.sub(p, centre, out=offset), bend, out=g)
            loss += offset.mul_(g).sum() / 2
        self.inside += clock(self.device) - start
        return loss

    def run(self, steps: int) -> tuple[Any, float]:
        """The optimizer, and the seconds a step that it spent outside the closure."""
        optimizer: Any = (TORCH.get(self.name) or method(self.name).build)(self.params)
        self.inside, start = 0.0, clock(self.device)
        for step in range(steps):
            optimizer.zero_grad()
            optimizer.step(partial(self.closure, self.centres[step % len(self.centres)]))
        return optimizer, (clock(self.device) - start - self.inside) / steps


def measure(model: Callable[[], nn.Module], name: str, steps: int, device: torch.device) -> Columns:
    torch.manual_seed(0)
    loop = Loop(model(), name, device)
    size = sum(p.nbytes for p in loop.params)
    peak, lasting = torch_bytes(lambda: loop.run(min(steps, MEMORY_STEPS)))
    return {
        "ms a step": stored(1000 * loop.run(steps)[1]),
        "lasting memory, in models": round(lasting / size, 1),
        "peak memory, in models": round(peak / size, 1),
    }


def rows(
    data: DataSource,
    device: torch.device,
    optimizers: dict[str, int],
    millions: list[int],
    scaling_steps: int,
) -> Iterator[Row]:
    for table, model in (("cnn", mnist_cnn.network), ("resnet32", cifar10_resnet32.network)):
        for name, steps in optimizers.items():
            yield Row(table, name, partial(measure, model, name, steps, device))
    for size in millions:
        layers = partial(mlp, *[1000] * (size + 1))
        for name in ("nltgcr", "adamw"):
            run = partial(measure, layers, name, scaling_steps, device)
            yield Row("scaling", f"{name}, {size} million parameters", run)
