"""One step's calls of its closure: the first, which counts, and others, which leave no trace."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.closure import exact, trainers
from nltgcr_torch.closure.reach import Reach, reach
from nltgcr_torch.closure.replay import Replay
from nltgcr_torch.plan.flat import FlatLayout, signature
from nltgcr_torch.plan.state import Group
from nltgcr_torch.utils import precision
from nltgcr_torch.utils.distributed import all_reduce, is_distributed, is_dtensor
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.tensors import dot, local

FINITE_DIFFERENCE = "finite-difference"
ROUNDING = 0.01  # the relative change of a gradient at one point that does not yet count as noise
SAME_NORM = 1e-4  # how far the squared norms of gradients that are clipped by norm can differ

NOT_REPEATED = (
    "NLTGCR called its closure twice at the same weights, and got another {what}. Likely the "
    "closure {cause}. Its finite differences mean nothing."
)
CAUSES = {
    "gradient": "draws its own batch, uses a generator of its own, or carries a hidden state",
    "loss": "returns a running total, not this batch's loss",
}
THREADS = "the closure changes random generators or modules that another thread may be using"


class ClosureCache:
    """What is slow to find, and so is kept from step to step. It is no part of a checkpoint."""

    def __init__(self) -> None:
        self.searched_for_ddp = False
        self.distrust: str | None = None  # why the window update has given up on the closure
        self._ddp: weakref.ref | None = None
        self._layout: FlatLayout | None = None

    @property
    def ddp(self) -> Any:
        """The DistributedDataParallel module that wraps the parameters, or None."""
        return None if self._ddp is None else self._ddp()

    def set_ddp(self, module: Any) -> None:
        self.searched_for_ddp = True
        self._ddp = None if module is None else weakref.ref(module)

    def layout_of(self, params: Sequence[Tensor]) -> FlatLayout:
        if self._layout is None or self._layout.signature != signature(params):
            self._layout = FlatLayout(params)
        return self._layout


class Evaluation:
    """A step's closure. Constructing this makes the first call.

    Attributes:
        loss: What the first call returned.
        calls: Calls of the closure and exact Hessian-vector products, so far.
        ranks_agree: Whether every rank that shares these weights is in this call too, so that
            they can all be consulted.
        for_window: Whether the user has asked for the window update at this step.
        clipped: After a finite difference for the window update, a flag that the closure itself
            has clipped both gradients, so that their difference says nothing of the curvature.
        obstacle: Why the closure cannot be called again, if the step had asked for that.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        params: Sequence[Tensor],
        options: Group,
        cache: ClosureCache,
        messages: Messages,
        scaler: torch.amp.GradScaler | None,
        may_call_again: bool,
        for_window: bool,
    ) -> None:
        self.for_window = for_window
        self.closure = closure
        self.params = params
        self.jvp = options["jvp"]
        self.is_paper = options["method"] == "paper"
        self.messages = messages
        self.scaler = scaler
        self.device_type = params[0].device.type if params else "cpu"
        has_autocast = torch.amp.is_autocast_available(self.device_type)
        self.under_autocast = has_autocast and torch.is_autocast_enabled(self.device_type)
        self.callers = trainers.Callers(params)
        self.callers.check_accumulation()

        found = Reach()
        if may_call_again or (is_distributed() and not cache.searched_for_ddp):
            found = reach(closure)
            cache.set_ddp(trainers.find_ddp(found.modules, params))
        self.ddp = cache.ddp
        self.modules = found.modules
        self.obstacle = self._check_ranks()
        self.ranks_agree = self.obstacle is None
        if self.jvp != FINITE_DIFFERENCE:
            self._check_exact()

        if may_call_again and not self.is_paper and self.obstacle is None:
            self.obstacle = _obstacle_to_window(found)

        self._replay = None
        if may_call_again and (self.is_paper or self.obstacle is None):
            if type(closure) is exact.LossClosure:  # or the replay would copy gradients in vain
                closure.model.zero_grad()
            self._replay = Replay(params, found)
        self.clipped: Tensor | None = None
        self.calls = 0
        self.losses: list[Any] = []
        self.loss = self._call()
        if self._replay is not None:
            self._prepare_replay(self._replay)

    def __call__(self) -> Any:
        """As the argument of `step`, this stands for a first call that has been made already."""
        return self.loss

    @property
    def can_replay(self) -> bool:
        """Whether the closure can be called again in this step."""
        return self._replay is not None

    def _prepare_replay(self, replay: Replay) -> None:
        obstacle = replay.note_changes()
        if obstacle is None and replay.may_disturb_threads():
            if is_distributed() and not self.is_paper:  # one rank alone must not decide
                self.messages.warn_once(f"NLTGCR calls its closure twice a step, but {THREADS}.")
            else:
                obstacle = THREADS
        if isinstance(self.loss, Tensor):  # a captured CUDA graph would overwrite it
            with torch.enable_grad():
                self.loss = self.loss.clone()
            self.losses[0] = self.loss
        if obstacle and self.is_paper:
            self.messages.warn_once(f"NLTGCR.paper calls its closure twice a step, but {obstacle}.")
        elif obstacle:  # the default method can do without
            self.obstacle = obstacle
            self._replay = None

    def _check_ranks(self) -> str | None:
        """Return why the ranks cannot all be consulted, or None.

        Raises:
            RuntimeError: If the paper's method cannot run like this.
        """
        if not is_distributed():
            return None
        wrapper = self.callers.splitting_wrapper(self.params)
        if wrapper and self.is_paper:
            raise RuntimeError(
                f"Under {wrapper} each rank holds a part of the weights, so NLTGCR.paper cannot "
                "call its closure again. Use DDP or fully_shard, or the default method."
            )
        joining = trainers.is_joining(self.ddp)
        if joining and self.is_paper:
            raise RuntimeError("NLTGCR.paper cannot run under DDP's join. Even out the batches.")
        if self.is_paper and trainers.holds_gradients(self.modules):
            raise RuntimeError(
                "Gradients from set_requires_gradient_sync(False) cannot be replayed. Loop over "
                "all micro-batches inside the closure."
            )
        if wrapper:
            return f"under {wrapper} each rank holds only a part of the weights"
        if joining:
            return "under DDP's join, a rank that has finished would not take part"
        if self.ddp is None and not any(is_dtensor(param) for param in self.params):
            return "there are several ranks, but the closure uses neither DDP nor fully_shard"
        return None

    def _check_exact(self) -> None:
        sharded = any(is_dtensor(param) for param in self.params)
        if self.ddp is not None or sharded or self.scaler is not None:
            raise RuntimeError(
                f"jvp={self.jvp!r} bypasses the gradient hooks of DDP and FSDP, and a GradScaler's "
                f"scale. Use jvp={FINITE_DIFFERENCE!r} with them."
            )
        exact.check(self.jvp, self.closure, self.params)

    def _call(self) -> Any:
        self.calls += 1
        with self._users_autocast(), torch.enable_grad():
            loss = self.closure()
        self.losses.append(loss)
        return loss

    def _users_autocast(self) -> AbstractContextManager[Any]:
        """The step's own arithmetic runs without autocast; the closure gets it back."""
        return torch.autocast(self.device_type) if self.under_autocast else nullcontext()

    def unscale(self, values: Tensor) -> Tensor:
        """Divide by the GradScaler's scale, in place."""
        if self.scaler is None:
            return values
        return values.div_(self.scaler.scale(values.new_ones(())))

    def mean_over_replicas(self, values: Tensor) -> Tensor:
        """Return the mean over the ranks that hold the same weights."""
        if self.ranks_agree:
            for group in trainers.replica_groups(self.ddp, self.params):
                values = all_reduce(values, [group]) / group.size()
        return values

    def nan_flag(self, like: Tensor) -> Tensor:
        """Return zero, or NaN if a loss was not finite."""
        flag = like.new_zeros(())
        if self.ranks_agree or self.is_paper:
            for loss in self.losses:
                number = _as_scalar(loss, like)
                if number is not None:
                    flag = flag + number * 0
        return flag

    def loss_term(self, layout: FlatLayout) -> Tensor | None:
        """Return this rank's term of the mean loss; None if there is none that all ranks know."""
        loss = _as_scalar(self.loss, layout) if self.ranks_agree else None
        if loss is None:
            return None
        return loss * (self.callers.micro_batches() / layout.shards)

    def warn_unless_repeatable(
        self, layout: FlatLayout, read: Callable[..., SimpleNamespace]
    ) -> None:
        """Call the closure again at the same weights, and warn if its answer is another."""
        what = self.what_differs(layout, read)
        if what:
            self.messages.warn_once(NOT_REPEATED.format(what=what, cause=CAUSES[what]))

    def what_differs(self, layout: FlatLayout, read: Callable[..., SimpleNamespace]) -> str | None:
        """Call the closure again at the same weights. Return "gradient" or "loss" if it changes."""
        change = self._gradient_change(layout, None)
        gradient = layout.gather([param.grad for param in layout.params])
        first = _as_scalar(self.loss, layout)
        second = _as_scalar(self.losses[-1], layout)
        if first is None or second is None:
            first = second = gradient.new_zeros(())
        sums = read(
            change=dot(change, change),
            gradient=dot(gradient, gradient),
            loss_change=(second - first).abs(),
            loss=first.abs(),
        )
        if sums.change > ROUNDING**2 * sums.gradient:
            return "gradient"
        return "loss" if sums.loss_change > ROUNDING * sums.loss else None

    def hessian_product(self, layout: FlatLayout, p: Tensor) -> Tensor:
        """Return Hp exactly, or g(x + p) − g(x). The latter rounds p in place as the weights do."""
        if self.jvp == FINITE_DIFFERENCE:
            change = self._gradient_change(layout, p)
            if self.callers.micro_batches() > 1:
                change.mul_(self.callers.micro_batches())
            return self.unscale(change)

        self.calls += 1
        tangents = [
            (torch.view_as_complex(view.clone()) if param.is_complex() else view).to(param)
            for view, param in zip(layout.views(p), layout.params, strict=True)
        ]
        assert isinstance(self.closure, exact.LossClosure)
        with self._rewound(), self._users_autocast():
            parts = exact.product(self.jvp, self.closure, layout.params, tangents, self.modules)
            return layout.gather(parts)

    def _gradient_change(self, layout: FlatLayout, p: Tensor | None) -> Tensor:
        with self._rewound():
            spare = self._call_at(layout, p)
            other = layout.gather([param.grad for param in layout.params], out=spare)
        gradients = [param.grad for param in layout.params]
        if p is not None and self.for_window and self._can_clip():
            self.clipped = _are_clipped_alike(layout.gather(gradients), other, layout)
        return layout.subtract(other, gradients)

    def _can_clip(self) -> bool:
        """Return whether the user's code sees the gradient. In a `LossClosure` only hooks do."""
        if not isinstance(self.closure, exact.LossClosure):
            return True
        return any(p._backward_hooks or p._post_accumulate_grad_hooks for p in self.params)

    def loss_at(self, layout: FlatLayout, update: Tensor | None) -> float:
        """Return the loss at x + update, or at x, as a mean over the ranks. It may be NaN."""
        loss = _as_scalar(self.loss, layout)
        if loss is not None and update is not None:
            with self._rewound():
                self._call_at(layout, update)
            loss = _as_scalar(self.losses.pop(), layout)
        if loss is None:
            raise TypeError("line_search=True needs the loss, but the closure returned None.")
        return self.mean_over_replicas(layout.sum_over_shards(loss / layout.shards)).item()

    @contextmanager
    def _rewound(self) -> Iterator[None]:
        assert self._replay is not None
        with self._replay.rewound(), self.callers.muted():
            yield

    def _call_at(self, layout: FlatLayout, p: Tensor | None) -> Tensor:
        """Call it at x + p, and round p as the weights did. Return x, which is back in place."""
        x = layout.gather(layout.params)
        try:
            if p is not None:
                layout.add_to_weights(p, {1.0: list(range(len(layout.params)))})
                layout.gather(layout.params, out=p).sub_(x)
            self._call()
        finally:
            with torch.no_grad():  # Ctrl-C may have struck before `enable_grad` could end
                layout.scatter(x, layout.params)
        return x

    def uses_reduced_precision(self, layout: FlatLayout) -> bool:
        """Return whether the closure rounds float32 weights, under autocast or as TF32."""
        if layout.dtype != torch.float32:
            return False
        nodes = exact.graph(self.loss) if isinstance(self.loss, Tensor) else set()
        dtypes = {given.dtype for node in nodes for given in node._input_metadata}
        if dtypes & {torch.bfloat16, torch.float16}:
            return True

        operations = ["matmul"]
        if any(param.ndim > 2 for param in layout.params):
            operations.append("conv")
        if any("CudnnRnn" in node.name() for node in nodes):
            operations.append("rnn")
        return any(precision.is_reduced(operation, layout.device) for operation in operations)


def _are_clipped_alike(first: Tensor, second: Tensor, layout: FlatLayout) -> Tensor:
    """Return a flag that two gradients have the same norm, or the same largest entry."""
    same_largest = first.new_zeros(())
    if len(first):
        largest = [torch.linalg.vector_norm(each, torch.inf) for each in (first, second)]
        same_largest += (largest[0] == largest[1]) & (largest[0] > 0)
    sums = torch.stack([dot(first, first), dot(second, second), same_largest])
    first_squared, second_squared, same_largest = layout.sum_over_shards(sums)
    same_norm = (first_squared - second_squared).abs() < SAME_NORM * first_squared
    return same_norm | (same_largest > 0)


def _obstacle_to_window(found: Reach) -> str | None:
    """Return what is known, before the first call, to stand in the way of a second."""
    if found.advances_iterator:
        return "the closure draws from an iterator; fetch the batch before the step"
    if trainers.holds_gradients(found.modules):
        return "FSDP2 holds gradients from before the step; loop over micro-batches in the closure"
    return None


def _as_scalar(loss: Any, like: FlatLayout | Tensor) -> Tensor | None:
    """Return what a closure returned as a scalar beside `like`, or None if it is no loss."""
    if isinstance(loss, Tensor):
        return local(loss.detach()).to(like.device, like.dtype).sum()
    if isinstance(loss, float):
        return torch.full((), loss, dtype=like.dtype, device=like.device)
    return None
