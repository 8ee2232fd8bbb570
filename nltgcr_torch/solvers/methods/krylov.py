"""Chooses the next direction and adds it to the window: lines 8 to 15 of Algorithm 1."""

import math

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from nltgcr_torch.core.window import Window, combine
from nltgcr_torch.solvers.each import norm
from nltgcr_torch.solvers.loop import Stop
from nltgcr_torch.solvers.options import Options
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.transforms import Operator

MAX_GROWTH = 1e3  # of p through orthogonalisation; past it, the errors of old pairs dominate
DEPENDENT = 100  # rounding errors: if orthogonalisation leaves less of v, it was in the window
SINGULAR = 4  # rounding errors: a smaller ‖Ap‖ / (‖A‖ ‖p‖) means that p lies in the null space
# Symmetry is tested on the first few pairs, and then at intervals.
FIRST_TESTS = 4
TEST_INTERVAL = 32


class Krylov:
    """A window, and the rule for its next direction.

    The printed algorithm always takes the residual. After a step of length zero, which every
    skew-symmetric matrix gives, that is the last direction again and it breaks down. Here such a
    stall takes the last v instead, which spans the same Krylov space but needs a window of two.

    One pair is enough only while the operator is symmetric, so that is tested as the pairs come,
    and if it fails the window grows. With a preconditioner M, AM is not symmetric even if both
    are; but it is in the inner product of M, which is used for as long as the tests allow.

    Args:
        max_asymmetry: How much of it inexact products can feign; by default, that of rounding.
    """

    def __init__(
        self,
        like: Tensor,
        options: Options,
        preconditioner: Operator | None = None,
        max_asymmetry: float | None = None,
    ) -> None:
        self.max_pairs = max(1, min(options.max_pairs(like), len(like)))
        self.window = Window.like(like, min(options.m or 8, self.max_pairs))
        self.preconditioner = preconditioner
        self.max_asymmetry = max_asymmetry
        self.may_grow = options.m is None
        self.eps = torch.finfo(like.dtype).eps
        if preconditioner is not None and not self.may_grow:
            self.window.w = torch.empty_like(self.window.v)
        self.restart()

    def restart(self) -> None:
        self.window.restart()
        self.operator_norm = 0.0  # the largest ‖v‖ / ‖p‖ so far, which estimates ‖A‖
        self.stalled = False
        self.pairs_added = 0
        self.z: Tensor | None = None  # Mr, by recurrence

    def direction(self, r: Tensor) -> Tensor:
        """Return the next p, before orthogonalisation."""
        window = self.window
        self.r = r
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
        if self.z is None:
            self.z = self.preconditioner(r)
        return self.z

    def add(self, p: Tensor, v: Tensor, stale: bool = False) -> None:
        """Orthogonalise p and v = Ap against the window, and store them.

        Args:
            stale: Whether the stored pairs are of another Jacobian. If the new pair depends on
                them, they are then dropped.

        Raises:
            Stop: If v is not finite, or adds nothing to the window.
        """
        window = self.window
        v_norm = norm(v)
        if not math.isfinite(v_norm):
            raise Stop(Status.NON_FINITE)
        self.pairs_added += 1
        test_is_due = self.pairs_added <= FIRST_TESTS or self.pairs_added % TEST_INTERVAL == 0
        testing = test_is_due and not self.may_grow
        can_compare = testing and len(window) > 0 and not stale
        if can_compare and is_asymmetric(window, p, v, self.max_asymmetry):
            self._give_up_symmetry()
        if self.may_grow:
            window.make_room(self.max_pairs)

        new_p, new_v = window.orthogonalize(p, v)
        if len(window) > 2:  # classical Gram-Schmidt needs a second pass to hold a long basis
            new_p, new_v = window.orthogonalize(new_p, new_v)
        new_v_norm = norm(new_v)
        new_p_norm = norm(new_p)
        noise = self.eps * max(DEPENDENT * v_norm, SINGULAR * self.operator_norm * new_p_norm)
        dependent = not new_v_norm > noise
        if stale and len(window) > 0:
            unstable = dependent or new_p_norm / new_v_norm > MAX_GROWTH * norm(p) / v_norm
            if unstable:
                self.restart()
                self.add(p, v)
                return
        if dependent or new_p_norm == 0:
            raise Stop(Status.BREAKDOWN)
        self.operator_norm = max(self.operator_norm, new_v_norm / new_p_norm)

        if window.w is None:
            window.push(new_p, new_v, new_v_norm)
        elif not self._push_weighted(new_p / new_v_norm, new_v / new_v_norm, testing):
            self._give_up_symmetry()
            self.add(p, v)

    def _push_weighted(self, p: Tensor, v: Tensor, testing: bool) -> bool:
        """Store a pair in M's inner product. Return False if M proves not to be one."""
        assert self.preconditioner is not None
        w = self.preconditioner(v)
        squared_norm = torch.vdot(v, w).item().real
        if not squared_norm > 0:
            return False
        if testing and self.z is not None and shows_asymmetry(self.r, self.z, v, w):
            return False
        self.window.push(p, v, math.sqrt(squared_norm), w)
        return True

    def _give_up_symmetry(self) -> None:
        self.may_grow = True
        if self.window.w is not None:  # its pairs are orthogonal in the wrong inner product
            self.window.w = None
            self.window.restart()

    def step(self, x: Tensor, r: Tensor, residual: float) -> tuple[Tensor, Tensor]:
        """Return x + Py and r − Vy, for the y that minimises the latter. `residual` is ‖r‖."""
        window = self.window
        y = window.project(r)
        if window.w is not None and self.z is not None:
            residual = math.sqrt(abs(torch.vdot(r, self.z).item()))
            self.z = combine(window.stored(window.w), y, self.z, -1)
        self.stalled = abs(y[window.slot - 1].item()) < self.eps ** (1 / 3) * residual
        return window.direction(y, x), window.product(y, r, -1)


def is_asymmetric(window: Window, p: Tensor, v: Tensor, limit: float | None = None) -> Tensor:
    """Return whether a new pair and the window's newest show that A is not Hermitian."""
    return shows_asymmetry(window.p[window.slot - 1], window.v[window.slot - 1], p, v, limit)


def shows_asymmetry(
    p: Tensor, Ap: Tensor, q: Tensor, Aq: Tensor, limit: float | None = None
) -> Tensor:
    """Return whether p·Aq and Ap·q differ, by more than rounding or than a relative `limit`."""
    limit = limit or torch.finfo(p.dtype).eps ** (1 / 3)
    first_scale = vector_norm(p, dim=-1) * vector_norm(Aq, dim=-1)
    second_scale = vector_norm(Ap, dim=-1) * vector_norm(q, dim=-1)
    return (vecdot(p, Aq) - vecdot(Ap, q)).abs() > limit * (first_scale + second_scale)
