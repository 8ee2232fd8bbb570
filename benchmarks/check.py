"""`check`: the step on this machine's device against the CPU's, and its cost beside AdamW's.

It needs only torch, and prints Markdown to paste into an issue.
"""

import platform
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from nltgcr_torch import NLTGCR, __version__

from .counting import Reads
from .memory import torch_bytes

STEPS = 45  # past the first 40, which are special, and so past two of the host's looks at the run
TIMED = 20  # one period of the step's schedule
TOLERANCE = 0.02  # of the distance moved: float32 gives about 1e-6, and TF32 needs room
Build = Callable[..., torch.optim.Optimizer]


def shapes(width: int, layers: int) -> nn.Module:
    blocks = (nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(layers))
    return nn.Sequential(nn.Embedding(1000, width), nn.Conv2d(16, 48, 3), *blocks)


def moved(build: Build, device: torch.device, dtype: torch.dtype) -> Tensor:
    """How far the weights move under gradients that are the same on every device."""
    torch.manual_seed(0)
    first = [p.detach() for p in shapes(64, 2).parameters()]
    params = [p.to(device, dtype, copy=True).requires_grad_() for p in first]
    drifts, optimizer = [torch.randn_like(p) for p in first], build(params)
    for _ in range(STEPS):
        for p, drift in zip(params, drifts, strict=True):
            p.grad = (torch.randn_like(drift) + drift / 4).to(p)
        optimizer.step()
    pairs = zip(params, first, strict=True)
    return torch.cat([(p.detach().cpu().double() - start).flatten() for p, start in pairs])


def disagreement(build: Build, device: torch.device) -> float:
    """Between float32 on the device and float64 on the CPU, as a share of the distance moved."""
    expected = moved(build, torch.device("cpu"), torch.float64)
    return float((moved(build, device, torch.float32) - expected).norm() / expected.norm())


def cost(build: Build, device: torch.device, width: int) -> str:
    """Cells of a table: milliseconds, state and peak in model sizes, and reads from the device."""
    params = list(shapes(width, 4).to(device).parameters())
    gradients = [[torch.randn_like(p) for p in params] for _ in range(3)]
    optimizer, times = build(params), list[float]()

    def run(steps: int) -> None:
        for _ in range(steps):
            for p, g in zip(params, gradients[len(times) % 3], strict=True):
                p.grad = g
            start = now(device)
            optimizer.step()
            times.append(now(device) - start)

    peak, state = torch_bytes(partial(run, 3))
    run(STEPS - 3)
    with Reads() as reads:
        run(1)
    run(TIMED)
    size, ms = sum(p.nbytes for p in params), 1000 * statistics.mean(times[-TIMED:])
    return f"{ms:.1f} | {state / size:.2f} | {peak / size:.2f} | {reads.counts.total()}"


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter()


def check(device: torch.device, width: int) -> bool:
    """Print the report, and say whether every step agreed."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"nltgcr-torch {__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}: {name}")
    print(f"Float32 products: {torch.get_float32_matmul_precision()} precision\n")
    print(
        "| preconditioner | distance from the CPU's float64 steps | agrees |\n| --- | --- | --- |"
    )
    agreed = True
    for kind in ("low-rank", "diagonal"):
        error = disagreement(partial(NLTGCR, preconditioner=kind), device)
        print(f"| {kind} | {error:.1e} | {'yes' if error < TOLERANCE else '**no**'} |")
        agreed &= error < TOLERANCE

    print(f"\nA transformer of 4 layers and width {width}; memory is in model sizes.\n")
    print("| optimizer | ms a step | state | peak | reads |\n| --- | --- | --- | --- | --- |")
    builds: dict[str, Build] = {"NLTGCR": NLTGCR}
    builds["AdamW, fused"] = partial(torch.optim.AdamW, fused=True)
    for label, build in builds.items():
        print(f"| {label} | {cost(build, device, width)} |")
    return agreed
