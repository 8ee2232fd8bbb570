"""Packaged optimizers with a matrix preconditioner."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """`torch.optim.Muon` on every weight matrix and Adam on the rest, at one shared rate.

    torch's Muon takes only matrices, so it steps on a flattened copy of each convolution kernel.
    Only the matrices get `weight_decay`, which is decoupled.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        weights = list(params)
        super().__init__(weights, {"lr": lr})
        self.pairs = [(p, p.detach().flatten(1).clone()) for p in weights if p.ndim > 1]
        matrices = [matrix for _, matrix in self.pairs]
        if not hasattr(torch.optim, "Muon"):
            raise ValueError(f"Muon needs torch 2.9 or later, and this is {torch.__version__}")
        self.muon = torch.optim.Muon(matrices, lr, weight_decay, adjust_lr_fn="match_rms_adamw")
        self.adam = torch.optim.Adam([{"params": [p for p in weights if p.ndim < 2]}], lr)

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        loss = closure()
        for weight, matrix in self.pairs:
            matrix.grad = None if weight.grad is None else weight.grad.flatten(1)
        for part in (self.muon, self.adam):
            part.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            part.step()
        for weight, matrix in self.pairs:
            weight.detach().copy_(matrix.view(weight.shape))
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"muon": self.muon.state_dict(), "adam": self.adam.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.muon.load_state_dict(state_dict["muon"])
        self.adam.load_state_dict(state_dict["adam"])
        for weight, matrix in self.pairs:
            matrix.copy_(weight.detach().flatten(1))


def soap(params: Iterable[Tensor], lr: float) -> torch.optim.Optimizer:
    from pytorch_optimizer import SOAP

    return SOAP(params, lr, weight_decay=0.0, max_precondition_dim=1024)
