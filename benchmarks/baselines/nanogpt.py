"""The optimizer of nanoGPT's character recipe (Karpathy), from its published settings."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

PEAK_RATE, BETAS, DECAY, CLIP = 1e-3, (0.9, 0.99), 0.1, 1.0


class RecipeAdamW(torch.optim.AdamW):
    """Matrices decay, vectors do not, and the gradient is clipped. `lr` multiplies its rate."""

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
        self.weights = list(params)
        groups = [
            {"params": [p for p in self.weights if p.ndim > 1], "weight_decay": DECAY},
            {"params": [p for p in self.weights if p.ndim < 2], "weight_decay": 0.0},
        ]
        super().__init__(groups, lr, BETAS, foreach=True)

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        loss, factor = closure(), self.param_groups[0]["lr"]
        torch.nn.utils.clip_grad_norm_(self.weights, CLIP)
        for group in self.param_groups:
            group["lr"] = factor * PEAK_RATE
        super().step()
        self.param_groups[0]["lr"] = factor
        return loss
