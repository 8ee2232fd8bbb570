"""The adapter for the closure that Lightning passes to `step`. It does not import Lightning."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

PACKAGES = ("lightning.pytorch", "pytorch_lightning")


class LightningClosure:
    """What is known of Lightning's closure, which runs `training_step` and calls backward."""

    def __init__(self, module: Any, inner: Any) -> None:
        self.module = module
        self.inner = inner  # it keeps the result that Lightning hands to its hooks

    @classmethod
    def of(cls, closure: object) -> "LightningClosure | None":
        """Return the adapter if Lightning's precision plugin made this closure, or else None."""
        if type(closure) is not partial or len(closure.args) != 3:
            return None
        module, _, inner = closure.args
        kinds = tuple(sys.modules[name].LightningModule for name in PACKAGES if name in sys.modules)
        return cls(module, inner) if isinstance(module, kinds) else None

    @property
    def model(self) -> nn.Module:
        """The LightningModule, inside DDP if that is in use."""
        return self.module.trainer.model

    @property
    def micro_batches(self) -> int:
        """How many make up the gradient. The closure covers only the last."""
        trainer = self.module.trainer
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        return (done - 1) % trainer.accumulate_grad_batches + 1

    @contextmanager
    def called_again(self) -> Iterator[None]:
        """Drop what `training_step` logs and returns meanwhile."""
        result = getattr(self.inner, "_result", None)
        attributes = vars(self.module)
        log = attributes.get("log")
        attributes["log"] = lambda *args, **kwargs: None
        try:
            yield
        finally:
            del attributes["log"]
            if log is not None:
                attributes["log"] = log
            if result is not None:
                self.inner._result = result
