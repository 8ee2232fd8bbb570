"""Algorithm 2 with only the first of the window update's departures from it.

With none this is `NLTGCR.paper`. The later departures are made by the optimizer itself, with its
other parts turned off. This is written plainly, for one device and one parameter group, and waits
for the device at each step.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch import NLTGCR, LossClosure

from .. import BenchmarkError

DEPARTURES = {  # in the order in which they are added
    "galerkin": "the Galerkin condition",
    "preconditioner": "the preconditioner",
}


class Departing(torch.optim.Optimizer):
    """nlTGCR(1) on a `LossClosure`.

    Args:
        up_to: The last of `DEPARTURES` to make, or "none".
    """

    def __init__(self, params: Iterable[Tensor], lr: float, up_to: str = "preconditioner") -> None:
        names = ["none", *DEPARTURES]
        if up_to not in names:
            raise ValueError(f"up_to={up_to!r}; choose from {', '.join(names)}")
        self.departures = names[1 : names.index(up_to) + 1]
        self.params = list(params)
        super().__init__(self.params, {"lr": lr})
        # All of the state stands in the group, so that `state_dict` saves it.
        self.param_groups[0] |= {"pair": None}

        # A one-gradient step with no momentum is a multiple of M r. It moves only these copies.
        self.copies = [param.detach().clone().requires_grad_() for param in self.params]
        self.preconditioner = NLTGCR(self.copies, momentum=0, adapt=False, full_batch=False)

    def state_dict(self) -> dict[str, Any]:
        others = {"preconditioner": self.preconditioner.state_dict(), "copies": flat(self.copies)}
        return super().state_dict() | others

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.preconditioner.load_state_dict(state_dict["preconditioner"])
        assign(self.copies, state_dict["copies"])

    def step(self, closure: LossClosure, scaler: Any = None) -> Tensor:  # type: ignore[override]
        if scaler is not None and scaler.is_enabled():
            raise BenchmarkError("departing cannot run with --fp16. Use --bf16, or neither.")
        x = flat(self.params)
        devices = [x.device] if x.is_cuda else []
        with torch.random.fork_rng(devices):  # the second call must draw the same dropout masks
            loss = closure()
        r = -self._gradient()

        p = self._precondition() if "preconditioner" in self.departures else r
        p = p * (math.sqrt(torch.finfo(x.dtype).eps) * (1 + x.norm()) / p.norm())
        v = self._gradient_at(x + p, closure) + r
        assign(self.params, x + self.param_groups[0]["lr"] * self._iterate(r, p, v))
        return loss

    def _gradient(self) -> Tensor:
        return flat(torch.zeros_like(x) if x.grad is None else x.grad for x in self.params)

    def _gradient_at(self, point: Tensor, closure: LossClosure) -> Tensor:
        """Move the weights there, and return the gradient. BatchNorm does not count this call."""
        buffers = [(buffer, buffer.clone()) for buffer in closure.model.buffers()]
        assign(self.params, point)
        closure()
        for buffer, saved in buffers:
            buffer.copy_(saved)
        return self._gradient()

    def _precondition(self) -> Tensor:
        """Return a multiple of M r, for the gradient that the parameters hold."""
        before = flat(self.copies)
        for copy, param in zip(self.copies, self.params, strict=True):
            copy.grad = param.grad
        self.preconditioner.step()
        return flat(self.copies) - before

    def _iterate(self, r: Tensor, p: Tensor, v: Tensor) -> Tensor:
        """Run lines 12 to 17 and 6, and return the step Py."""
        group = self.param_groups[0]
        is_galerkin = "galerkin" in self.departures
        if group["pair"] is not None:
            last_p, last_v = (vector.to(r.device) for vector in group["pair"])
            beta = v.dot(last_p if is_galerkin else last_v)
            p, v = p - beta * last_p, v - beta * last_v

        norm = v.dot(p if is_galerkin else v).abs().sqrt()
        if norm == 0:  # nothing was measured
            group["pair"] = None
            return torch.zeros_like(r)
        p = p / norm
        v = v / norm
        group["pair"] = p, v
        return p * r.dot(p if is_galerkin else v)


def flat(tensors: Iterable[Tensor]) -> Tensor:
    """Return their values end to end, whatever their memory format."""
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def assign(tensors: list[Tensor], values: Tensor) -> None:
    """Undo `flat`."""
    parts = values.split([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.detach().copy_(part.view(tensor.shape))
