"""Working with a GradScaler, in its two recipes. Neither waits for the device."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.utils.tensors import local


def unscale_gradients(params: Sequence[Tensor], grad_scale: Tensor) -> None:
    """Divide each `.grad` in place by the scale that `scaler.step(optimizer)` has handed over."""
    alike = defaultdict(list)
    for param in params:
        if param.grad is not None:
            values = local(param.grad._values() if param.grad.is_sparse else param.grad)
            alike[values.device, values.dtype].append(values)
    inverse = grad_scale.reshape(()).reciprocal()
    for gradients in alike.values():
        torch._foreach_mul_(gradients, inverse.to(gradients[0].device))


def report_to_scaler(scaler: Any, optimizer: Any, params: Sequence[Tensor], finite: Any) -> None:
    """After `step(closure, scaler=scaler)`: unscale `.grad`, and prepare for `scaler.update()`.

    An overflow may have been in a later call of the closure, whose gradient is gone. The scaler
    learns only from `.grad`, so one entry of that is then infinite while it looks.

    Args:
        finite: Whether the step was taken, as a bool or as a flag on the device.
    """
    dense = [local(p.grad) for p in params if p.grad is not None and not p.grad.is_sparse]
    gradient = next((gradient for gradient in dense if gradient.numel()), None)
    if finite is True or gradient is None:
        scaler.unscale_(optimizer)
        return
    first_entry = gradient[(0,) * gradient.ndim]
    unscaled = first_entry / scaler.scale(torch.ones((), device=gradient.device))
    first_entry.masked_fill_(~torch.as_tensor(finite, device=gradient.device), torch.inf)
    scaler.unscale_(optimizer)
    first_entry.copy_(unscaled)
