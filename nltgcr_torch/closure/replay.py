"""Running a closure again as if for the first time, and leaving things as one call left them.

Three kinds of thing are put back: random generators, the tensors of modules, and gradients. Each
is touched only if the first call changed it.
"""

import random
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.closure.reach import PLAIN, Reach, added_attributes
from nltgcr_torch.utils.distributed import is_dtensor
from nltgcr_torch.utils.tensors import assign, copies

LARGE_BUFFER = 2**16  # one with more entries is taken for a constant, until it is seen to change
# The threads of these modules draw progress bars, pass batches on, write logs or serve a notebook.
SERVICES = ("tqdm", "multiprocessing.queues", "torch.", "tensorboard", "ipykernel", "IPython")
_MODULES_THAT_CHANGE: weakref.WeakSet[nn.Module] = weakref.WeakSet()


@dataclass
class GeneratorState:
    """A random generator's state at the moment when this was made."""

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


def _host_generators() -> list[GeneratorState]:
    generators = [
        GeneratorState(torch.get_rng_state, torch.set_rng_state),
        GeneratorState(random.getstate, random.setstate),
    ]
    numpy = sys.modules.get("numpy.random")
    if numpy is not None:
        generators.append(GeneratorState(numpy.get_state, numpy.set_state))
    return generators


def _device_generators(leaves: Sequence[Tensor], found: Reach) -> list[GeneratorState]:
    """Return those of each device on which the closure may draw."""
    devices = {leaf.device for leaf in leaves}
    if torch.cuda.is_initialized():
        devices.add(torch.device("cuda", torch.cuda.current_device()))
    for module in found.modules:
        if isinstance(module, nn.DataParallel):  # its replicas last only for a forward pass
            devices.update(torch.device("cuda", index) for index in module.device_ids)
    generators = []
    for device in devices:
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device)
            get = partial(backend.get_rng_state, device=device)
            generators.append(GeneratorState(get, partial(backend.set_rng_state, device=device)))
    return generators


def _has_other_threads() -> bool:
    """Return whether another thread may be running the user's code."""
    harmless = {threading.current_thread()}
    compiler = sys.modules.get("torch._inductor.async_compile")
    if compiler is not None and compiler.AsyncCompile.pool.cache_info().currsize:
        harmless.update(compiler.AsyncCompile.pool()._threads)  # they outlast `torch.compile`
    for thread in threading.enumerate():
        code = getattr(thread, "_target", None) or type(thread)
        if thread not in harmless and not str(getattr(code, "__module__", "")).startswith(SERVICES):
            return True
    return False


def _storage(tensor: Any) -> Tensor:
    """Return a plain tensor through which this one's memory can be read and written."""
    if type(tensor) is not Tensor and is_dtensor(tensor):
        tensor = tensor.to_local()
    return tensor.conj() if tensor.is_conj() else tensor


@dataclass
class Slot:
    """A buffer or a plain tensor attribute, which a forward pass can write to or replace."""

    module: nn.Module
    home: dict[str, Any]  # the module's dictionary that holds it
    name: str
    tensor: Tensor
    version: int

    def was_written(self) -> bool:
        # Normalisation kernels write their running statistics without a new version.
        is_statistic = self.module.training and self.name.startswith("running_")
        return self.tensor._version != self.version or is_statistic

    def was_replaced(self) -> bool:
        return self.home.get(self.name) is not self.tensor


def _slots(module: nn.Module) -> list[Slot]:
    homes = ((module._buffers, module._buffers), (vars(module), added_attributes(module)))
    return [
        Slot(module, home, name, tensor, tensor._version)
        for home, candidates in homes
        for name, tensor in candidates.items()
        if type(tensor) not in PLAIN
        and isinstance(tensor, Tensor)
        and not nn.parameter.is_lazy(tensor)
        and tensor.layout == torch.strided
        and not (tensor.is_inference() or tensor.is_meta or tensor.is_quantized)
    ]


class ModuleTensors:
    """Some modules' tensors at one moment."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self.slots = [slot for module in modules for slot in _slots(module)]
        kept = [
            slot.tensor
            for slot in self.slots
            if slot.tensor.numel() <= LARGE_BUFFER or slot.module in _MODULES_THAT_CHANGE
        ]
        values = copies([_storage(tensor) for tensor in kept])
        self.values = {id(tensor): value for tensor, value in zip(kept, values, strict=True)}

    def keep_changed(self) -> bool:
        """Forget what has not changed since. Return whether all the rest can be put back."""
        complete = True
        for slot in self.slots:
            if not slot.was_written():
                self.values.pop(id(slot.tensor), None)
            elif id(slot.tensor) not in self.values:
                _MODULES_THAT_CHANGE.add(slot.module)
                complete = False
        self.slots = [slot for slot in self.slots if slot.was_written() or slot.was_replaced()]
        return complete

    def modules(self) -> list[nn.Module]:
        return list({id(slot.module): slot.module for slot in self.slots}.values())

    def restore(self) -> None:
        targets = []
        sources = []
        for slot in self.slots:
            slot.home[slot.name] = slot.tensor
            value = self.values.get(id(slot.tensor))
            target = None if value is None else _storage(slot.tensor)
            if value is not None and target is not None and value.shape == target.shape:
                targets.append(target.data)
                sources.append(value)
        assign(targets, sources)


@dataclass
class SavedGradient:
    """One leaf's `.grad`: the tensor itself, since a CUDA graph may hold it, and its value."""

    leaf: Tensor
    grad: Tensor | None
    version: int | None
    value: Tensor | None = None

    def is_untouched(self) -> bool:
        if self.leaf.grad is not self.grad:
            return False
        return self.grad is None or self.grad._version == self.version


class Gradients:
    """Some leaves' gradients at one moment."""

    def __init__(self, leaves: Sequence[Tensor]) -> None:
        self.saved = [
            SavedGradient(leaf, leaf.grad, None if leaf.grad is None else leaf.grad._version)
            for leaf in leaves
        ]
        dense = []
        for saved in self.saved:
            if saved.grad is not None and saved.grad.is_sparse:
                saved.value = saved.grad.clone()
            elif saved.grad is not None:
                dense.append(saved)
        values = copies([_storage(saved.grad) for saved in dense])
        for saved, value in zip(dense, values, strict=True):
            saved.value = value

    @property
    def leaves(self) -> list[Tensor]:
        return [saved.leaf for saved in self.saved]

    def keep_changed(self, always: set[int]) -> None:
        """Forget untouched leaves, except those with these ids, and gradients that were dropped."""
        self.saved = [s for s in self.saved if id(s.leaf) in always or not s.is_untouched()]
        for saved in self.saved:
            is_dense = saved.grad is not None and not saved.grad.is_sparse
            if is_dense and saved.leaf.grad is not saved.grad:
                saved.grad = None
                saved.value = None

    def restore(self) -> None:
        targets = []
        sources = []
        for saved in self.saved:
            saved.leaf.grad = saved.grad
            if saved.value is not None and saved.value.is_sparse:
                saved.leaf.grad = saved.value.clone()
            elif saved.value is not None:
                targets.append(_storage(saved.grad))
                sources.append(saved.value)
        assign(targets, sources)


class Replay:
    """Make one just before the first call, and `note_changes` after it. Run others `rewound`."""

    @torch.no_grad()
    def __init__(self, params: Sequence[Tensor], found: Reach) -> None:
        self.ours = {id(param) for param in params}
        self.found = found
        leaves = list({id(leaf): leaf for leaf in (*params, *found.leaves)}.values())
        self.tensors = ModuleTensors(found.modules)
        self.gradients = Gradients(leaves)
        self.host_generators = _host_generators()
        self.device_generators = _device_generators(leaves, found)
        # cuDNN's RNNs draw dropout from a state of their own, which setting this one reseeds.
        for generator in self.device_generators:
            generator.restore()

    @torch.no_grad()
    def note_changes(self) -> str | None:
        """Learn what the first call changed. Return why another might leave a trace, or None."""
        complete = self.tensors.keep_changed()
        self.gradients.keep_changed(always=self.ours)
        self.host_generators = [each for each in self.host_generators if each.has_changed()]
        if not complete:
            return "the closure writes to a large buffer, of which there was no copy yet"
        if not any(id(leaf) in self.ours for leaf in self.found.leaves):
            return "the model cannot be found from the closure's variables"
        return None

    def may_disturb_threads(self) -> bool:
        """Return whether going back would undo what another thread may have done meanwhile."""
        return _has_other_threads() and (
            bool(self.host_generators) or self._touches_other_modules()
        )

    def _touches_other_modules(self) -> bool:
        """Return whether it changed a buffer or a gradient outside the optimized networks."""
        inside = set(self.ours)
        for module in self.found.modules:
            if any(id(param) in self.ours for param in module.parameters()):
                inside.update(id(part) for part in (*module.modules(), *module.parameters()))
        changed = (*self.tensors.modules(), *self.gradients.leaves)
        return any(id(part) not in inside for part in changed)

    @contextmanager
    def rewound(self) -> Iterator[None]:
        """Go back to before the first call, and afterwards forward again to the present."""
        generators = self.host_generators + self.device_generators
        past: list[Any] = [self.tensors, self.gradients, *generators]
        present: list[Any] = [
            ModuleTensors(self.tensors.modules()),
            Gradients(self.gradients.leaves),
            *(GeneratorState(generator.get, generator.set) for generator in generators),
        ]
        try:
            _restore(past)
            yield
        finally:
            _restore(present)


@torch.no_grad()
def _restore(snapshots: list[Any]) -> None:
    for snapshot in snapshots:
        snapshot.restore()
    torch.clear_autocast_cache()  # or the closure would see casts of other weights
