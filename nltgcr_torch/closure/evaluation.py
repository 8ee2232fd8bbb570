"""One step's calls of its closure: the first, which counts, and others, which leave no trace."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from nltgcr_torch.buckets.buckets import Buckets
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.closure import exact, ranks
from nltgcr_torch.closure.exact import FINITE_DIFFERENCE
from nltgcr_torch.closure.lightning import LightningClosure
from nltgcr_torch.closure.loss_closure import LossClosure, loss_of
from nltgcr_torch.closure.module_state import with_submodules
from nltgcr_torch.closure.ranks import Ranks
from nltgcr_torch.closure.recording import ModuleRecorder, without_compilation
from nltgcr_torch.closure.replay import Replay, ReplayCache
from nltgcr_torch.closure.snapshots import is_dense
from nltgcr_torch.utils import precision
from nltgcr_torch.utils.distributed import is_distributed, is_dtensor
from nltgcr_torch.utils.tensors import cast, local


class ClosureCache:
    """What the first step with a closure has found. It is no part of a checkpoint.

    Attributes:
        recorded: The outermost modules that ran, other than those that came with the closure.
        replays: What the further calls of each step share.
        ranks: None until it has been found.
        is_complete: Whether a step has called its closure again, and so has found all that.
    """

    def __init__(self) -> None:
        self.recorded: list[weakref.ref[nn.Module]] = []
        self.replays = ReplayCache()
        self.ranks: Ranks | None = None
        self.is_complete = False


class Evaluation:
    """A step's closure. Constructing this makes the first call.

    Args:
        params: All of the optimizer's.
        jvp: How products are computed, or None if the step will not call the closure again.
        model: The module that the closure runs, if the closure does not say.

    Attributes:
        result: What the first call returned.
        calls: Calls of the closure and exact Hessian-vector products, so far.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        params: Sequence[Tensor],
        jvp: str | None,
        cache: ClosureCache,
        scaler: torch.amp.GradScaler | None = None,
        model: nn.Module | None = None,
    ) -> None:
        self.closure = closure
        self.params = params
        self.jvp = jvp
        self.cache = cache
        self.scaler = scaler
        self.lightning = LightningClosure.of(closure)
        if self.lightning:
            model = self.lightning.model
        given = closure.parts if isinstance(closure, LossClosure) else [model] * (model is not None)
        self.device_type = params[0].device.type if params else "cpu"
        has_autocast = torch.amp.is_autocast_available(self.device_type)
        self.under_autocast = has_autocast and torch.is_autocast_enabled(self.device_type)
        self.calls = 0
        self.losses: list[Any] = []
        self.modules: dict[nn.Module, None] = {}  # a set that keeps its order
        self._replay: Replay | None = None

        self._zero_gradients()
        records = not cache.is_complete if jvp else cache.ranks is None and is_distributed()
        if jvp or records:
            roots = [*given, *(reference() for reference in cache.recorded)]
            self.modules = dict.fromkeys(with_submodules(x for x in roots if x is not None))
        if jvp:
            self._begin_replay(jvp)
        # Nothing else shows the modules of a compiled function. All calls must then draw alike.
        self._runs_eagerly = records and bool(jvp) and not given
        with ModuleRecorder(self._record) if records else nullcontext():
            self.result = self._call()

        self.ranks = cache.ranks = cache.ranks or Ranks.find(params, list(self.modules))
        if self._replay is not None:
            self._end_first_call(self._replay)
        self.loss = loss_of(self.result)

    def __call__(self) -> Any:
        """As the argument of `step`, this stands for a first call that has been made already."""
        return self.result

    def _begin_replay(self, jvp: str) -> None:
        trained = [param for param in self.params if param.requires_grad or param.grad is not None]
        if isinstance(self.closure, LossClosure):
            exact.check_model(jvp, self.closure, trained)
        self._check_held_gradients(list(self.modules))
        cache = self.cache
        self._replay = Replay(trained, list(self.modules), cache.replays, not cache.is_complete)

    def _record(self, module: nn.Module) -> None:
        if module in self.modules:
            return
        new = [each for each in module.modules() if each not in self.modules]
        self.modules |= dict.fromkeys(new)
        if self._replay is not None:
            self._check_held_gradients(new)
            self._replay.add(new)
            self.cache.recorded.append(weakref.ref(module))

    def _check_held_gradients(self, modules: Sequence[nn.Module]) -> None:
        if is_distributed():
            ranks.check_held_gradients(modules)

    def _end_first_call(self, replay: Replay) -> None:
        replay.end_first_call()
        if self.ranks.splitting_wrapper:
            replay.undo()
            raise RuntimeError(ranks.SPLIT.format(wrapper=self.ranks.splitting_wrapper))
        is_spread = self.ranks.ddp is not None or any(map(is_dtensor, self.params))
        if self.is_exact and (is_spread or self.scaler is not None):
            replay.undo()
            raise RuntimeError(
                f"jvp={self.jvp!r} bypasses the gradient hooks of DDP and FSDP, and a GradScaler's "
                f"scale. Use jvp={FINITE_DIFFERENCE!r} with them."
            )
        # A CUDA graph would overwrite these at the next call.
        with torch.enable_grad():
            self.result = tree_map_only(Tensor, Tensor.clone, self.result)

    @property
    def is_exact(self) -> bool:
        """Whether the step may take exact products."""
        return self.jvp not in (None, FINITE_DIFFERENCE)

    @property
    def repeats_exactly(self) -> bool:
        """Whether another call would start from the same state as the first did."""
        return self._replay is not None and self._replay.is_exact

    def undo(self) -> None:
        """Put the modules and the generators back as they were before the first call."""
        if self._replay is not None:
            self._replay.undo()

    def computes_no_gradient(self, buckets: Buckets) -> bool:
        """Return whether the closure leaves all gradients alone. It waits for the device."""
        assert self._replay is not None
        if not self._replay.gradients.are_untouched():
            return False
        # A CUDA graph may have written the same values again.
        with self._rewound(buckets, buckets.gather_gradient()):
            for param in self.params:
                if param.grad is not None:
                    param.grad.zero_()
            self._call()
            return not buckets.gather_gradient().squared_norms().any()

    def _zero_gradients(self) -> None:
        """A `LossClosure` zeroes only its model's, which need not hold all parameters."""
        for param in self.params if isinstance(self.closure, LossClosure) else ():
            param.grad = None

    def _call(self) -> Any:
        self.calls += 1
        stance = without_compilation() if self._runs_eagerly else nullcontext()
        with stance, self._users_autocast(), torch.enable_grad():
            result = self.closure()
        loss = loss_of(result)  # a compiled model's next call may overwrite it
        self.losses.append(loss.detach().clone() if isinstance(loss, Tensor) else loss)
        return result

    def _users_autocast(self) -> AbstractContextManager[Any]:
        """The step's own arithmetic runs without autocast; the closure gets it back."""
        return torch.autocast(self.device_type) if self.under_autocast else nullcontext()

    def inverse_scale(self, like: Tensor) -> Tensor | None:
        """Return the factor that undoes the GradScaler's scale, if there is one."""
        return None if self.scaler is None else self.scaler.scale(like.new_ones(())).reciprocal()

    def loss_flag(self, like: Tensor) -> Tensor | None:
        """Return zero, or NaN if a loss was not finite. It is None if the ranks cannot share it."""
        losses = [as_scalar(loss, like) for loss in self.losses] if self.ranks.agree else []
        flags = [loss * 0 for loss in losses if loss is not None]
        return sum(flags[1:], flags[0]) if flags else None

    def veto(self, like: Tensor) -> Tensor | None:
        """Return `loss_flag` over all replicas. Their gradients are the same, but no loss is."""
        flag = self.loss_flag(like)
        return None if flag is None else self.ranks.mean(flag)

    @property
    def micro_batches(self) -> int:
        """How many make up the gradient, if the closure is known to cover only the last."""
        return self.lightning.micro_batches if self.lightning else 1

    def hessian_product(
        self,
        buckets: Buckets,
        p: Vector,
        length: float = 1.0,
        gradient: Vector | None = None,
        out: Vector | None = None,
    ) -> Vector:
        """Return `length` · Hp, exactly or as g(x + length · p) − g(x). It is not yet unscaled.

        Args:
            gradient: What `buckets.gather_gradient` gives, if the caller has that already.
        """
        gradient = gradient or buckets.gather_gradient(p.empty_like())
        out = out or p.empty_like()
        with self._rewound(buckets, gradient):
            if self.jvp == FINITE_DIFFERENCE:
                self._call_at(buckets, p, length, spare=out)
                buckets.gather_gradient(out).add_(gradient, alpha=-1)
            else:
                buckets.layout.gather(self._exact_product(buckets, p, length), out)
        for flat in out.flats if self.micro_batches > 1 else ():
            flat.mul_(self.micro_batches)
        return out

    def repeat_error(self, buckets: Buckets) -> Vector:
        """Return the change of the gradient in another call at the same weights."""
        gradient = buckets.gather_gradient()
        with self._rewound(buckets, gradient):
            spare = gradient.empty_like()
            self._call_at(buckets, None, 1.0, spare)
            return buckets.gather_gradient(spare).add_(gradient, alpha=-1)

    def _exact_product(self, buckets: Buckets, p: Vector, length: float) -> list[Tensor | None]:
        assert self.jvp and self._replay and isinstance(self.closure, LossClosure)
        self.calls += 1
        params = buckets.layout.params
        tangents = [
            (torch.view_as_complex(view * length) if param.is_complex() else view * length).to(
                param
            )
            for view, param in zip(p.views, params, strict=True)
        ]
        others = (list(self.modules), self._replay.written)
        with self._users_autocast():
            parts = exact.product(self.jvp, self.closure, params, tangents, *others)
        return buckets.of_active(parts)

    def loss_at(self, buckets: Buckets, update: Vector) -> Any:
        """Return what the closure gives for the loss at x + update. It may be NaN."""
        with self._rewound(buckets, buckets.gather_gradient()):
            self._call_at(buckets, update, 1.0, spare=update.empty_like())
            return as_scalar(self.losses.pop(), buckets.layout.like)

    @contextmanager
    def _rewound(self, buckets: Buckets, gradient: Vector) -> Iterator[None]:
        """A context for another call. `.grad` comes back from the gathered `gradient` if it can."""
        assert self._replay is not None
        layout = buckets.layout
        gathered = [
            param if layout.is_plain and is_active and is_dense(param.grad) else None
            for param, is_active in zip(layout.params, buckets.active, strict=True)
        ]
        adapter = self.lightning.called_again() if self.lightning else nullcontext()
        try:
            with self._replay.rewound(set(map(id, gathered))), adapter:
                yield
        finally:
            with torch.no_grad():
                layout.scatter(gradient, [_dense_gradient(param) for param in gathered])
        self.cache.is_complete = True

    def _call_at(self, buckets: Buckets, p: Vector | None, length: float, spare: Vector) -> None:
        """Call the closure at x + length · p. Meanwhile, x waits in `spare`."""
        layout = buckets.layout
        layout.gather(layout.params, spare)
        try:
            if p is not None:
                layout.add_to(buckets.active_weights(), p, length)
            self._zero_gradients()
            self._call()
        finally:
            with torch.no_grad():  # Ctrl-C may have struck before `enable_grad` could end
                layout.scatter(spare, layout.params)

    def uses_reduced_precision(self, like: Tensor) -> bool:
        """Return whether the closure rounds float32 weights, under autocast or as TF32."""
        if like.dtype != torch.float32:
            return False
        nodes = exact.graph(self.loss) if isinstance(self.loss, Tensor) else set()
        dtypes = {given.dtype for node in nodes for given in node._input_metadata}
        if dtypes & {torch.bfloat16, torch.float16}:
            return True

        operations = ["matmul"]
        if any(param.ndim > 2 for param in self.params):
            operations.append("conv")
        if any("CudnnRnn" in node.name() for node in nodes):
            operations.append("rnn")
        return any(precision.is_reduced(operation, like.device) for operation in operations)


def as_scalar(loss: Any, like: Tensor) -> Tensor | None:
    """Return what a closure returned as a scalar beside `like`, or None if it is no loss."""
    if isinstance(loss, Tensor):
        loss = cast(local(loss.detach()), like)
        return loss.sum() if loss.ndim else loss
    if isinstance(loss, float):
        return like.new_full((), loss)
    return None


def _dense_gradient(param: Tensor | None) -> Tensor | None:
    """Return the parameter's `.grad` to write to, which is made anew if a call has left none."""
    if param is None:
        return None
    if not is_dense(param.grad):
        param.grad = torch.empty_like(param)
    return param.grad
