"""`check`: the step on this machine's device against the CPU's, and its cost beside AdamW's.

It needs only torch, and prints Markdown to paste into an issue.
"""

import math
import platform
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch import NLTGCR, __version__

from . import iterations
from .counting import Reads
from .devices import clock
from .iterations import WARM_UP, Build
from .memory import torch_bytes

COMPARED = 70  # steps, of which each kind has been replayed if CUDA graphs are in use
TIMED = 20  # steps: one period of the updates of the bases


@dataclass(frozen=True)
class Scenario:
    """A few steps on a quadratic, whose centre moves at each step unless the batch is full."""

    build: Build
    steps: int = COMPARED
    full_batch: bool = False
    dtype: torch.dtype = torch.float32
    allow_tf32: bool = False
    tolerance: float = 0.02  # of the distance moved


SCENARIOS = {
    "minibatches": Scenario(NLTGCR),
    "minibatches, diagonal preconditioner": Scenario(partial(NLTGCR, preconditioner="diagonal")),
    "minibatches, TF32 allowed": Scenario(NLTGCR, allow_tf32=True),
    "minibatches, bfloat16 weights": Scenario(NLTGCR, dtype=torch.bfloat16, tolerance=0.25),
    "minibatches, float16 weights": Scenario(NLTGCR, dtype=torch.float16, tolerance=0.1),
    "window update": Scenario(partial(NLTGCR, window=True, m=2)),
    "capturable": Scenario(partial(NLTGCR, capturable=True)),
    "full batch": Scenario(partial(NLTGCR, full_batch=True), steps=10, full_batch=True),
    "the paper's method": Scenario(partial(NLTGCR.paper, m=2), steps=5, full_batch=True),
}


FUSED_SCENARIOS = {
    "minibatches, fused": Scenario(partial(NLTGCR, weight_decay=0.3, fused=True)),
    "window update, fused": Scenario(partial(NLTGCR, window=True, m=2, fused=True)),
}


def shapes(width: int, layers: int) -> nn.Module:
    blocks = (nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(layers))
    return nn.Sequential(nn.Embedding(1000, width), nn.Conv2d(16, 48, 3), *blocks)


@contextmanager
def tf32_allowed() -> Iterator[None]:
    earlier = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(earlier)


def moved(
    scenario: Scenario, device: torch.device, dtype: torch.dtype, is_reference: bool = False
) -> Tensor:
    """Return how far the weights move, on a problem that is the same on every device.

    The reference takes ordinary eager steps.
    """
    torch.manual_seed(0)
    first = [param.detach().to(scenario.dtype) for param in shapes(64, 1).parameters()]
    params = [start.to(device, dtype, copy=True).requires_grad_() for start in first]
    curvatures = [0.1 + torch.rand(start.shape) for start in first]
    centres = [torch.randn(start.shape) / 4 for start in first]
    noise_level = 0.0 if scenario.full_batch else 1.0
    optimizer: Any = scenario.build(params)
    if is_reference:
        optimizer.param_groups[0] |= {"fused": False, "capturable": False}

    @torch.no_grad()
    def set_gradients(targets: list[Tensor]) -> None:
        for param, curvature, target in zip(params, curvatures, targets, strict=True):
            param.grad = curvature.to(param) * (param - target.to(param))

    with tf32_allowed() if scenario.allow_tf32 else nullcontext(), warnings.catch_warnings():
        warnings.filterwarnings("error", "NLTGCR could not capture")  # or eager steps would pass
        for _ in range(scenario.steps):
            targets = [centre + noise_level * torch.randn_like(centre) for centre in centres]
            optimizer.step(partial(set_gradients, targets))
    pairs = zip(params, first, strict=True)
    return torch.cat([(param.detach().cpu().double() - start).flatten() for param, start in pairs])


def disagreement(scenario: Scenario, device: torch.device) -> float:
    """Return the distance from the CPU's float64 steps, as a fraction of the distance moved."""
    expected = moved(scenario, torch.device("cpu"), torch.float64, is_reference=True)
    try:
        return float((moved(scenario, device, scenario.dtype) - expected).norm() / expected.norm())
    except RuntimeWarning as warning:
        print(warning, file=sys.stderr)
        return math.nan


def count_waits(step: Callable[[], object], device: torch.device) -> int:
    """Return how often a call waits for the device. On CUDA, torch itself counts that."""
    if device.type != "cuda":
        with Reads() as reads:
            step()
        return reads.counts.total()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)


def cost(build: Build, device: torch.device, width: int) -> str:
    """Return cells of a table: milliseconds, state and peak in model sizes, and waits."""
    params = list(shapes(width, 4).to(device).parameters())
    gradients = [[torch.randn_like(param) for param in params] for _ in range(3)]
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer = build(params)
    options = optimizer.param_groups[0]
    step: Callable[[], object] = optimizer.step
    times: list[float] = []

    def closure() -> None:  # a quadratic with a new centre at each step
        torch._foreach_copy_([param.grad for param in params], gradients[len(times) % 3])  # type: ignore[misc]
        torch._foreach_add_([param.grad for param in params], [p.detach() for p in params])  # type: ignore[misc]

    def run(steps: int) -> None:
        for _ in range(steps):
            closure()
            start = clock(device)
            step()
            times.append(clock(device) - start)

    if options.get("window"):
        step = partial(optimizer.step, closure)
    peak, state = torch_bytes(partial(run, 2))  # before any capture
    size = sum(param.nbytes for param in params)
    memory = f"{state / size:.2f} | {peak / size:.2f}"
    run(WARM_UP - len(times))
    waits = count_waits(step, device)
    if options["capturable"] and device.type == "cuda":
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            step()
        step = graph.replay
    run(TIMED)
    return f"{1000 * statistics.mean(times[-TIMED:]):.2f} | {memory} | {waits}"


def check(device: torch.device, width: int, fused: bool, networks: list[str]) -> bool:
    """Print the report, and say whether every step agreed.

    Args:
        width: Of the transformer on which the optimizer alone is measured.
        fused: Whether to try that option too.
        networks: Those of `iterations.WORKLOADS` to time.
    """
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"nltgcr-torch {__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}: {name}")
    print(f"Float32 products: {torch.get_float32_matmul_precision()} precision\n")
    print("| update | distance from the CPU's float64 steps | agrees |\n| --- | --- | --- |")
    agreed = True
    for label, scenario in (SCENARIOS | FUSED_SCENARIOS if fused else SCENARIOS).items():
        error = disagreement(scenario, device)
        agrees = error < scenario.tolerance
        print(f"| {label} | {error:.1e} | {'yes' if agrees else '**no**'} |")
        agreed = agreed and agrees

    print(f"\nThe step alone, on a transformer of width {width}. Memory is in model sizes.\n")
    print("| optimizer | ms a step | state | peak | waits |\n| --- | --- | --- | --- | --- |")
    builds: dict[str, Build] = {"NLTGCR": NLTGCR}
    builds["NLTGCR, window update"] = partial(NLTGCR, window=True)
    builds["NLTGCR, capturable"] = partial(NLTGCR, capturable=True)
    if fused:
        builds["NLTGCR, fused"] = partial(NLTGCR, fused=True)
        builds["NLTGCR, window update, fused"] = partial(NLTGCR, window=True, fused=True)
    builds["AdamW, foreach"] = partial(torch.optim.AdamW, foreach=True)
    builds["AdamW, fused"] = partial(torch.optim.AdamW, fused=True)
    for label, build in builds.items():
        print(f"| {label} | {cost(build, device, width)} |")
    if networks:
        iterations.print_table(networks, device, fused)
    return agreed
