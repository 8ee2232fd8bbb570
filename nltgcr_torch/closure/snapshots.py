"""What a call of a closure can change outside the modules: random generators, and gradients.

Each class here notes one of them when it is made, and puts it back with `restore`.
"""

import random
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.utils.tensors import assign, copies, local


@dataclass
class GeneratorState:
    """A random generator's state."""

    get: Callable[[], Any]
    set: Callable[[Any], object]
    state: Any = field(init=False)

    def __post_init__(self) -> None:
        self.state = self.get()

    def has_changed(self) -> bool:
        now = self.get()
        if isinstance(now, Tensor):
            return not torch.equal(now, self.state)
        # The others are tuples, and NumPy's holds an array.
        return list(map(_plain, now)) != list(map(_plain, self.state))

    def restore(self) -> None:
        self.set(self.state)


def _plain(value: Any) -> Any:
    return value.tobytes() if hasattr(value, "tobytes") else value


def host_generators() -> list[GeneratorState]:
    """Return the global generators of torch on the CPU, of Python and of NumPy."""
    generators = [
        GeneratorState(torch.get_rng_state, torch.set_rng_state),
        GeneratorState(random.getstate, random.setstate),
    ]
    numpy = sys.modules.get("numpy.random")
    if numpy is not None:
        generators.append(GeneratorState(numpy.get_state, numpy.set_state))
    return generators


def device_generators(
    params: Iterable[Tensor], modules: Iterable[nn.Module]
) -> list[GeneratorState]:
    """Return the global generator of each device on which these modules may draw."""
    devices = {param.device for param in params}
    if torch.cuda.is_initialized():
        devices.add(torch.device("cuda", torch.cuda.current_device()))
        for module in modules:
            if isinstance(module, nn.DataParallel):  # its replicas last only for a forward pass
                devices.update(torch.device("cuda", index) for index in module.device_ids)
    generators = []
    for device in devices:
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device)
            get = partial(backend.get_rng_state, device=device)
            generators.append(GeneratorState(get, partial(backend.set_rng_state, device=device)))
    return generators


class Gradients:
    """The values of some parameters' gradients.

    They are put back into whichever tensors the parameters hold by then. A CUDA graph may need the
    same ones at each step, and a compiled model may have ended the life of the earlier ones.
    """

    @torch.no_grad()
    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = params
        gradients: list[Any] = [param.grad for param in params]
        self.marks = [None if x is None else (weakref.ref(x), x._version) for x in gradients]
        made = iter(copies([gradient for gradient in gradients if is_dense(gradient)]))
        self.values: list[Any] = [next(made) if is_dense(x) else _clone(x) for x in gradients]

    def forget_replaced(self) -> None:
        """Drop the gradients that a call has since set to None, as the next would too."""
        for place, (param, mark) in enumerate(zip(self.params, self.marks, strict=True)):
            value = self.values[place]
            # Autograd replaces a sparse gradient when it adds to it.
            if mark is not None and param.grad is not mark[0]() and not value.is_sparse:
                self.values[place] = None

    def are_untouched(self) -> bool:
        """Return whether nothing has written to the gradients since. It may wait for the device."""
        for param, mark, value in zip(self.params, self.marks, self.values, strict=True):
            gradient = param.grad
            if gradient is None and mark is None:
                continue
            if mark is None or gradient is not mark[0]() or gradient is None:
                return False
            # The replay of a CUDA graph writes without a new version.
            if gradient._version != mark[1] or not torch.equal(local(gradient), local(value)):
                return False
        return True

    @torch.no_grad()
    def restore(self) -> None:
        targets: list[Any] = []
        sources = []
        for param, value in zip(self.params, self.values, strict=True):
            if is_dense(value) and is_dense(param.grad):
                targets.append(param.grad)
                sources.append(value)
            else:
                param.grad = _clone(value)
        assign(targets, sources)


def is_dense(gradient: Any) -> bool:
    """Return whether it is an ordinary tensor, which any kernel can write to."""
    is_plain = type(gradient) is Tensor and not gradient.is_conj()
    return is_plain and gradient.layout == torch.strided


def _clone(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.clone()
