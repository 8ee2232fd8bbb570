"""Finding the modules that a closure runs. An optimizer is given only their parameters."""

import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook


class ModuleRecorder:
    """A context that reports each module that this thread calls, just before it runs.

    Compiled code is not looked into, though a compiled module is reported with all its submodules.
    """

    def __init__(self, on_call: Callable[[nn.Module], None]) -> None:
        self.on_call = on_call
        self.thread = threading.get_ident()
        self._warnings = warnings.catch_warnings()

    def __enter__(self) -> None:
        self._warnings.__enter__()
        warnings.filterwarnings("ignore", message=".*global hooks on modules")
        self._listen()

    def __exit__(self, *details: Any) -> None:
        self._handle.remove()
        self._warnings.__exit__(*details)

    def _listen(self) -> None:
        self._handle = register_module_forward_pre_hook(self._before_call)

    def _before_call(self, module: nn.Module, _: object) -> None:
        if not torch.compiler.is_compiling() and threading.get_ident() == self.thread:
            self.on_call(module)
            if "_orig_mod" in module._modules:
                self._pause_inside(module)

    def _pause_inside(self, compiled: nn.Module) -> None:
        """A compiled module would be compiled once with the hook, and then again without it."""

        def resume(*_: object) -> None:
            after_call.remove()
            self._listen()

        self._handle.remove()
        after_call = compiled.register_forward_hook(resume, always_call=True)


def without_compilation() -> AbstractContextManager[Any]:
    """Return a context in which compiled functions run eagerly, so that their modules are seen."""
    has_stances = hasattr(torch.compiler, "set_stance")  # since torch 2.6
    return torch.compiler.set_stance("force_eager") if has_stances else nullcontext()
