"""The time of whole training iterations beside AdamW's, on random data. It needs only torch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR, LossClosure

from . import networks
from .devices import clock

WARM_UP = 60  # steps, after which each kind of step has its CUDA graph
TIMED = 40  # two periods of the updates of the bases
BATCHES = 4
Build = Callable[..., torch.optim.Optimizer]


@dataclass(frozen=True)
class Workload:
    """A network and the shape of its batch. A shape of two sides is one of tokens."""

    network: Callable[[], nn.Module]
    shape: tuple[int, ...]
    classes: int
    bfloat16: bool = False

    def batch(self, device: torch.device) -> tuple[Tensor, Tensor]:
        draw_classes = partial(torch.randint, self.classes, device=device)
        if len(self.shape) == 2:
            return draw_classes(self.shape), draw_classes(self.shape)
        images = torch.randn(self.shape, device=device)
        return images.contiguous(memory_format=torch.channels_last), draw_classes(self.shape[:1])


WORKLOADS = {
    "cnn": Workload(networks.cnn, (64, 1, 28, 28), 10),
    "resnet32": Workload(networks.cifar_resnet, (128, 3, 32, 32), 10),
    "resnet50": Workload(networks.resnet50, (64, 3, 224, 224), 1000, bfloat16=True),
    "gpt-2": Workload(networks.gpt2, (8, 1024), 50304, bfloat16=True),
}


def seconds_per_iteration(workload: Workload, build: Build, device: torch.device) -> float:
    """Time the README's loop, which waits for the device only at its end."""
    torch.manual_seed(0)
    model = workload.network().to(device)
    optimizer = build(model.parameters())
    batches = [workload.batch(device) for _ in range(BATCHES)]

    def loss(inputs: Tensor, targets: Tensor) -> Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=workload.bfloat16):
            return F.cross_entropy(model(inputs).movedim(1, -1).flatten(0, -2), targets.flatten())

    def run(steps: int) -> float:
        start = clock(device)
        for step in range(steps):
            this_loss = partial(loss, *batches[step % BATCHES])
            if optimizer.defaults.get("window"):
                optimizer.step(LossClosure(model, this_loss))
            else:
                optimizer.zero_grad()
                this_loss().backward()
                optimizer.step()
        return (clock(device) - start) / steps

    run(WARM_UP)
    return run(TIMED)


def print_table(names: list[str], device: torch.device, fused: bool) -> None:
    """Print a row for each of these workloads. One that does not fit in memory says so."""
    builds: dict[str, Build] = {"AdamW, fused": partial(torch.optim.AdamW, fused=True)}
    for update, window in (("one-gradient", False), ("window", True)):
        builds[update] = partial(NLTGCR, window=window, full_batch=False, fused=False)
        if fused:
            builds[f"{update}, fused"] = partial(builds[update], fused=True)

    print("\nWhole iterations, as multiples of the time with AdamW (foreach).\n")
    print(f"| network | AdamW's ms | {' | '.join(builds)} |\n|{' --- |' * (len(builds) + 2)}")
    for name in names:
        seconds = partial(seconds_per_iteration, WORKLOADS[name], device=device)
        try:
            adamw = seconds(partial(torch.optim.AdamW, foreach=True))
            cells = [1000 * adamw, *(seconds(build) / adamw for build in builds.values())]
            row = " | ".join(f"{cell:.2f}" for cell in cells)
        except torch.OutOfMemoryError:
            row = "out of memory" + " |" * len(builds)
        print(f"| {name} | {row} |", flush=True)
