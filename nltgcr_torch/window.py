"""The p/v recurrence of Algorithms 1 and 2, which the optimizer and every solver share.

    line of Algorithm 2 (of Algorithm 1)                here
    5 (4)          y = Vᵀr                              project
    6 (5, 6)       x ← x + Py,  r ← r − Vy              direction, image
    11-15 (9-13)   β = (v, vᵢ), p ← p − βpᵢ, v ← v − βvᵢ   orthogonalize
    16 (14)        store p/‖v‖ and v/‖v‖                push

Departures from the printed text:

- Directions are counted from 0, so i₀ = max(0, j − m + 1): the new pair is orthogonalised against
  the m stored pairs, and then replaces the oldest.
- All βs are formed at once (classical Gram-Schmidt). The stored v are orthonormal, so the result is
  the same, for one kernel and one all-reduce in place of m.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Window:
    """The last m directions p and their images v = Jp, as the rows of two ring buffers."""

    p: Tensor
    v: Tensor
    pushed: int = 0  # pairs since the last restart
    # The paper keeps vᵢ·vⱼ = δᵢⱼ, so that a step minimises the residual. A conjugate window keeps
    # pᵢ·vⱼ = δᵢⱼ, so that it minimises the quadratic model of the loss.
    conjugate: bool = False
    total: Callable[[Tensor], Tensor] | None = None  # sums inner products over shards

    @classmethod
    def like(cls, vector: Tensor, m: int, conjugate: bool = False) -> "Window":
        p, v = (vector.new_empty(m, len(vector)) for _ in range(2))
        return cls(p, v, conjugate=conjugate)

    def __post_init__(self) -> None:
        self.capacity = len(self.p)  # a tensor's len is slow enough to show in small solves

    def __len__(self) -> int:
        return min(self.pushed, self.capacity)

    @property
    def slot(self) -> int:
        """The row that the next pair takes."""
        return self.pushed % self.capacity

    def newest_first(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.p[self.slot - i], self.v[self.slot - i]) for i in range(1, len(self) + 1)]

    def restart(self) -> None:
        self.pushed = 0

    def widen(self, m: int) -> None:
        """Make room for m pairs, keeping the stored ones in order of age."""
        size, oldest = len(self), self.slot if len(self) == self.capacity else 0
        spare = self.p.new_empty(m - size, self.p.shape[1])
        self.p, self.v = (torch.cat([b[oldest:size], b[:oldest], spare]) for b in (self.p, self.v))
        self.pushed, self.capacity = size, m

    def project(self, r: Tensor) -> Tensor:
        """The coefficients y of the best step within the window."""
        y = self.project_locally(r)
        return self.total(y) if self.total and len(self) else y

    def project_locally(self, r: Tensor) -> Tensor:
        """This shard's part of `project`, for a caller that batches its all-reduces."""
        return inner(self._stored(self.p if self.conjugate else self.v), r)

    def project_by_symmetry(self, p: Tensor) -> Tensor:
        """`project` of Jp in a conjugate window, without Jp: pᵢ·Jp = vᵢ·p when J is symmetric."""
        beta = inner(self._stored(self.v), p)
        return self.total(beta) if self.total and len(self) else beta

    def direction(self, y: Tensor, onto: Tensor, alpha: float = 1.0) -> Tensor:
        """onto + alpha · Py"""
        return _combine(self._stored(self.p), y, onto, alpha)

    def image(self, y: Tensor, onto: Tensor, alpha: float = 1.0) -> Tensor:
        """onto + alpha · Vy"""
        return _combine(self._stored(self.v), y, onto, alpha)

    def orthogonalize(self, p: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The part of a new pair that the window does not span. Changes nothing."""
        beta = self.project(v)
        return self.direction(beta, p, -1), self.image(beta, v, -1)

    def push(self, p: Tensor, v: Tensor, norm: float | Tensor) -> None:
        """Store an orthogonalised pair; `norm` is ‖v‖, or √(p·v) in a conjugate window."""
        torch.mul(p, 1 / norm, out=self.p[self.slot])
        torch.mul(v, 1 / norm, out=self.v[self.slot])
        self.pushed += 1

    def _stored(self, rows: Tensor) -> Tensor:
        return rows if self.pushed >= self.capacity else rows[: self.pushed]


def inner(rows: Tensor, vector: Tensor) -> Tensor:
    """The inner product of each row with a vector; the rows are conjugated."""
    if rows.shape[0] == 1:  # BLAS is several times faster at a dot than at a matrix of one row
        return torch.vdot(rows[0], vector).unsqueeze(0)
    return torch.mv(rows, vector.conj()).conj()


def _combine(rows: Tensor, y: Tensor, onto: Tensor, alpha: float) -> Tensor:
    if rows.shape[0] == 1:
        return torch.addcmul(onto, rows[0], y, value=alpha)
    return torch.addmv(onto, rows.T, y, alpha=alpha) if len(rows) else onto
