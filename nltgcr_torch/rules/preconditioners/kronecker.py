"""RMSProp in the whole eigenbases of each weight's row and column covariances, as in SOAP."""

import torch
from torch import Tensor

from nltgcr_torch.rules.preconditioners.diagonal import Diagonal, Scaling, power_step
from nltgcr_torch.state.fields import BASES, SUMS
from nltgcr_torch.state.store import Entry
from nltgcr_torch.vectors import Layout, Stack

LARGEST_SIDE = 1024  # a longer side of a weight matrix is not rotated: its basis costs side³


class Side:
    """The rows (dim 0) or the columns (dim 1) of one stack."""

    def __init__(self, stack: Stack, dim: int, size: int, layout: Layout) -> None:
        self.stack, self.dim = stack, dim
        eye = torch.eye(size, dtype=layout.dtype, device=layout.device)
        self.basis = eye.repeat(len(stack.members), 1, 1)
        self.covariance = torch.zeros_like(self.basis)

    def of(self, flat: Tensor) -> Tensor:
        return self.stack.of(flat).mT if self.dim else self.stack.of(flat)


class Kronecker(Diagonal):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if layout.mesh is not None:
            raise ValueError(
                "preconditioner='kronecker' needs whole matrices. Shard with 'low-rank' or "
                "'diagonal'."
            )
        self.sides = [
            Side(stack, dim, size, layout)
            for stack in layout.stacks
            for dim, size in enumerate((stack.rows, stack.columns))
            if stack.rows and 1 < size <= LARGEST_SIDE
        ]

    def apply(self, r: Tensor, scaling: Scaling) -> tuple[Tensor, Tensor]:
        for side in self.sides if scaling.keep else ():
            side.covariance.lerp_(side.of(r) @ side.of(r).mT, scaling.share)  # type: ignore[arg-type]
        for side in self.sides:
            side.of(r).copy_(side.basis.mT @ side.of(r))
        u, product = super().apply(r, scaling)
        for side in self.sides:
            side.of(u).copy_(side.basis @ side.of(u))
        return u, product

    def refresh(self, wanted: Tensor) -> None:
        for side in self.sides:
            scale = side.covariance.amax((1, 2), keepdim=True)
            new = power_step(side.covariance @ side.basis, side.basis, scale)
            torch.where(wanted, new, side.basis, out=side.basis)

    def fields(self) -> list[Entry]:
        entries = super().fields()
        for side in self.sides:
            for slot, index in enumerate(side.stack.members):
                entries[index][BASES[side.dim]] = side.basis[slot]
                entries[index][SUMS[side.dim]] = side.covariance[slot]
        return entries
