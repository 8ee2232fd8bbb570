"""Adam with the running average of weights that the default has built in."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

AVERAGING = 6  # the default's: step t has the weight (A + 1) / (A + t) in the average


class AveragedAdamW(torch.optim.AdamW):
    """Trains as AdamW does. Between `eval` and `train`, the weights are the average."""

    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, lr, weight_decay=weight_decay, foreach=True)
        self.weights = [p.detach() for p in self.param_groups[0]["params"]]
        self.param_groups[0] |= {"others": [w.clone() for w in self.weights], "steps": 0}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = super().step(closure)
        group = self.param_groups[0]
        group["steps"] += 1
        newest_weight = (AVERAGING + 1) / (AVERAGING + group["steps"])
        update_average = get_ema_multi_avg_fn(decay=1 - newest_weight)
        update_average(group["others"], self.weights, None)
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        group = self.param_groups[0]
        pairs = zip(group["others"], self.weights, strict=True)
        group["others"] = [other.to(weight.device) for other, weight in pairs]

    def swap(self) -> None:
        for weight, other in zip(self.weights, self.param_groups[0]["others"], strict=True):
            kept = weight.clone()
            weight.copy_(other)
            other.copy_(kept)

    eval = train = swap
