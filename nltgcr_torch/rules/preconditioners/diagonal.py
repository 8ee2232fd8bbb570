"""RMSProp's preconditioner, and what the others add their coordinates to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.state.fields import SQUARE
from nltgcr_torch.state.store import Entry
from nltgcr_torch.vectors import Layout, dot, like_parameter

SHIFT = 1e-4  # holds directions of no variance still, where rounding would scramble them


@dataclass
class Scaling:
    """How to scale one vector."""

    floor: Tensor  # added to each RMS
    share: Tensor | None = None  # of this vector in the mean squares; None leaves it out
    keep: bool = False  # whether those mean squares are stored

    def rms(self, square: Tensor, value: Tensor) -> Tensor:
        """A new tensor, without the floor."""
        if self.share is None:
            return square.sqrt()
        new = value * value
        if self.keep:
            return torch.sqrt(square.lerp_(new, self.share), out=new)
        return torch.lerp(square, new, self.share, out=new).sqrt_()


class Diagonal:
    """M = diag(1 / RMS of the gradient)."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.square = layout, layout.zeros()

    def apply(self, r: Tensor, scaling: Scaling) -> tuple[Tensor, Tensor]:
        """Mr as a new vector, and r·Mr. It may overwrite r."""
        u = scaling.rms(self.square, r).add_(scaling.floor)
        torch.div(r, u, out=u)
        return u, self.layout.total(dot(r, u))

    def refresh(self, wanted: Tensor) -> None:
        """Turn the coordinates towards the recent gradients, if this flag on the device is set."""

    def constrain(self, blocked: list[Tensor] | None) -> None:
        """Learn how many entries of each matrix are held at a bound, or that none is any more."""

    def hasten(self, factors: list[Tensor]) -> None:
        """Learn how many times the usual step each matrix of each stack should take."""

    def fields(self) -> list[Entry]:
        pairs = zip(self.layout.views(self.square), self.layout.params, strict=True)
        return [{SQUARE: like_parameter(view, param)} for view, param in pairs]


def power_step(product: Tensor, basis: Tensor, scale: Tensor) -> Tensor:
    """Orthonormal columns from a covariance times `basis`, in the same order and sense."""
    shifted = product / scale.clamp_min(torch.finfo(scale.dtype).tiny) + SHIFT * basis
    Q, R = torch.linalg.qr(shifted)
    return Q * torch.where(R.diagonal(0, -2, -1) < 0, -1, 1).unsqueeze(-2)
