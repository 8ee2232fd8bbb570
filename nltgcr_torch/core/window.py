"""The p/v recurrence of Algorithms 1 and 2, which the solvers and the paper's optimizer share.

    line of Algorithm 2 (of Algorithm 1)                here
    6 (5)          y = Vᵀr                              project
    7 (6, 7)       x ← x + Py,  r ← r − Vy              direction, product
    12-16 (10-14)  β = (v, vᵢ), p ← p − βpᵢ, v ← v − βvᵢ   orthogonalize
    17 (15)        store p/‖v‖ and v/‖v‖                push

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

from nltgcr_torch.utils.tensors import CPU_BLOCK, dot


@dataclass
class Window:
    """The last m directions p and their products v = Jp, as the rows of two ring buffers.

    For a batch of problems each row is a batch of vectors, and a pair of zeros is an empty slot.
    """

    p: Tensor
    v: Tensor
    pushed: int = 0  # pairs since the last restart
    # The paper keeps vᵢ·vⱼ = δᵢⱼ, so that a step minimises the residual. A conjugate window keeps
    # pᵢ·vⱼ = δᵢⱼ, so that it minimises the quadratic model of the loss.
    conjugate: bool = False
    total: Callable[[Tensor], Tensor] | None = None  # sums inner products over shards
    w: Tensor | None = None  # Mv, if the inner product is that of a matrix M

    @classmethod
    def like(cls, vector: Tensor, m: int, conjugate: bool = False) -> "Window":
        """Return an empty window for m pairs of such vectors."""
        p = vector.new_empty(m, *vector.shape)
        v = vector.new_empty(m, *vector.shape)
        return cls(p, v, conjugate=conjugate)

    def __post_init__(self) -> None:
        self.capacity = len(self.p)  # a tensor's len is slow enough to show in small solves

    def __len__(self) -> int:
        return min(self.pushed, self.capacity)

    @property
    def slot(self) -> int:
        """The row that the next pair takes."""
        return self.pushed % self.capacity

    def restart(self) -> None:
        self.pushed = 0

    def forget(self, problems: Tensor | bool) -> None:
        """Restart those problems of a batch that this mask picks, or a single one."""
        if isinstance(problems, Tensor):
            for rows in (self.p, self.v):
                self.stored(rows)[:, problems] = 0
        elif problems:
            self.restart()

    def of_problems(self, kept: Tensor) -> "Window":
        """Return a window for these problems of a batch alone."""

        def select(rows: Tensor) -> Tensor:
            selected = rows.new_empty(self.capacity, len(kept), rows.shape[2])
            self.stored(selected)[:] = self.stored(rows)[:, kept]
            return selected

        return Window(select(self.p), select(self.v), self.pushed, self.conjugate)

    def drop(self, count: int) -> None:
        """Forget the oldest pairs of a window that has not wrapped round."""
        self.pushed -= count
        for rows in (self.p, self.v):
            rows[: self.pushed] = rows[count : count + self.pushed].clone()

    def widen(self, m: int) -> None:
        """Make room for m pairs, keeping the stored ones in order of age."""
        size = len(self)
        oldest = self.slot if size == self.capacity else 0

        def wider(rows: Tensor) -> Tensor:
            spare = rows.new_empty(m - size, *rows.shape[1:])
            return torch.cat([rows[oldest:size], rows[:oldest], spare])

        self.p = wider(self.p)
        self.v = wider(self.v)
        if self.w is not None:
            self.w = wider(self.w)
        self.pushed = size
        self.capacity = m

    def make_room(self, most: int) -> None:
        """Double a full window, up to `most` pairs."""
        if self.pushed >= self.capacity and self.capacity < most:
            self.widen(min(most, 2 * self.capacity))

    def project(self, r: Tensor) -> Tensor:
        """Return the coefficients y of the best step within the window."""
        y = self.project_locally(r)
        return self.total(y) if self.total and len(self) else y

    def project_locally(self, r: Tensor) -> Tensor:
        """Return this shard's part of `project`, for a caller that batches its all-reduces."""
        if self.conjugate:
            return inner(self.stored(self.p), r)
        return inner(self.stored(self.v if self.w is None else self.w), r)

    def direction(
        self, y: Tensor, onto: Tensor, alpha: float = 1.0, out: Tensor | None = None
    ) -> Tensor:
        """Return onto + alpha · Py."""
        return combine(self.stored(self.p), y, onto, alpha, out)

    def product(self, y: Tensor, onto: Tensor, alpha: float = 1.0) -> Tensor:
        """Return onto + alpha · Vy."""
        return combine(self.stored(self.v), y, onto, alpha)

    def orthogonalize(self, p: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the part of a new pair that the window does not span."""
        beta = self.project(v)
        return self.direction(beta, p, -1), self.product(beta, v, -1)

    def push(self, p: Tensor, v: Tensor, norm: float | Tensor, w: Tensor | None = None) -> None:
        """Store an orthogonalised pair; `norm` is ‖v‖, or √(p·v) in a conjugate window."""
        torch.mul(p, 1 / norm, out=self.p[self.slot])
        torch.mul(v, 1 / norm, out=self.v[self.slot])
        if self.w is not None and w is not None:
            torch.mul(w, 1 / norm, out=self.w[self.slot])
        self.pushed += 1

    def conjugate_step(
        self, r: Tensor, overlaps: Tensor, y: Tensor, precondition: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return the quadratic model's minimiser in the window, plus a conjugate step on the rest.

        The pairs come from different Jacobians. Orthogonalising them against each other would
        spread the old ones' errors, so they are kept as measured and projected out one after
        another, newest first, by two triangular solves. That is the direction of L-BFGS. The new
        direction needs no product, as J is symmetric: pᵢ·Jp = vᵢ·p.

        Args:
            r: it is overwritten.
            overlaps: vᵢ·pⱼ at [..., i, j]. The pairs must lie in order of age, the oldest first.
            y: `project(r)`.
        """

        def solve(right: Tensor, transposed: bool) -> Tensor:
            column = (right if right.ndim == 1 else right.T).unsqueeze(-1)
            matrix = overlaps.mT if transposed else overlaps
            found = torch.linalg.solve_triangular(
                matrix, column, upper=transposed, unitriangular=True
            )
            return found.squeeze(-1) if right.ndim == 1 else found.squeeze(-1).T

        y = solve(y, transposed=True)
        p = precondition(combine(self.stored(self.v), y, r, -1, out=r))
        beta = inner(self.stored(self.v), p)
        y = solve(y - (self.total(beta) if self.total else beta), False)
        return combine(self.stored(self.p), y, p, 1, out=p)

    def stored(self, rows: Tensor) -> Tensor:
        return rows if self.pushed >= self.capacity else rows[: self.pushed]


def inner(rows: Tensor, vector: Tensor) -> Tensor:
    """Return the inner product of each row with a vector; the rows are conjugated."""
    if vector.ndim > 1:
        return torch.linalg.vecdot(rows, vector)
    if rows.shape[0] == 1:  # BLAS is several times faster at a dot than at a matrix of one row
        return (torch.vdot if vector.is_complex() else dot)(rows[0], vector).unsqueeze(0)
    if len(vector) > CPU_BLOCK and len(rows) and not vector.is_complex():
        return torch.stack([dot(row, vector) for row in rows])
    return torch.mv(rows, vector.conj()).conj() if vector.is_complex() else torch.mv(rows, vector)


def combine(
    rows: Tensor, y: Tensor, onto: Tensor, alpha: float, out: Tensor | None = None
) -> Tensor:
    """Return onto + alpha · Σ yᵢ rowᵢ."""
    if onto.ndim > 1:
        for row, factor in zip(rows, y.unsqueeze(-1), strict=True):  # with no temporary
            out = torch.addcmul(onto, row, factor, value=alpha, out=out)
            onto = out
        return onto
    if rows.shape[0] == 1:
        return torch.addcmul(onto, rows[0], y, value=alpha, out=out)
    return torch.addmv(onto, rows.T, y, alpha=alpha, out=out) if len(rows) else onto
