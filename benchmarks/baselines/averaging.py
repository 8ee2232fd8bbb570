"""Adam with the running average of weights that the default has built in."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

AVERAGING = 6  # the default's: step t has the weight (A + 1) / (A + t) in the average


class AveragedAdamW(torch.optim.AdamW):
    """Trains as AdamW does. Between `eval` and `train`, the weights are the average."""

    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, lr, weight_decay=weight_decay, foreach=True)
        self.weights = [p.detach() for p in self.param_groups[0]["params"]]
        self.param_groups[0] |= {"others": [w.clone() for w in self.weights], "steps": 0}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss, group = super().step(closure), self.param_groups[0]
        group["steps"] += 1
        share = (AVERAGING + 1) / (AVERAGING + group["steps"])
        torch._foreach_lerp_(group["others"], self.weights, share)
        return loss

    def swap(self) -> None:
        for weight, other in zip(self.weights, self.param_groups[0]["others"], strict=True):
            kept = weight.clone()
            weight.copy_(other)
            other.copy_(kept)

    eval = train = swap
