"""Running a closure again as if for the first time, and leaving things as one call left them."""

import weakref
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.closure.module_state import ModuleState, ReusedState
from nltgcr_torch.closure.snapshots import (
    GeneratorState,
    Gradients,
    device_generators,
    host_generators,
)


class ReplayCache:
    """What the replays of successive steps share.

    Attributes:
        changing: The modules known to change a large tensor. Each replay adds those that it finds.
        before, after: Give the modules' state before the first call, and after it.
    """

    def __init__(self) -> None:
        self.changing: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self.before = ReusedState()
        self.after = ReusedState()


class Replay:
    """Make one just before the first call, and `end_first_call` after it. Run others `rewound`.

    Args:
        params: All of the optimizer's that are being trained.
        is_thorough: Whether to find the modules that change a large tensor by the values of all
            tensors, which is slow. Only then may modules be added.

    Attributes:
        is_exact: Whether another call will start from the very same state as the first.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        modules: Sequence[nn.Module],
        cache: ReplayCache,
        is_thorough: bool,
    ) -> None:
        self.params = params
        self.ours = {id(param) for param in params}
        self.cache = cache
        self.is_exact = True
        if is_thorough:
            self.modules: list[nn.Module] = []
            self.state = ModuleState(self.ours, cache.changing, keeps_host_copies=True)
            self.add(modules)
        else:
            self.modules = list(modules)
            self.state = cache.before.save(modules, self.ours, cache.changing)
            self._note_lazy(modules)
        self.gradients = Gradients(params)
        self.host_generators = host_generators()
        self.device_generators = device_generators(params, modules)
        # cuDNN's RNNs draw dropout from a state of their own, which setting this one reseeds.
        for generator in self.device_generators:
            generator.restore()

    def add(self, modules: Sequence[nn.Module]) -> None:
        """Include further modules, before they run."""
        self.modules += modules
        self.state.add(modules)
        self._note_lazy(modules)

    def _note_lazy(self, modules: Sequence[nn.Module]) -> None:
        """A lazy module draws its first weights from the generator, and only in the first call."""
        lazy = nn.modules.lazy.LazyModuleMixin
        if any(isinstance(each, lazy) and each.has_uninitialized_params() for each in modules):
            self.is_exact = False

    def end_first_call(self) -> None:
        """Learn what the first call changed."""
        self.gradients.forget_replaced()
        self.host_generators = [each for each in self.host_generators if each.has_changed()]
        for saved in self.state.take_changed():
            self.cache.changing.add(saved.module())
            if saved.value is None:
                self.is_exact = False
            else:
                self.state.include([saved])

    @property
    def written(self) -> list[Tensor]:
        """The modules' tensors to which a call may write."""
        return [saved.tensor for saved in self.state.copied]

    def undo(self) -> None:
        """Put the modules' tensors and the generators back as they were before the first call."""
        _restore([self.state, *self.host_generators, *self.device_generators])

    @contextmanager
    def rewound(self, gathered: Container[int]) -> Iterator[None]:
        """Go back to before the first call, and afterwards forward again to the present.

        Args:
            gathered: The ids of the parameters whose gradients the caller puts back itself.
        """
        state = self.cache.after.save(self.modules, self.ours, self.cache.changing)
        in_modules = (param for module in self.modules for param in module._parameters.values())
        others = [
            p for p in in_modules if p is not None and p.requires_grad and id(p) not in self.ours
        ]
        generators = self.host_generators + self.device_generators
        present = [
            state,
            Gradients([p for p in self.params if id(p) not in gathered] + others),
            *(GeneratorState(generator.get, generator.set) for generator in generators),
        ]
        try:
            self.undo()
            self.gradients.restore()
            yield
        finally:
            # A teacher that starts as a copy of the weights changes only once those have moved.
            for saved in self.state.take_changed():
                self.cache.changing.add(saved.module())
                if saved.value is not None:
                    state.include([saved])
                    self.state.include([saved])
            _restore(present)


def _restore(snapshots: list[Any]) -> None:
    for snapshot in snapshots:
        snapshot.restore()
    torch.clear_autocast_cache()  # or the closure would see casts of other weights
