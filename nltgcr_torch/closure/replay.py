"""Running a closure again as if for the first time, and leaving things as one call left them."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch.closure.snapshots import (
    GeneratorState,
    Gradients,
    ModuleState,
    device_generators,
    host_generators,
)


class Replay:
    """Make one just before the first call, and `end_first_call` after it. Run others `rewound`.

    Args:
        params: All of the optimizer's that are being trained.
        changing: The modules known to change a large tensor. This adds those that it finds.
        is_thorough: Whether to find them by the values of all tensors, which is slow.

    Attributes:
        is_exact: Whether another call will start from the very same state as the first.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        modules: Sequence[nn.Module],
        changing: weakref.WeakSet[nn.Module],
        is_thorough: bool,
    ) -> None:
        self.params = params
        self.ours = {id(param) for param in params}
        self.changing = changing
        self.modules: list[nn.Module] = []
        self.is_exact = True
        self.state = ModuleState(self.ours, changing, keeps_host_copies=is_thorough)
        self.add(modules)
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
        # A lazy module draws its first weights from the generator, and only in the first call.
        lazy = nn.modules.lazy.LazyModuleMixin
        if any(isinstance(each, lazy) and each.has_uninitialized_params() for each in modules):
            self.is_exact = False

    def end_first_call(self) -> None:
        """Learn what the first call changed."""
        self.gradients.forget_replaced()
        self.host_generators = [each for each in self.host_generators if each.has_changed()]
        for saved in self.state.take_changed():
            self.changing.add(saved.module)
            if saved.value is None:
                self.is_exact = False
            else:
                self.state.copied.append(saved)

    @property
    def written(self) -> list[Tensor]:
        """The modules' tensors to which a call may write."""
        return [saved.tensor for saved in self.state.copied]

    def undo(self) -> None:
        """Put the modules' tensors and the generators back as they were before the first call."""
        _restore([self.state, *self.host_generators, *self.device_generators])

    @contextmanager
    def rewound(self) -> Iterator[None]:
        """Go back to before the first call, and afterwards forward again to the present."""
        state = ModuleState(self.ours, self.changing, keeps_host_copies=False)
        state.add(self.modules)
        in_modules = (param for module in self.modules for param in module._parameters.values())
        others = [
            p for p in in_modules if p is not None and p.requires_grad and id(p) not in self.ours
        ]
        generators = self.host_generators + self.device_generators
        present = [
            state,
            Gradients([*self.params, *others]),
            *(GeneratorState(generator.get, generator.set) for generator in generators),
        ]
        try:
            self.undo()
            self.gradients.restore()
            yield
        finally:
            # A teacher that starts as a copy of the weights changes only once those have moved.
            for saved in self.state.take_changed():
                self.changing.add(saved.module)
                if saved.value is not None:
                    state.copied.append(saved)
                    self.state.copied.append(saved)
            _restore(present)


def _restore(snapshots: list[Any]) -> None:
    for snapshot in snapshots:
        snapshot.restore()
    torch.clear_autocast_cache()  # or the closure would see casts of other weights
