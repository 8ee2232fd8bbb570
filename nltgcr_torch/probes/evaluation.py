"""One step's calls of its closure: the first, which counts, and others, which leave no trace."""

import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.probes import exact, trainers
from nltgcr_torch.probes.reach import Reach, reach
from nltgcr_torch.probes.replay import Replay
from nltgcr_torch.vectors import Layout, dot, is_sharded, local, reduce, signature

FINITE_DIFFERENCE = "finite-difference"
REPEATS = 0.01  # the relative change of a gradient at one point that is still rounding, not noise

NOT_REPEATED = (
    "NLTGCR called its closure twice at the same weights, and got another {what}. Likely the "
    "closure {cause}. Its probes mean nothing."
)
CAUSES = {
    "gradient": "draws its own batch, uses a generator of its own, or carries a hidden state",
    "loss": "returns a running total, not this batch's loss",
}


class Memory:
    """What lasts from one step to the next, and is no part of a checkpoint."""

    def __init__(self) -> None:
        self.ddp: Callable[[], Any] | None = None  # a weak reference, once it has been looked for
        self.warned: set[str] = set()
        self.layout: Layout | None = None
        # Checksums of the weights as a step left them, which show if someone else moves them.
        self.marks: dict[Any, Tensor] = {}
        self.spare: dict[Any, Any] = {}  # under FSDP1: what a rank that holds no weights must know

    def layout_of(self, params: Sequence[Tensor]) -> Layout:
        if self.layout is None or self.layout.signature != signature(params):
            self.layout = Layout(params)
        return self.layout

    def warn_once(self, message: str) -> None:
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)


class Evaluation:
    """Calls the closure once on construction.

    Attributes:
        loss: what the closure returned.
        calls: evaluations of the closure and exact products, so far.
        in_step: whether all ranks that share these weights can be consulted.
        replay: what puts things back after another call; None unless it `will_probe`.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        params: Sequence[Tensor],
        options: dict[str, Any],
        memory: Memory,
        scaler: torch.amp.GradScaler | None,
        will_probe: bool,
    ) -> None:
        self.closure, self.jvp, self.memory, self.scaler = closure, options["jvp"], memory, scaler
        self.must, self.callers = options["method"] == "paper", trainers.Callers()
        self.callers.check_accumulation()
        self.params, self.device = params, params[0].device.type if params else "cpu"
        self.autocast = torch.is_autocast_enabled(self.device)
        search = will_probe or memory.ddp is None and trainers.is_distributed()
        found = reach(closure) if search else Reach()
        if search:
            ddp = trainers.replicator(found.modules, params)
            memory.ddp = (lambda: None) if ddp is None else weakref.ref(ddp)
        self.ddp = memory.ddp() if memory.ddp else None
        self.in_step = self._check_ranks(params, found)
        if self.jvp != FINITE_DIFFERENCE:
            self._check_exact(params)
        self.replay = Replay(params, found) if will_probe and (self.must or self.in_step) else None
        self.calls, self.losses = 0, list[Any]()
        self.loss = self._call()
        if self.replay is not None:
            doubt = self.replay.settle()
            if isinstance(self.loss, Tensor):  # a captured graph would overwrite it
                with torch.enable_grad():
                    self.loss = self.losses[0] = self.loss.clone()
            if doubt and self.must:
                memory.warn_once(f"NLTGCR.paper calls its closure twice a step, but {doubt}.")
            elif doubt:  # the default can do without
                self.replay = None

    def __call__(self) -> Any:
        """As the argument of `step`, it stands for a first call that has been made already."""
        return self.loss

    def _check_ranks(self, params: Sequence[Tensor], found: Reach) -> bool:
        if not trainers.is_distributed():
            return True
        if splitter := self.callers.splitter(params):
            if self.must:
                raise RuntimeError(
                    f"Under {splitter} each rank holds a part of the weights, so NLTGCR.paper "
                    "cannot probe a closure. Use DDP or fully_shard, or the default method."
                )
            return False
        if self.must and trainers.is_joining(self.ddp):
            raise RuntimeError("NLTGCR.paper cannot run under DDP's join. Even out the batches.")
        if self.must and trainers.holds_gradients(found.modules):
            raise RuntimeError(
                "Gradients from set_requires_gradient_sync(False) cannot be replayed. Loop over "
                "all micro-batches inside the closure."
            )
        return not trainers.is_joining(self.ddp) and bool(self.ddp or any(map(is_sharded, params)))

    def _check_exact(self, params: Sequence[Tensor]) -> None:
        if self.ddp or any(map(is_sharded, params)) or self.scaler is not None:
            raise RuntimeError(
                f"jvp={self.jvp!r} bypasses the gradient hooks of DDP and FSDP, and a GradScaler's "
                f"scale. Use jvp={FINITE_DIFFERENCE!r} with them."
            )
        exact.check(self.jvp, self.closure, params)

    def _call(self) -> Any:
        self.calls += 1
        with self._users_autocast(), torch.enable_grad():
            self.losses.append(loss := self.closure())
        return loss

    def _users_autocast(self) -> torch.autocast:
        """The step's own arithmetic runs without autocast; the closure gets it back."""
        return torch.autocast(self.device, enabled=self.autocast)

    def unscale(self, flat: Tensor) -> Tensor:
        return flat.div_(self.scaler.scale(flat.new_ones(()))) if self.scaler else flat

    def agreed(self, values: Tensor) -> Tensor:
        """The mean over the replicas."""
        for group in trainers.replica_groups(self.ddp, self.params) if self.in_step else ():
            values = reduce(values, [group]) / group.size()
        return values

    def nan_flag(self, like: Tensor) -> Tensor:
        """Zero, or NaN if a loss was not finite."""
        losses = [_number(like, loss) for loss in self.losses if self.in_step or self.must]
        return sum((loss * 0 for loss in losses if loss is not None), like.new_zeros(()))

    def loss_share(self, layout: Layout) -> Tensor | None:
        """This rank's term in the mean loss; None if there is no loss that all ranks can know."""
        loss = _number(layout, self.loss) if self.in_step else None
        return None if loss is None else loss * (self.callers.micro_batches() / layout.shards)

    def repeats(self, layout: Layout, read: Callable[..., list[float]]) -> float:
        """Call it again at the same weights: 1 if the gradient is the same, or else −1."""
        change, g = self._difference(layout, None), layout.gather([p.grad for p in layout.params])
        first, again = (_number(layout, loss) for loss in (self.loss, self.losses[-1]))
        losses = [] if first is None or again is None else [(again - first).abs(), first.abs()]
        missed, gg, *loss = read(dot(change, change), dot(g, g), *losses)
        what = "gradient" if missed > REPEATS**2 * gg else None
        what = what or ("loss" if loss and loss[0] > REPEATS * loss[1] else None)
        if what:
            self.memory.warn_once(NOT_REPEATED.format(what=what, cause=CAUSES[what]))
        return -1.0 if what else 1.0

    def probe(self, layout: Layout, p: Tensor) -> tuple[Tensor, Tensor]:
        """p as the weights could represent it, and g(x + p) − g(x), or Jp exactly."""
        if self.jvp == FINITE_DIFFERENCE:
            u, count = self._difference(layout, p), self.callers.micro_batches()
            return p, self.unscale(u if count == 1 else u.mul_(count))
        self.calls += 1
        tangents = [
            (torch.view_as_complex(view.clone()) if param.is_complex() else view).to(param)
            for view, param in zip(layout.views(p), layout.params, strict=True)
        ]
        with self._rewound(), self._users_autocast():
            return p, layout.gather(exact.product(self.jvp, self.closure, layout.params, tangents))  # type: ignore[arg-type]

    def _difference(self, layout: Layout, p: Tensor | None) -> Tensor:
        with self._rewound():
            x = self._call_at(layout, p)
            u = layout.gather([param.grad for param in layout.params], out=x)
        return u.sub_(layout.gather([param.grad for param in layout.params]))

    def loss_at(self, layout: Layout, d: Tensor | None) -> float:
        """The loss at x + d, or at x, as a mean over the ranks. It may be NaN."""
        loss = _number(layout, self.loss)
        if loss is None:
            raise TypeError("line_search=True needs the loss, but the closure returned None.")
        if d is not None:
            with self._rewound():
                self._call_at(layout, d)
            loss = _number(layout, self.losses.pop())
        assert loss is not None
        return self.agreed(layout.total(loss / layout.shards)).item()

    @contextmanager
    def _rewound(self) -> Iterator[None]:
        assert self.replay is not None
        with self.replay.rewound(), self.callers.muted():
            yield

    def _call_at(self, layout: Layout, p: Tensor | None) -> Tensor:
        """Call it at x + p, and round p as the weights did. Returns x, which is back in place."""
        x = layout.gather(layout.params)
        try:
            if p is not None:
                layout.add(p, [range(len(layout.params))], [1.0])
                layout.gather(layout.params, out=p).sub_(x)
            self._call()
        finally:
            layout.scatter(x, layout.params)
        return x

    def rounds(self, layout: Layout) -> bool:
        """Whether the closure's products round float32 weights, under autocast or as TF32."""
        backends = torch.backends
        matmul = backends.cuda.matmul if layout.device.type == "cuda" else backends.mkldnn.matmul  # type: ignore[attr-defined]
        reduced = matmul.fp32_precision in ("tf32", "bf16")
        if layout.device.type == "cuda" and any(p.ndim > 2 for p in layout.params):
            reduced |= backends.cudnn.conv.fp32_precision == "tf32"  # type: ignore[attr-defined]
        nodes = exact.graph(self.loss) if isinstance(self.loss, Tensor) else ()
        dtypes = {given.dtype for node in nodes for given in node._input_metadata}
        half = bool(dtypes & {torch.bfloat16, torch.float16})
        return layout.dtype == torch.float32 and (reduced or half)


def _number(layout: Layout | Tensor, loss: Any) -> Tensor | None:
    if isinstance(loss, Tensor):
        return local(loss.detach()).to(layout.device, layout.dtype).sum()
    if isinstance(loss, float):
        return torch.full((), loss, dtype=layout.dtype, device=layout.device)
    return None
