"""Running a closure again as if for the first time: same random numbers, same buffers, no trace."""

import gc
import itertools
import random
import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from nltgcr_torch.vectors import assign, copies, local


class Modules:
    """The modules around a list of parameters.

    An optimizer is given no modules, so they are looked up once among the live objects. A global
    forward hook would find them too, but it misses compiled modules and makes them recompile.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        ours = {id(p) for p in params}
        known: dict[int, bool] = {}

        def owns(module: nn.Module) -> bool:
            if id(module) not in known:
                known[id(module)] = any(id(p) in ours for p in module._parameters.values())
                children = (child for child in module._modules.values() if child is not None)
                known[id(module)] = known[id(module)] or any(map(owns, children))
            return known[id(module)]

        live = _live_modules()
        if not any(map(owns, live)) and gc.get_freeze_count():  # gc.freeze() may hide the model
            gc.unfreeze()
            live = _live_modules()
            gc.freeze()
        owners = [module for module in live if owns(module)]
        inside = {id(child) for module in owners for child in module.modules()}
        self._owners = [weakref.ref(module) for module in owners]
        self._inside = [weakref.ref(m) for m in live if m._buffers and id(m) in inside]
        parameters = {id(p): p for module in owners for p in module.parameters()}
        # Those that are not in the list: another optimizer may step on their gradients.
        self.other_parameters = [p for key, p in parameters.items() if key not in ours]
        self._outside = [weakref.ref(m) for m in live if m._buffers and id(m) not in inside]

    @property
    def owners(self) -> list[nn.Module]:
        """Those that hold one of the parameters, at any depth."""
        return _alive(self._owners)

    @property
    def inside(self) -> list[nn.Module]:
        """Those with buffers that are part of an owner."""
        return _alive(self._inside)

    @property
    def outside(self) -> list[nn.Module]:
        """Other modules with buffers. The closure may call one: a frozen backbone, say."""
        return _alive(self._outside)


def _live_modules() -> list[nn.Module]:
    classes, pending = set(), [nn.Module]
    while pending:
        classes.add(base := pending.pop())
        pending += type.__subclasses__(base)
    objects = gc.get_objects()  # a million or so: the filter must not run Python code
    found = itertools.compress(objects, map(classes.__contains__, map(type, objects)))
    return [module for module in found if "_modules" in vars(module)]  # fully constructed


def _alive(references: list[weakref.ref[nn.Module]]) -> list[nn.Module]:
    return [module for reference in references if (module := reference()) is not None]


def _buffers(module: nn.Module) -> dict[str, Tensor]:
    """Those that a forward pass can write to."""
    return {
        name: buffer
        for name, buffer in module._buffers.items()
        if buffer is not None
        and not nn.parameter.is_lazy(buffer)
        and buffer.layout == torch.strided
        and not (buffer.is_inference() or buffer.is_meta or buffer.is_quantized)
    }


def _stamp(module: nn.Module) -> list[tuple[int, int]]:
    return [(id(buffer), buffer._version) for buffer in _buffers(module).values()]


class Snapshot:
    """The random generators and some modules' buffers, at one moment."""

    @torch.no_grad()
    def __init__(self, device: torch.device, modules: Sequence[nn.Module]) -> None:
        self.device = device
        self.cpu, self.python = torch.get_rng_state(), random.getstate()
        self.numpy = sys.modules["numpy"].random.get_state() if "numpy" in sys.modules else None
        if device.type != "cpu":
            self.accelerator = torch.get_device_module(device).get_rng_state(device)
        self.slots = [(m, name, buffer) for m in modules for name, buffer in _buffers(m).items()]
        self.values = copies([local(buffer) for _, _, buffer in self.slots])

    @torch.no_grad()
    def restore(self, modules: Sequence[nn.Module]) -> None:
        torch.set_rng_state(self.cpu)
        random.setstate(self.python)
        if self.numpy is not None:
            sys.modules["numpy"].random.set_state(self.numpy)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).set_rng_state(self.accelerator, self.device)
        chosen, targets, values = {id(module) for module in modules}, [], []
        for (module, name, buffer), value in zip(self.slots, self.values, strict=True):
            if id(module) in chosen and local(buffer).shape == value.shape:
                module._buffers[name] = buffer  # the forward pass may have assigned a new tensor
                targets.append(local(buffer))
                values.append(value)
        assign(targets, values)


class Replay:
    """Make one just before the first evaluation; run each later one inside `rewound`."""

    def __init__(self, device: torch.device, modules: Modules) -> None:
        self.before = Snapshot(device, modules.inside)
        # cuDNN's RNNs draw dropout from a state of their own, which setting the generator reseeds.
        self.before.restore([])
        self.stamps = [(module, _stamp(module)) for module in modules.inside + modules.outside]
        self.written: list[nn.Module] | None = None

    @contextmanager
    def rewound(self) -> Iterator[None]:
        if self.written is None:
            self.written = [module for module, stamp in self.stamps if _stamp(module) != stamp]
            # Normalisation kernels write their running statistics without a new version.
            norms = (
                m for m, _, _ in self.before.slots if m.training and hasattr(m, "running_mean")
            )
            self.written = list({id(m): m for m in (*self.written, *norms)}.values())
        after = Snapshot(self.before.device, self.written)
        try:
            self.before.restore(self.written)
            torch.clear_autocast_cache()  # or the closure would see casts of the old weights
            yield
        finally:
            after.restore(self.written)
            torch.clear_autocast_cache()
