"""Sharpness-aware minimisation (Foret et al., 2021), on top of Nesterov's method."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch import LossClosure

from .. import BenchmarkError


class SharpnessAware(torch.optim.SGD):
    """Steps by the gradient at a point that lies `radius` uphill, on the same batch.

    As in the window update, the second call draws the same dropout masks, and BatchNorm does not
    count it.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0, radius: float = 0.05
    ) -> None:
        super().__init__(params, lr, momentum=0.9, weight_decay=weight_decay, nesterov=True)
        self.radius = radius

    @torch.no_grad()
    def step(self, closure: LossClosure, scaler: Any = None) -> Tensor:  # type: ignore[override]
        if scaler is not None and scaler.is_enabled():
            raise BenchmarkError("sam cannot run with --fp16. Use --bf16, or neither.")
        params = [param for group in self.param_groups for param in group["params"]]
        devices = [params[0].device] if params[0].is_cuda else []
        with torch.random.fork_rng(devices), torch.enable_grad():
            loss = closure()

        params = [param for param in params if param.grad is not None]
        gradients = [param.grad for param in params]
        kept = [(tensor, tensor.clone()) for tensor in (*params, *closure.model.buffers())]
        norm = torch.stack(torch._foreach_norm(gradients)).norm().clamp_min(1e-12)
        torch._foreach_add_(params, torch._foreach_mul(gradients, self.radius / norm))
        with torch.enable_grad():
            closure()
        for tensor, value in kept:
            tensor.copy_(value)

        super().step()
        return loss
