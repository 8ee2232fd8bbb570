"""M, which scales each coordinate by the recent size of its gradient, as Adam and SOAP do."""

import torch
from torch import Tensor

from nltgcr_torch.vectors import Layout

MEMORY = 0.97  # of the mean square; short, so that M follows a burst of gradients at once
LARGEST_SIDE = 1024  # a longer side of a weight matrix is not rotated: its basis costs side³
REFRESH = 20  # steps between updates of the bases, which would otherwise dominate the time


class Diagonal:
    """M = diag(1 / RMS of the gradient). `step` counts from 1, for Adam's bias correction."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.square = layout, layout.zeros()
        self.level = 0.0  # the running mean of g·g

    def absorb(self, g: Tensor, gg: float, step: int) -> None:
        self.level += _newest_share(step) * (gg - self.level)
        self._mean_square(g, step, self.square)

    def rms(self, floor: float) -> Tensor:
        """Of each coordinate, plus `floor` times that of all."""
        return self._floored(self.square.sqrt(), floor, self.level)

    def preview(self, g: Tensor, step: int, floor: float) -> Tensor:
        """The same with g in it, and nothing changed: g is not yet known to be finite."""
        level = self.level or self.layout.total(g.dot(g))
        return self._floored(self._mean_square(g, step, self.square.clone()).sqrt_(), floor, level)

    def _floored(self, rms: Tensor, floor: float, level: float | Tensor) -> Tensor:
        tiny = torch.finfo(rms.dtype).tiny ** 0.5
        return rms.add_(floor * (level / self.layout.count) ** 0.5 + tiny)

    def _mean_square(self, g: Tensor, step: int, square: Tensor) -> Tensor:
        share = _newest_share(step)
        return square.mul_(1 - share).addcmul_(g, g, value=share)

    def divide(self, r: Tensor, rms: Tensor) -> Tensor:
        """Mr, as a new vector."""
        return r / rms

    def factors(self) -> list[dict[str, Tensor]]:
        """For each parameter, the state beyond its part of `square`."""
        return [{} for _ in self.layout.params]


class Kronecker(Diagonal):
    """The same, in the eigenbases of each weight's row and column covariances of the gradient."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if layout.mesh is not None:
            raise ValueError(
                "preconditioner='kronecker' needs whole matrices. Shard with 'diagonal'."
            )
        self.sides: list[dict[int, tuple[Tensor, Tensor]]] = []  # dimension: covariance and basis
        for shape, _, _ in layout.pieces:
            sizes = (shape[0], shape[1:].numel()) if len(shape) > 1 and shape.numel() else ()
            eyes = {
                dim: torch.eye(size, dtype=layout.dtype, device=layout.device)
                for dim, size in enumerate(sizes)
                if 1 < size <= LARGEST_SIDE
            }
            self.sides.append({dim: (torch.zeros_like(eye), eye) for dim, eye in eyes.items()})

    def absorb(self, g: Tensor, gg: float, step: int) -> None:
        for view, sides in zip(self.layout.views(g), self.sides, strict=True):
            for dim, (covariance, basis) in sides.items():
                matrix = view.flatten(1).T if dim else view.flatten(1)
                covariance.addmm_(matrix, matrix.T, beta=MEMORY)
                if step % REFRESH == 0 or step in (1, 2, 4, 8):
                    basis.copy_(_power_iteration(covariance, basis))
        super().absorb(g, gg, step)

    def _mean_square(self, g: Tensor, step: int, square: Tensor) -> Tensor:
        return super()._mean_square(self._rotate(g, back=False), step, square)

    def divide(self, r: Tensor, rms: Tensor) -> Tensor:
        return self._rotate(self._rotate(r, back=False).div_(rms), back=True)

    def _rotate(self, flat: Tensor, back: bool) -> Tensor:
        result = flat.clone()
        for view, sides in zip(self.layout.views(result), self.sides, strict=True):
            if sides:
                matrix = view.flatten(1)
                for dim, (_, basis) in sides.items():
                    turn = basis.T if back else basis
                    matrix = matrix @ turn if dim else turn.T @ matrix
                view.copy_(matrix.view(view.shape))
        return result

    def factors(self) -> list[dict[str, Tensor]]:
        return [
            {
                f"{name}{dim}": tensor
                for dim, pair in sides.items()
                for name, tensor in zip(("covariance", "basis"), pair, strict=True)
            }
            for sides in self.sides
        ]


def _newest_share(step: int) -> float:
    return (1 - MEMORY) / (1 - MEMORY**step)


def _power_iteration(covariance: Tensor, basis: Tensor) -> Tensor:
    """One step, which keeps the columns in the order that the mean squares belong to."""
    scale = covariance.diagonal().max().clamp_min(torch.finfo(covariance.dtype).tiny)
    # The shift holds directions of no variance still, where rounding would scramble them.
    return torch.linalg.qr(torch.addmm(basis, covariance / scale, basis, beta=1e-4)).Q


PRECONDITIONERS = {"diagonal": Diagonal, "kronecker": Kronecker}
