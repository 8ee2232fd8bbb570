"""What a call of a closure can change: random generators, modules' tensors, and gradients.

Each class here notes one of them when it is made, and puts it back with `restore`.
"""

import random
import sys
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.utils.distributed import is_dtensor
from nltgcr_torch.utils.tensors import PLAIN_TYPES, as_integers, assign, copies, local

# A tensor with more entries is copied at each step only if its module is known to change it.
MAX_SMALL_TENSOR = 2**14
MAX_CONTAINER = 200  # a longer list, tuple or dictionary holds data, and is not searched
OWN_ATTRIBUTES = frozenset(vars(nn.Module()))
NO_TENSORS = frozenset((str, int, float, bool))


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
        return any(_plain(new) != _plain(old) for new, old in zip(now, self.state, strict=True))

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


class ModuleState:
    """Some modules' buffers, frozen parameters, and attributes that hold tensors.

    A forward pass may replace these or write to them. Writes through `.data` and in fused kernels
    leave no mark, so small tensors are copied whether they change or not.

    Args:
        skipped: The ids of the optimizer's parameters.
        changing: Modules whose large tensors are copied too.
        keeps_host_copies: Whether to keep the other large tensors on the host, which shows any
            change. Otherwise only those show that autograd sees, or that move the memory.
    """

    def __init__(
        self, skipped: Container[int], changing: Container[nn.Module], keeps_host_copies: bool
    ) -> None:
        self.skipped = skipped
        self.changing = changing
        self.keeps_host_copies = keeps_host_copies
        self.slots: list[tuple[dict[str, Any], str, Any]] = []  # a dictionary, a key and its value
        self.containers: list[tuple[Any, Any]] = []  # lists and dictionaries, with their contents
        self.copied: list[SavedTensor] = []
        self.watched: list[SavedTensor] = []

    @torch.no_grad()
    def add(self, modules: Iterable[nn.Module]) -> None:
        """Note these modules' own tensors, but not their submodules'."""
        new = []
        for module in modules:
            for tensor in self._tensors_of(module):
                if id(tensor) in self.skipped or not _can_be_written(tensor):
                    continue
                saved = SavedTensor(module, tensor)
                if tensor.numel() <= MAX_SMALL_TENSOR or module in self.changing:
                    new.append(saved)
                    continue
                if self.keeps_host_copies:
                    saved.value = saved.bits.to("cpu", copy=True)
                self.watched.append(saved)
        for saved, value in zip(new, copies([each.bits for each in new]), strict=True):
            saved.value = value
        self.copied += new

    def _tensors_of(self, module: nn.Module) -> list[Tensor]:
        tensors: list[Tensor] = [
            p for p in module._parameters.values() if p is not None and not p.requires_grad
        ]
        attributes = vars(module)
        homes = (
            (module._buffers, module._buffers),
            (attributes, attributes.keys() - OWN_ATTRIBUTES),
        )
        for home, keys in homes:
            for key in keys:
                value = home[key]
                found = [] if type(value) in NO_TENSORS else _tensors_in(value, self.containers)
                if found or value is None:  # a recurrent state often begins as None
                    self.slots.append((home, key, value))
                    tensors += found
        return tensors

    def take_changed(self) -> list["SavedTensor"]:
        """Return the large tensors that have changed without a copy beside them, and drop those."""
        is_changed = [saved.has_changed() for saved in self.watched]
        changed = [saved for saved, holds in zip(self.watched, is_changed, strict=True) if holds]
        self.watched = [x for x, holds in zip(self.watched, is_changed, strict=True) if not holds]
        return changed

    @torch.no_grad()
    def restore(self) -> None:
        for home, key, value in self.slots:
            # Only tensors are put back. An object that was made on first use must stay.
            if value is not None or _tensors_in(home.get(key), []):
                home[key] = value
        for container, contents in self.containers:
            container.clear()
            if type(container) is dict:
                container.update(contents)
            else:
                container.extend(contents)
        for saved in self.copied:
            if saved.has_moved():
                saved.tensor.data = saved.alias
        assign([saved.bits for saved in self.copied], [saved.value for saved in self.copied])


def _tensors_in(value: Any, containers: list[tuple[Any, Any]], depth: int = 3) -> list[Tensor]:
    """Return the tensors in a value. Add each list or dictionary with any to `containers`."""
    if isinstance(value, Tensor):
        return [value]
    if not isinstance(value, tuple | list | dict) or not depth or len(value) > MAX_CONTAINER:
        return []
    tensors = []
    for item in value.values() if isinstance(value, dict) else value:
        if type(item) not in NO_TENSORS:
            tensors += _tensors_in(item, containers, depth - 1)
    if tensors and (type(value) is list or type(value) is dict):
        containers.append((value, value.copy()))
    return tensors


class SavedTensor:
    """One of a module's tensors.

    Attributes:
        alias: Its memory, which an assignment to `.data` takes from it.
        bits: This rank's part of that as integers. Writing there leaves autograd's counts alone.
        value: A copy of the bits, or None.
    """

    def __init__(self, module: nn.Module, tensor: Tensor) -> None:
        self.module = module
        self.tensor = tensor
        self.version = tensor._version
        self.alias = tensor.data
        self.bits = as_integers(local(self.alias))
        self.value: Any = None

    def has_moved(self) -> bool:
        return type(self.alias) is Tensor and self.tensor.data_ptr() != self.alias.data_ptr()

    def has_changed(self) -> bool:
        if self.tensor._version != self.version or self.has_moved():
            return True
        return self.value is not None and not torch.equal(self.bits.cpu(), self.value)


def _can_be_written(tensor: Tensor) -> bool:
    """Return False for results of a forward pass, expanded constants, and exotic tensors."""
    if type(tensor) not in PLAIN_TYPES:
        return is_dtensor(tensor) and not tensor.requires_grad
    if tensor.requires_grad or tensor.layout != torch.strided or tensor.is_nested:
        return False
    is_exotic = tensor.is_inference() or tensor.is_meta or tensor.is_quantized or tensor.is_conj()
    return not is_exotic and (tensor.is_contiguous() or 0 not in tensor.stride())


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
        made = iter(copies([gradient for gradient in gradients if _is_dense(gradient)]))
        self.values: list[Any] = [next(made) if _is_dense(x) else _clone(x) for x in gradients]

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
            if _is_dense(value) and _is_dense(param.grad):
                targets.append(param.grad)
                sources.append(value)
            else:
                param.grad = _clone(value)
        assign(targets, sources)


def _is_dense(gradient: Any) -> bool:
    is_plain = type(gradient) is Tensor and not gradient.is_conj()
    return is_plain and gradient.layout == torch.strided


def _clone(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.clone()
