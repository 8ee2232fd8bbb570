"""Chooses the next direction and adds it to the window: lines 7-14 of Algorithm 1."""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers.each import norm
from nltgcr_torch.solvers.loop import Stop
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.window import Window, combine

MAX_GROWTH = 1e3  # of p through orthogonalisation; past it, the errors of old pairs dominate
DEPENDENT = 100  # rounding errors: if orthogonalisation leaves less of v, it was in the window
SINGULAR = 4  # rounding errors: a smaller ‖Ap‖ / (‖A‖ ‖p‖) means that p lies in the null space
FIRST_TESTS, TEST_EVERY = 4, 32  # the pairs at which symmetry is tested


class Krylov:
    """A window, and the rule for its next direction.

    The printed algorithm always takes the residual. After a step of length zero, which every
    skew-symmetric matrix gives, that is the last direction again and it breaks down. Here such a
    stall takes the last v instead, which spans the same Krylov space but needs a window of two.

    One pair is enough only while the operator is symmetric, so that is tested as the pairs come,
    and if it fails the window grows. With a preconditioner M, AM is not symmetric even if both
    are; but it is in the inner product of M, which is used for as long as the tests allow.
    """

    def __init__(
        self, like: Tensor, settings: Settings, preconditioner: Operator | None = None
    ) -> None:
        self.widest = max(1, min(settings.widest(like), len(like)))
        self.window = Window.like(like, min(settings.m or 8, self.widest))
        self.preconditioner, self.growing = preconditioner, settings.m is None
        self.eps = torch.finfo(like.dtype).eps
        self.skew: float | None = None  # the asymmetry that inexact products can feign
        if preconditioner is not None and not self.growing:
            self.window.w = torch.empty_like(self.window.v)
        self.restart()

    def restart(self) -> None:
        self.window.restart()
        self.gain = 0.0  # the largest ‖v‖ / ‖p‖ so far, which estimates ‖A‖
        self.stalled, self.added = False, 0
        self.z: Tensor | None = None  # Mr, by recurrence

    def direction(self, r: Tensor) -> Tensor:
        window, self.r = self.window, r
        if self.stalled:
            if window.capacity == 1:
                window.widen(2)
            if window.w is not None:
                return window.w[window.slot - 1].clone()
            r = window.v[window.slot - 1].clone()
        if self.preconditioner is None:
            return r
        if window.w is None:
            return self.preconditioner(r)
        self.z = self.preconditioner(r) if self.z is None else self.z
        return self.z

    def add(self, p: Tensor, v: Tensor, stale: bool = False) -> None:
        """Add p and its image v. If the stored pairs are `stale`, drop them rather than fail."""
        window, before = self.window, norm(v)
        if not math.isfinite(before):
            raise Stop(Status.NON_FINITE)
        self.added += 1
        testing = not self.growing and (self.added <= FIRST_TESTS or self.added % TEST_EVERY == 0)
        if testing and len(window) and not stale and asymmetric(window, p, v, self.skew):
            self.give_up_symmetry()
        window.make_room(self.widest if self.growing else 0)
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
        if window.w is None:
            return window.push(new_p, new_v, after)
        w = self.preconditioner(new_v / after)  # type: ignore[misc]
        square = torch.vdot(new_v, w).item().real / after
        if not square > 0 or testing and mismatch(self.r, self.z, new_v / after, w):  # type: ignore[arg-type]
            self.give_up_symmetry()
            return self.add(p, v)
        window.push(new_p / after, new_v / after, math.sqrt(square), w)

    def give_up_symmetry(self) -> None:
        self.growing = True
        if self.window.w is not None:  # its pairs are orthogonal in the wrong inner product
            self.window.w = None
            self.window.restart()

    def step(self, x: Tensor, r: Tensor, residual: float) -> tuple[Tensor, Tensor]:
        """x + Py and r − Vy, for the y that minimises the latter; `residual` is ‖r‖."""
        window = self.window
        y = window.project(r)
        if window.w is not None and self.z is not None:
            residual = math.sqrt(abs(torch.vdot(r, self.z).item()))
            self.z = combine(window.stored(window.w), y, self.z, -1)
        self.stalled = abs(y[window.slot - 1].item()) < self.eps ** (1 / 3) * residual
        return window.direction(y, x), window.image(y, r, -1)


def asymmetric(window: Window, p: Tensor, v: Tensor, limit: float | None = None) -> Tensor:
    """Whether a new pair and the window's newest show that their operator is not Hermitian."""
    return mismatch(window.p[window.slot - 1], window.v[window.slot - 1], p, v, limit)


def mismatch(p: Tensor, v: Tensor, q: Tensor, w: Tensor, limit: float | None = None) -> Tensor:
    """Whether p·w and v·q differ, by more than rounding unless a relative `limit` is given."""
    limit = limit or torch.finfo(p.dtype).eps ** (1 / 3)
    size = torch.linalg.vector_norm
    scale = size(p, dim=-1) * size(w, dim=-1) + size(v, dim=-1) * size(q, dim=-1)
    return (torch.linalg.vecdot(p, w) - torch.linalg.vecdot(v, q)).abs() > limit * scale
