"""Running the arithmetic: eagerly, or with `fused=True` through `torch.compile`."""

import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.minibatch import StepInputs
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.precision import without_tf32

FAILED = "NLTGCR could not compile its step, so it runs eagerly, as without fused=True. {error}"


@contextmanager
def own_arithmetic(plan: Plan) -> Iterator[None]:
    """Run the optimizer's own arithmetic in full precision, and as quickly as torch allows."""
    # Without autograd's bookkeeping each small operation is quicker. Collectives need it, and so
    # do the buffers of a compiled step, which last.
    can_skip_autograd = plan.is_plain and not plan.is_fused
    with without_tf32(), torch.inference_mode() if can_skip_autograd else nullcontext():
        yield


class Compiler:
    """Calls functions of the stacks, compiled if the plan is laid out for that.

    Attributes:
        has_failed: If so, all later plans should be eager ones.
    """

    def __init__(self, messages: Messages) -> None:
        self.messages = messages
        self.has_failed = False
        self._compiled: weakref.WeakKeyDictionary[Plan, dict] = weakref.WeakKeyDictionary()

    def call(
        self, function: Callable, plan: Plan, inputs: StepInputs, stacks: tuple, *others: Any
    ) -> Any:
        """Return `function(inputs, *stacks, *others)`. `stacks` last as long as the plan."""
        if not plan.is_fused or self.has_failed:
            return function(inputs, *stacks, *others)

        compiled = self._compiled.setdefault(plan, {})
        try:
            if function not in compiled:
                # Otherwise each replay of a CUDA graph would first copy them all.
                for tensor in _tensors_in([inputs.states, inputs.controls, inputs.pace, stacks]):
                    torch._dynamo.mark_static_address(tensor, guard=False)
                shapes = tuple(tuple(bucket.layout.part_shapes) for bucket in plan.buckets)
                on_cuda = all(bucket.params[0].is_cuda for bucket in plan.buckets)
                compiled[function] = _compile(function, shapes, on_cuda)
            return compiled[function](inputs, *stacks, *others)
        except torch._dynamo.exc.TorchDynamoException as error:  # raised before anything has run
            self.has_failed = True
            cause = str(error).strip().partition("\n\n")[0]  # the rest is advice on logging
            self.messages.warn_once(FAILED.format(error=f"{type(error).__name__}: {cause}"))
            return function(inputs, *stacks, *others)


@lru_cache(maxsize=64)
def _compile(function: Any, shapes: Hashable, on_cuda: bool) -> Callable:
    """Return the compiled function for plans of these shapes.

    torch allows a code object only a few variants, so each set of shapes gets a copy of the code.
    """
    copy = FunctionType(function.__code__.replace(), function.__globals__, function.__name__)
    options = dict(torch._inductor.list_mode_options("reduce-overhead")) if on_cuda else {}
    # Only the arguments can change, and checking the globals too would double that check's time.
    if hasattr(torch.compiler, "skip_guard_on_globals_unsafe"):  # since torch 2.8
        options["guard_filter_fn"] = torch.compiler.skip_guard_on_globals_unsafe
    return torch.compile(copy, fullgraph=True, dynamic=False, options=options)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _tensors_in(part)
    elif hasattr(value, "__dict__"):
        yield from _tensors_in(list(vars(value).values()))
