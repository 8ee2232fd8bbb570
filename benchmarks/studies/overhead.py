"""An optimizer's own time and memory, on real shapes but with a cheap quadratic for a loss."""

import copy
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from nltgcr_torch import NLTGCR, LossClosure
from nltgcr_torch.buckets import graphs, layout
from nltgcr_torch.core import preconditioner
from nltgcr_torch.utils import tensors
from nltgcr_torch.utils.checks import require

from .. import networks
from ..counting import Kernels, Operations, Reads, Traffic
from ..data.source import DataSource
from ..devices import clock
from ..memory import torch_bytes
from ..methods import WINDOW, method
from ..stand_in import IdleGraph, graphs_on_the_cpu
from ..study_rows import Columns, Row
from ..task import mlp
from ..training import stored

FIRST_STEPS = 14  # enough to find a full batch, and to fill the history of L-BFGS(10)
EARLY_STEPS = 26  # the rest of the default's first 40, at each of which its preconditioner turns
LATER_STEPS = 6  # on to an ordinary step, between two updates of the bases
BATCHES, TURNS = 3, 4
CAPTURED = 60  # steps, after which each kind has its graph
HOST_STEPS = 200  # in each turn
FUSED = ":fused=true"
PERIOD = 20  # steps, of which some cost the default more than others


class MuonOnMatrices:
    """`torch.optim.Muon` as its docs advise: on the matrices, with AdamW on the rest.

    Its products are in bfloat16, which many CPUs emulate tens of times slower. There they stay in
    float32.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self.parts = (
            torch.optim.Muon([p for p in params if p.ndim == 2]),
            torch.optim.AdamW([p for p in params if p.ndim != 2], foreach=True),
        )

    def zero_grad(self) -> None:
        for part in self.parts:
            part.zero_grad()

    def step(self, closure: Callable[[], Tensor]) -> None:
        with patch.object(Tensor, "bfloat16", Tensor.clone) if closure().is_cpu else nullcontext():
            for part in self.parts:
                part.step()


TORCH: dict[str, Any] = {
    "adamw": partial(torch.optim.AdamW, foreach=True),
    "adamw, fused": partial(torch.optim.AdamW, fused=True),
    "muon": MuonOnMatrices,
    "lbfgs": partial(
        torch.optim.LBFGS, max_iter=1, max_eval=25, history_size=10, line_search_fn="strong_wolfe"
    ),
}


def transformer(layers: int, width: int = 256) -> nn.Module:
    blocks = (nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(layers))
    return nn.Sequential(nn.Embedding(1000, width), *blocks, nn.Linear(width, 1000))


MODELS: dict[str, Callable[[], nn.Module]] = {
    "digits": partial(mlp, 64, 64, 10),
    "gcn": partial(mlp, 1433, 16, 7),
    "cnn": networks.cnn,
    "resnet32": networks.cifar_resnet,
    "transformer": partial(transformer, 4),
    "transformer-768": partial(transformer, 2, 768),
    "embedding": partial(nn.Embedding, 50_000, 32),
    "resnet50": networks.resnet50,
    "gpt-2": networks.gpt2,
}


def shrunk(model: nn.Module) -> nn.Module:
    """Give the tensors so few entries that only the host's work is left. Shapes stay distinct."""
    tensors = [*model.parameters(), *model.buffers()]
    lengths = sorted({1, *(length for tensor in tensors for length in tensor.shape)})
    for tensor in tensors:
        corner = tuple(slice(lengths.index(length) + 1) for length in tensor.shape)
        tensor.data = tensor.data[corner].clone()
    return model


class GivenGradients(LossClosure):
    """A `LossClosure` whose function sets the gradients itself."""

    def __call__(self) -> Tensor:
        self._zero_gradients()
        return self.loss()


class Loop:
    """Steps on a quadratic whose centre moves from batch to batch, unless the batch is full."""

    def __init__(self, model: nn.Module, name: str, device: torch.device) -> None:
        # torch's L-BFGS cannot take channels_last.
        model = model.to(device, memory_format=torch.contiguous_format)  # type: ignore[call-overload]
        self.params, self.device = list(model.parameters()), device
        self.name, batch, _ = name.partition(", full batch")
        self.centres = [
            [torch.randn_like(p) for p in self.params] for _ in range(1 if batch else BATCHES)
        ]
        self.bends = [torch.rand_like(p).square_() for p in self.params]
        self.gradients = [torch.empty_like(p) for p in self.params]
        self.scratch = [torch.empty_like(p) for p in self.params]
        self.plain = self.name not in TORCH and not method(self.name).closure
        self.needs_model = self.name not in TORCH and method(self.name).loss_closure
        self.model = model
        self.inside, self.steps = 0.0, 0
        self.counter: Any = None

    def start(self) -> "Loop":
        self.optimizer: Any = (TORCH.get(self.name) or method(self.name).build)(self.params)
        return self

    def twin(self, build: Callable[..., Any]) -> "Loop":
        """Return the same problem from the same point, for another optimizer's plain `step()`."""
        twin = copy.copy(self)
        twin.params = [p.detach().clone().requires_grad_() for p in self.params]
        twin.optimizer = build(twin.params)
        twin.plain, twin.needs_model = True, False
        return twin

    @torch.no_grad()
    def closure(self) -> Tensor:
        counts = self.counter and self.counter.counts.copy()
        start, loss = clock(self.device), torch.zeros((), device=self.device)
        centres = self.centres[self.steps % len(self.centres)]
        for p, centre, bend, g, offset in zip(
            self.params, centres, self.bends, self.gradients, self.scratch, strict=True
        ):
            p.grad = torch.mul(torch.sub(p, centre, out=offset), bend, out=g)
            loss += offset.mul_(g).sum() / 2
        self.inside += clock(self.device) - start
        if self.counter:
            self.counter.counts = counts
        return loss

    def run(self, steps: int) -> float:
        """The seconds a step that the optimizer spent outside the closure."""
        self.inside, start = 0.0, clock(self.device)
        for _ in range(steps):
            if not self.needs_model:
                self.optimizer.zero_grad()
            if self.plain:
                self.closure()
            closure = GivenGradients(self.model, self.closure) if self.needs_model else self.closure
            self.optimizer.step(None if self.plain else closure)
            self.steps += 1
        return (clock(self.device) - start - self.inside) / steps

    def count(self, counter: Any, steps: int = 1) -> int:
        """The mean over the next steps."""
        with counter as self.counter:
            self.run(steps)
        self.counter = None
        return round(counter.counts.total() / steps)


def measure(model: Callable[[], nn.Module], name: str, steps: int, device: torch.device) -> Columns:
    """It takes turns with its peers on the same model, after the first steps, which are special."""
    torch.manual_seed(0)
    loop = Loop(model(), name, device)
    columns = _count(loop, steps)

    peers = {"AdamW": TORCH["adamw"]}
    if name.startswith("nltgcr") and "full batch" not in name:
        peers["fused AdamW"] = TORCH["adamw, fused"]
        if name != "nltgcr":
            peers["nltgcr"] = NLTGCR
    loops = {label: loop.twin(build) for label, build in peers.items()}
    for label, twin in loops.items():
        twin.run(1 if "AdamW" in label else FIRST_STEPS + EARLY_STEPS + LATER_STEPS)

    turn = math.ceil(steps / TURNS)
    times = [[each.run(turn) for each in (loop, *loops.values())] for _ in range(TURNS)]
    ours, *theirs = (statistics.mean(column) for column in zip(*times, strict=True))
    pairs = zip(loops, theirs, strict=True)
    ratios = {f"over {label}'s": stored(ours / seconds) for label, seconds in pairs}
    if name in ("nltgcr", WINDOW) and device.type == "cpu":
        del loop, loops, twin
        columns |= _count_as_on_a_gpu(Loop(model(), name + FUSED, device))
    return {"ms a step": stored(1000 * ours)} | ratios | columns


def _count(loop: Loop, steps: int) -> Columns:
    """Take the first steps, and count the memory and the operations."""
    size = sum(p.nbytes for p in loop.params)
    alike = loop.name in ("adamw", "adamw, fused", "muon")  # whether all steps but the first are
    peak, lasting = torch_bytes(lambda: loop.start().run(2 if alike else FIRST_STEPS))
    early = loop.run(1 if alike else EARLY_STEPS)
    loop.run(LATER_STEPS)
    counts = {"operations": loop.count(Operations()), "reads": loop.count(Reads())}
    passes = loop.count(Traffic(), 1 if alike else min(steps, PERIOD)) / size
    return {
        "ms, early on": stored(1000 * early),
        "state, in models": round(lasting / size, 2),
        "peak, in models": round(peak / size, 2),
        "passes": round(passes),
    } | counts


def _count_as_on_a_gpu(loop: Loop) -> Columns:
    """Count a replayed step's kernels and the peak of memory, with a GPU's larger buckets."""
    size = sum(p.nbytes for p in loop.params)
    with (
        patch.object(layout, "MAX_ENTRIES_ON_CPU", layout.MAX_ENTRIES_ELSEWHERE),
        patch.object(preconditioner, "MAX_STRIDED_NORM", math.inf),
        patch.object(tensors, "CPU_TEMPORARY", math.inf),
        graphs_on_the_cpu(IdleGraph),
    ):
        peak, _ = torch_bytes(lambda: loop.start().run(CAPTURED), lambda: IdleGraph.is_capturing)
        with patch.object(graphs, "is_capturing", lambda: True):  # which runs the kernels eagerly
            kernels = loop.count(Kernels())
    return {"GPU's kernels": kernels, "GPU's peak": round(peak / size, 2)}


def host_time(model: Callable[[], nn.Module]) -> Columns:
    """Time the host's part of a fused step, on tiny tensors and with the replays left out."""
    names = {"AdamW": "adamw", "one-gradient": "nltgcr" + FUSED, "window": WINDOW + FUSED}
    torch.manual_seed(0)
    tiny = shrunk(model())
    with graphs_on_the_cpu(IdleGraph):
        cpu = torch.device("cpu")
        loops = [Loop(copy.deepcopy(tiny), name, cpu).start() for name in names.values()]
        for loop in loops:
            loop.run(CAPTURED)
        times = [[loop.run(HOST_STEPS) for loop in loops] for _ in range(TURNS)]
    seconds = dict(zip(names, map(statistics.median, zip(*times, strict=True)), strict=True))
    columns = {f"{label}, ms": stored(1000 * each) for label, each in seconds.items()}
    adamw = seconds.pop("AdamW")
    return columns | {f"{label} over AdamW": stored(x / adamw) for label, x in seconds.items()}


def rows(
    data: DataSource,
    device: torch.device,
    optimizers: dict[str, int],
    millions: list[int],
    scaling_steps: int,
    others: Sequence[str] = (),
    host: Sequence[str] = (),
) -> Iterator[Row]:
    """Yield a row for each model and optimizer.

    Args:
        optimizers: Those for a transformer and ResNet32, with the steps to average over.
        others: Those that also run on the other `MODELS`.
        host: The models on which to time the host's part of a fused step.
    """
    for name in host:
        require(name in MODELS, "host", name, f"some of {list(MODELS)}")
        yield Row("host", name, partial(host_time, MODELS[name]))
    others_steps = {name: min(scaling_steps, optimizers.get(name, PERIOD)) for name in others}
    for table, model in MODELS.items():
        names = optimizers if table in ("resnet32", "transformer") else others_steps
        if table in ("digits", "gcn"):  # their steps are too short to time a few
            names = dict.fromkeys(others, 400)
        for name, steps in names.items():
            yield Row(table, name, partial(measure, model, name, steps, device))
    for size in millions:
        model = partial(mlp, *[1000] * (size + 1))
        run = partial(measure, model, "nltgcr", scaling_steps, device)
        yield Row("scaling", f"nltgcr, {size} million parameters", run)
