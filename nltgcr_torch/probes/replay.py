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
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.probes.reach import Reach
from nltgcr_torch.vectors import assign, copies, is_sharded

LARGE = (
    2**16
)  # a buffer with more entries is taken for a constant, until it has been seen to change
_CHANGING: weakref.WeakSet[nn.Module] = weakref.WeakSet()

Generator = tuple[Callable[[], Any], Callable[[Any], object]]  # get and set its state


def _host_generators() -> list[Generator]:
    numpy = sys.modules.get("numpy.random")
    generators: list[Generator] = [(torch.get_rng_state, torch.set_rng_state)]
    generators.append((random.getstate, random.setstate))
    return generators + ([(numpy.get_state, numpy.set_state)] if numpy else [])


def _device_generators(devices: set[torch.device]) -> list[Generator]:
    if torch.cuda.is_initialized():
        devices = devices | {torch.device("cuda", torch.cuda.current_device())}
    modules = {d: torch.get_device_module(d) for d in devices if d.type not in ("cpu", "meta")}
    return [
        (partial(m.get_rng_state, device=d), partial(m.set_rng_state, device=d))
        for d, m in modules.items()
    ]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor):
        return torch.equal(a, b)
    return a[1].tobytes() == b[1].tobytes() and a[2:] == b[2:] if isinstance(a[0], str) else a == b


def _has_company() -> bool:
    """Whether another thread may be at work. That of tqdm only redraws its bars."""
    return sum(not type(t).__module__.startswith("tqdm") for t in threading.enumerate()) > 1


def _storage(tensor: Any) -> Tensor:
    tensor = tensor.to_local() if is_sharded(tensor) else tensor
    return tensor.conj() if tensor.is_conj() else tensor


def _slots(module: nn.Module) -> list[tuple[Any, str, Tensor]]:
    """The buffers and plain tensor attributes that a forward pass can write to or replace."""
    return [
        (home, name, tensor)
        for home in (module._buffers, vars(module))
        for name, tensor in home.items()
        if isinstance(tensor, Tensor)
        and not nn.parameter.is_lazy(tensor)
        and tensor.layout == torch.strided
        and not (tensor.is_inference() or tensor.is_meta or tensor.is_quantized)
    ]


class Tensors:
    """Some modules' tensors at one moment."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self.slots = [(m, *slot, slot[2]._version) for m in modules for slot in _slots(m)]
        kept = [t for m, _, _, t, _ in self.slots if t.numel() <= LARGE or m in _CHANGING]
        self.values = dict(zip(map(id, kept), copies([*map(_storage, kept)]), strict=True))

    def narrow(self) -> bool:
        """Keep only what has changed since. Say whether all of that can be put back."""
        complete, changed = True, []
        for module, home, name, tensor, version in self.slots:
            # Normalisation kernels write their running statistics without a new version.
            written = tensor._version != version or module.training and name.startswith("running_")
            if written and id(tensor) not in self.values:
                _CHANGING.add(module)
                complete = False
            if not written:
                self.values.pop(id(tensor), None)
            if written or name not in home or home[name] is not tensor:
                changed.append((module, home, name, tensor, version))
        self.slots = changed
        return complete

    def modules(self) -> list[nn.Module]:
        return list({id(slot[0]): slot[0] for slot in self.slots}.values())

    def restore(self) -> None:
        pairs = []
        for _, home, name, tensor, _ in self.slots:
            home[name] = tensor
            value = self.values.get(id(tensor))
            if value is not None and value.shape == _storage(tensor).shape:
                pairs.append((_storage(tensor).data, value))
        assign([target for target, _ in pairs], [value for _, value in pairs])


class Gradients:
    """Some leaves' gradients at one moment. They go back in place: a graph may hold them."""

    def __init__(self, leaves: Sequence[Tensor]) -> None:
        self.leaves, self.grads = list(leaves), [leaf.grad for leaf in leaves]
        self.versions = [None if g is None else g._version for g in self.grads]
        dense = {i: g for i, g in enumerate(self.grads) if g is not None and not g.is_sparse}
        self.values = dict(zip(dense, copies([*map(_storage, dense.values())]), strict=True))
        self.values |= {
            i: g.clone() for i, g in enumerate(self.grads) if g is not None and g.is_sparse
        }

    def narrow(self, keep: set[int]) -> None:
        """Forget leaves whose gradient is untouched since, and gradients that were thrown away."""
        chosen = []
        for i, (leaf, grad) in enumerate(zip(self.leaves, self.grads, strict=True)):
            if grad is not None and leaf.grad is not grad and not grad.is_sparse:
                self.grads[i] = None
            untouched = leaf.grad is grad and (grad is None or grad._version == self.versions[i])
            chosen += [i] if id(leaf) in keep or not untouched else []
        self.values = {
            new: self.values[i] for new, i in enumerate(chosen) if self.grads[i] is not None
        }
        self.leaves = [self.leaves[i] for i in chosen]
        self.grads = [self.grads[i] for i in chosen]

    def restore(self) -> None:
        pairs = []
        for i, (leaf, grad) in enumerate(zip(self.leaves, self.grads, strict=True)):
            leaf.grad = self.values[i].clone() if grad is not None and grad.is_sparse else grad
            if grad is not None and not grad.is_sparse:
                pairs.append((_storage(grad), self.values[i]))
        assign([target for target, _ in pairs], [value for _, value in pairs])


class Replay:
    """Make one just before the first call, and `settle` it just after; run others in `rewound`."""

    @torch.no_grad()
    def __init__(self, params: Sequence[Tensor], found: Reach) -> None:
        self.ours = {id(p) for p in params}
        self.found, leaves = found, list({id(t): t for t in (*params, *found.leaves)}.values())
        self.tensors, self.gradients = Tensors(found.modules), Gradients(leaves)
        self.host = [(get, put, get()) for get, put in _host_generators()]
        devices = {leaf.device for leaf in leaves}
        self.devices = [(get, put, get()) for get, put in _device_generators(devices)]
        for _, put, state in self.devices:
            put(state)  # cuDNN's RNNs draw dropout from a state of their own, which this reseeds

    @torch.no_grad()
    def settle(self) -> str | None:
        """Learn what the first call changed. Returns why another might leave a trace, or None."""
        complete = self.tensors.narrow()
        self.gradients.narrow(self.ours)
        self.host = [(get, put, state) for get, put, state in self.host if not _same(get(), state)]
        if not complete:
            return "it writes to a large buffer, of which there was no copy yet"
        if not self.ours & {id(leaf) for leaf in self.found.leaves}:
            return "the model cannot be found from the closure's variables"
        if _has_company() and (self.host or self.touches_others()):
            return "it changes random generators or modules that another thread may be using"
        return None

    def touches_others(self) -> bool:
        """Whether it changed a buffer or a gradient outside the networks that hold our weights."""
        owners = (m for m in self.found.modules if self.ours & {*map(id, m.parameters())})
        inside = {id(part) for m in owners for part in (*m.modules(), *m.parameters())} | self.ours
        return not {*map(id, (*self.tensors.modules(), *self.gradients.leaves))} <= inside

    @contextmanager
    def rewound(self) -> Iterator[None]:
        tensors, gradients = Tensors(self.tensors.modules()), Gradients(self.gradients.leaves)
        generators = [(put, state, get()) for get, put, state in self.host + self.devices]
        try:
            self.tensors.restore()
            self.gradients.restore()
            for put, before, _ in generators:
                put(before)
            torch.clear_autocast_cache()  # or the closure would see casts of the old weights
            yield
        finally:
            tensors.restore()
            gradients.restore()
            for put, _, after in generators:
                put(after)
            torch.clear_autocast_cache()
