"""Noting the tensors that modules hold, and putting them back after a forward pass."""

import operator
import weakref
from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.utils.distributed import is_dtensor
from nltgcr_torch.utils.tensors import PLAIN_TYPES, as_integers, local, pairs_by_kind

# A tensor with more entries is copied at each step only if its module is known to change it.
MAX_SMALL_TENSOR = 2**14
MAX_CONTAINER = 200  # a longer list, tuple or dictionary holds data, and is not searched
OWN_ATTRIBUTES = frozenset(vars(nn.Module()))
NO_TENSORS = frozenset((str, int, float, bool))


def with_submodules(roots: Iterable[nn.Module]) -> list[nn.Module]:
    """Return all that `modules()` would yield, in a fraction of the time."""
    found = list(dict.fromkeys(roots))
    known = set(found)
    for module in found:
        for child in module._modules.values():
            if child is not None and child not in known:
                known.add(child)
                found.append(child)
    return found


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
        self, skipped: Collection[int], changing: Collection[nn.Module], keeps_host_copies: bool
    ) -> None:
        self.skipped = skipped
        self.changing = changing
        self.keeps_host_copies = keeps_host_copies
        self.slots: list[tuple[dict[str, Any], str, Any]] = []  # a dictionary, a key and its value
        self.searched: list[Any] = []  # all lists and dictionaries that were found
        self.containers: list[tuple[Any, Any]] = []  # those that hold tensors, with their contents
        self.copied: list[SavedTensor] = []
        self.watched: list[SavedTensor] = []
        self._kernels: list[tuple[list[Tensor], list[Tensor]]] = []  # tensors, and their copies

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
                    saved.value = torch.empty_like(saved.bits)
                    new.append(saved)
                    continue
                if self.keeps_host_copies:
                    saved.value = saved.bits.to("cpu", copy=True)
                self.watched.append(saved)
        for tensors, values in self.include(new):
            torch._foreach_copy_(values, tensors)

    def include(self, saved: Sequence["SavedTensor"]) -> list[tuple[list[Tensor], list[Tensor]]]:
        """Restore these too. Return them and their copies, in lists that one kernel takes."""
        kernels = pairs_by_kind([each.bits for each in saved], [each.value for each in saved])
        self.copied += saved
        self._kernels += kernels
        return kernels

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
                found = [] if type(value) in NO_TENSORS else self._tensors_in(value)
                if found or value is None:  # a recurrent state often begins as None
                    self.slots.append((home, key, value))
                    tensors += found
        return tensors

    def _tensors_in(self, value: Any, depth: int = 3) -> list[Tensor]:
        """Return the tensors in a value, and note the lists and dictionaries on the way."""
        if isinstance(value, Tensor):
            return [value]
        if not isinstance(value, tuple | list | dict) or not depth:
            return []
        if not isinstance(value, tuple):
            self.searched.append(value)
        tensors = []
        for item in _items(value):
            if type(item) not in NO_TENSORS:
                tensors += self._tensors_in(item, depth - 1)
        if tensors and (type(value) is list or type(value) is dict):
            self.containers.append((value, value.copy()))
        return tensors

    @torch.no_grad()
    def save_again(self) -> None:
        """Note the present values. The modules must still hold the same tensors."""
        for tensors, values in self._kernels:
            torch._foreach_copy_(values, tensors)
        for saved in self.watched:
            saved.version = saved.tensor._version
        self.containers = [(container, container.copy()) for container, _ in self.containers]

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
            if value is not None or _holds_tensors(home.get(key)):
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
        for tensors, values in self._kernels:
            torch._foreach_copy_(tensors, values)


class ReusedState:
    """Gives a `ModuleState` at each step. Searching the modules is slow, so it reuses the last."""

    def __init__(self) -> None:
        self._state: ModuleState | None = None

    def save(
        self,
        modules: Sequence[nn.Module],
        skipped: Collection[int],
        changing: Collection[nn.Module],
    ) -> ModuleState:
        """Return the modules' present state. The arguments are as for `ModuleState`."""
        state = self._state
        if state is not None and skipped == state.skipped:
            objects, values = self._describe(modules, state)
            if values == self._values and _are_same(objects, self._objects):
                state.save_again()
                return state
        self._state = None
        state = ModuleState(skipped, changing, keeps_host_copies=False)
        state.add(modules)
        if all(isinstance(module._buffers, dict) for module in modules):  # TorchScript's are none
            self._watch(modules, state)
        return state

    def _watch(self, modules: Sequence[nn.Module], state: ModuleState) -> None:
        """Keep views of all that the search has read. They show any later change."""
        self._views = [_items(container) for container in state.searched]
        self._views += [vars(module).values() for module in modules]
        self._views += [module._buffers.values() for module in modules]
        self._params = [module._parameters.values() for module in modules]
        tensors = (saved.tensor for saved in state.copied + state.watched)
        self._tensors = [tensor for tensor in tensors if type(tensor) in PLAIN_TYPES]
        self._objects, self._values = self._describe(modules, state)
        self._state = state

    def _describe(self, modules: Sequence[nn.Module], state: ModuleState) -> tuple[list[Any], Any]:
        """Return the objects that must stay the same, and the values that must stay equal."""
        params = list(chain.from_iterable(self._params))
        values = (
            len(state.changing),
            len(state.watched),
            list(map(len, state.searched)),
            [param is not None and param.requires_grad for param in params],
            list(map(Tensor.data_ptr, self._tensors)),
            list(map(Tensor.size, self._tensors)),
        )
        return [*map(vars, modules), *params, *chain.from_iterable(self._views)], values


def _are_same(new: list[Any], old: list[Any]) -> bool:
    """Return whether two lists hold the same objects, apart from numbers and strings."""
    if len(new) != len(old):
        return False
    return all(map(operator.is_, new, old)) or all(
        now is then or {type(now), type(then)} <= NO_TENSORS
        for now, then in zip(new, old, strict=True)
    )


def _items(container: Any) -> Iterable[Any]:
    if len(container) > MAX_CONTAINER:
        return ()
    return container.values() if isinstance(container, dict) else container


def _holds_tensors(value: Any) -> bool:
    return value is not None and bool(ModuleState((), (), False)._tensors_in(value))


class SavedTensor:
    """One of a module's tensors.

    Attributes:
        module: A weak reference, so that a reused state does not keep a module alive.
        alias: Its memory, which an assignment to `.data` takes from it.
        bits: This rank's part of that as integers. Writing there leaves autograd's counts alone.
        value: A copy of the bits, or None.
    """

    def __init__(self, module: nn.Module, tensor: Tensor) -> None:
        self.module: Any = weakref.ref(module)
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
