"""Chooses the next direction and adds it to the window: lines 7-14 of Algorithm 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers.progress import norm
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.window import Window

Operator = Callable[[Tensor], Tensor]

MAX_GROWTH = 1e3  # of p through orthogonalisation; past it, the errors of old pairs dominate
DEPENDENT = 100  # rounding errors: if orthogonalisation leaves less of v, it was in the window
SINGULAR = 4  # rounding errors: a smaller ‖Ap‖ / (‖A‖ ‖p‖) means that p lies in the null space


class Stop(Exception):
    """The iteration cannot go on from here."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Krylov:
    """A window, and the rule for its next direction.

    The printed algorithm always takes the residual. After a step of length zero, which every
    skew-symmetric matrix gives, that is the last direction again and it breaks down. Here such a
    stall takes the last v instead, which spans the same Krylov space but needs a window of two.
    """

    def __init__(self, like: Tensor, m: int | None, preconditioner: Operator | None = None) -> None:
        self.full = m is None
        self.window = Window.like(like, max(1, min(m or 8, len(like))))
        self.preconditioner = preconditioner
        self.eps = torch.finfo(like.dtype).eps
        self.restart()

    def restart(self) -> None:
        self.window.restart()
        self.gain = 0.0  # the largest ‖v‖ / ‖p‖ so far, which estimates ‖A‖
        self.stalled = False

    def direction(self, r: Tensor) -> Tensor:
        if self.stalled:
            r = self.window.v[self.window.slot - 1].clone()
            if self.window.capacity == 1:
                self.window.widen(2)
        return r if self.preconditioner is None else self.preconditioner(r)

    def add(self, p: Tensor, v: Tensor, stale: bool = False) -> None:
        """Add p and its image v. If the stored pairs are `stale`, drop them rather than fail."""
        window, before = self.window, norm(v)
        if not math.isfinite(before):
            raise Stop(Status.NON_FINITE)
        if self.full and len(window) == window.capacity:
            window.widen(2 * len(window))
        new_p, new_v = window.orthogonalize(p, v)
        if len(window) > 2:  # classical Gram-Schmidt needs a second pass to hold a long basis
            new_p, new_v = window.orthogonalize(new_p, new_v)
        after, length = norm(new_v), norm(new_p)
        lost = not after > self.eps * max(DEPENDENT * before, SINGULAR * self.gain * length)
        if stale and len(window) and (lost or length / after > MAX_GROWTH * norm(p) / before):
            self.restart()
            return self.add(p, v)
        if lost or not length:
            raise Stop(Status.BREAKDOWN)
        self.gain = max(self.gain, after / length)
        window.push(new_p, new_v, after)

    def step(self, x: Tensor, r: Tensor, residual: float) -> tuple[Tensor, Tensor]:
        """x + Py and r − Vy, for the y that minimises the latter; `residual` is ‖r‖."""
        y = self.window.project(r)
        newest = y.tolist()[self.window.slot - 1]
        self.stalled = abs(newest) < self.eps ** (1 / 3) * residual
        return self.window.direction(y, x), self.window.image(y, r, -1)
