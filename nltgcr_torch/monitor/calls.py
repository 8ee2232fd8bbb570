"""Refusing a call of `step` that cannot work, before anything has been changed."""

from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.closure.evaluation import FINITE_DIFFERENCE
from nltgcr_torch.plan.state import Group
from nltgcr_torch.utils.tensors import has_values

NO_CLOSURE = """{what} evaluates the loss again, so `step` needs a closure:

    def closure():
        optimizer.zero_grad()
        loss = criterion(model(x), y)
        loss.backward()
        return loss

    optimizer.step(closure)

For an exact jvp, pass LossClosure(model, lambda: criterion(model(x), y)). With a GradScaler, call
optimizer.step(closure, scaler=scaler) in place of scaler.step(optimizer). With the transformers
Trainer, use nltgcr_torch.huggingface.NLTGCRTrainer. NLTGCR(params) needs none of this."""


def check_arguments(options: Group, closure: Any, scaler: Any, allocate_only: bool) -> None:
    """Raise a TypeError unless `step` got the closure that these options need."""
    if closure is not None:
        if not callable(closure):
            raise TypeError(f"closure={closure!r} is no function. Pass one, or call step().")
        if scaler is not None and options.get("capturable"):
            raise TypeError("scaler= waits for the device. With capturable=True, call scaler.step.")
        return
    if scaler is not None:
        raise TypeError("scaler= goes with a closure. Without one, call scaler.step(optimizer).")
    if allocate_only:
        return
    if options["method"] == "paper":
        raise TypeError(NO_CLOSURE.format(what="NLTGCR.paper"))
    if options["jvp"] != FINITE_DIFFERENCE:
        raise TypeError(NO_CLOSURE.format(what=f"jvp={options['jvp']!r}"))


def check_capture(options: Group, has_state: bool) -> None:
    """Raise a RuntimeError inside the capture of a CUDA graph whose replays would be wrong."""
    if not torch.cuda.is_available() or not torch.cuda.is_current_stream_capturing():
        return
    if not options.get("capturable"):
        raise RuntimeError(
            "This step cannot be captured in a CUDA graph: the host counts the steps and decides "
            "what each does, so replays would be wrong. Pass capturable=True to NLTGCR, or call "
            "optimizer.step() outside the graph."
        )
    if not has_state:
        raise RuntimeError(
            "NLTGCR's first step measures the weights and allocates the state, so it cannot be "
            "captured in a CUDA graph. Take three warm-up steps first."
        )


def has_rate(group: Group) -> bool:
    """Return whether the group's `lr` is not zero. A tensor is read from its device."""
    lr = group["lr"]
    if isinstance(lr, Tensor) and not has_values(lr):
        return True
    return bool(lr)
