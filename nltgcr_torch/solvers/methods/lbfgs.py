"""Minima at one gradient an iteration: L-BFGS (Liu and Nocedal, 1989), as a conjugate window.

Every problem of a batch is somewhere in a line search of its own: a failed trial shortens its
step, while the others go on. With bounds, unknowns that press against one are left out of the
window's model, and the step is cut off at the others.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from nltgcr_torch.core.window import Window
from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, divide, not_, where
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.solvers.stopping import Patience

ARMIJO = 1e-4  # the fraction of the predicted decrease that a step must achieve
FLAT = 1000  # rounding errors of f, within which only its slope can tell whether it fell
BACKTRACKS = 30
UPHILL_BACKTRACKS = 3  # along a direction that the bounds have turned uphill
WOLFE = 0.9  # a step that keeps this fraction of its slope was too short,
STRETCH = 4.0  # and the next is this many times longer
MIN_FREE_CURVATURE = 0.01  # of a pair's sᵀy: with less among the free unknowns, it is left out


@dataclass
class Secant:
    """A step s and the gradient's change y over it."""

    s: Tensor
    y: Tensor
    s_norm: Each
    y_norm: Each
    s_dot_y: Each


class LBFGS(Method):
    name = "lbfgs"
    patience = Patience(steps=100, factor=1.0)

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        x = point.x
        self.max_pairs = solve.options.max_pairs(solve.start.x)
        self.window = Window.like(x, min(16, self.max_pairs), conjugate=True)
        self.overlaps = x.new_zeros(*x.shape[:-1], self.window.capacity, self.window.capacity)
        self.initial_scale = divide(1, point.residual)  # H₀; the first step has length 1
        self.length = each.full(x, 1.0)
        self.backtracks = each.full(x, 0)
        self.just_restarted = each.full(x, True)
        self.blocked = each.full(x, False)  # whether the last trial that clearly failed gave a NaN
        self.direction = self._direction()

    def step(self) -> Outcome:
        point = self.point
        eps = self.problem.eps
        trial = self.problem.at(each.add_scaled(point.x, self.length, self.direction))
        s = trial.x - point.x
        y = trial.value - point.value
        secant = Secant(s, y, each.norm(s), each.norm(y), each.dot(s, y))

        slope_before = each.dot(point.value, s)
        slope_after = slope_before + secant.s_dot_y
        change = trial.merit - point.merit
        fell_enough = (change < 0) & (change <= ARMIJO * slope_before)
        has_not_risen = change <= FLAT * eps * abs(point.merit)
        accepted = fell_enough | (has_not_risen & (abs(slope_after) < -slope_before))
        self.blocked = not_(trial.merit < math.inf) | (self.blocked & has_not_risen)

        curved = accepted & (secant.s_dot_y > eps * secant.s_norm * secant.y_norm)
        if each.any_(curved):
            self.initial_scale = where(curved, self._scale_from(secant), self.initial_scale)
            self._add_pair(secant, curved)
        if each.maybe_any(not_(accepted)):
            self.length = self.length * _cubic_minimum(slope_before, slope_after, change)
        too_short = accepted & (slope_after < WOLFE * slope_before)
        self.length = where(too_short, STRETCH, where(accepted, 1.0, self.length))
        self.backtracks = where(accepted, 0, self.backtracks + 1)
        self.point = point.replaced(accepted, trial)

        uphill = not_(slope_before < 0) & (self.backtracks > UPHILL_BACKTRACKS)
        search_failed = (self.backtracks >= BACKTRACKS) | (secant.s_norm == 0) | uphill
        stuck = search_failed & self.just_restarted
        restart = search_failed | (accepted & not_(curved))
        if each.any_(restart):
            self._restart(restart, search_failed, secant.s_norm)
        self.just_restarted = (self.just_restarted & not_(accepted)) | search_failed
        if each.maybe_any(accepted | search_failed):
            self.direction = where(accepted | search_failed, self._direction(), self.direction)
        slope = divide(secant.y_norm, secant.s_norm)
        return Outcome(slope=slope, stuck=stuck, blocked=self.blocked)

    def _restart(self, restart: Each, search_failed: Each, last_length: Each) -> None:
        """Empty these problems' windows. The next step is along the gradient."""
        self.window.forget(restart)
        self.overlaps = where(restart, torch.zeros_like(self.overlaps), self.overlaps)
        next_length = where(search_failed, 1 + each.norm(self.point.x), last_length)
        scale = divide(next_length, self.point.residual)
        self.initial_scale = where(restart, scale, self.initial_scale)
        self.backtracks = where(search_failed, 0, self.backtracks)
        self.length = where(search_failed, 1.0, self.length)

    def _add_pair(self, secant: Secant, curved: Each) -> None:
        """The pairs stay in order of age: a full window grows, or drops its oldest quarter."""
        window = self.window
        if window.pushed == window.capacity:
            dropped = 0
            if window.capacity >= self.max_pairs:
                dropped = max(1, window.pushed // 4)
                window.drop(dropped)
            else:
                window.make_room(self.max_pairs)
            room = window.capacity - window.pushed
            kept = self.overlaps[..., dropped:, dropped:]
            self.overlaps = torch.nn.functional.pad(kept, (0, room, 0, room))

        # A problem without curvature gets a pair of zeros, which is an empty slot.
        s = where(curved, secant.s, 0.0)
        y = where(curved, secant.y, 0.0)
        window.push(s, y, each.column(each.sqrt(where(curved, secant.s_dot_y, 1.0))))
        newest = window.pushed - 1
        row = window.project(window.v[newest])  # only newer v meet older p
        self.overlaps[..., newest, : newest + 1] = row if row.ndim == 1 else row.T

    def _scale_from(self, secant: Secant) -> Each:
        """Return H₀, the inverse curvature to assume outside the window.

        A window that can span the whole problem soon holds every stiff direction, so what is left
        deserves the longer of Barzilai and Borwein's two estimates.
        """
        if secant.s.shape[-1] <= self.max_pairs:
            return divide(secant.s_norm * secant.s_norm, secant.s_dot_y)
        y_norm = secant.y_norm
        if self.problem.bounds is not None:
            y_norm = each.norm(secant.y.masked_fill(secant.s == 0, 0))
        return divide(secant.s_dot_y, y_norm * y_norm)

    def _direction(self) -> Tensor:
        problem = self.problem
        point = self.point
        window = self.window
        scale = each.column(self.initial_scale)
        if not len(window):
            return point.r * scale

        overlaps = self.overlaps[..., : len(window), : len(window)]
        if problem.bounds is not None:
            active = problem.blocked(point.x, -point.value)
            if active.any():
                window = _without(window, active)
                overlaps = torch.einsum("i...n,j...n->...ij", window.v, window.p)
        y = window.project(point.r)
        direction = window.conjugate_step(point.r.clone(), overlaps, y, lambda r: r.mul_(scale))
        if problem.bounds is not None:
            direction.masked_fill_(problem.blocked(point.x, direction), 0)
        return direction


def _without(window: Window, active: Tensor) -> Window:
    """Return a window of the same pairs among the other unknowns alone."""
    p = window.stored(window.p).masked_fill(active, 0)
    v = window.stored(window.v).masked_fill(active, 0)
    curvatures = vecdot(p, v)
    weights = torch.where(curvatures > MIN_FREE_CURVATURE, curvatures.rsqrt(), 0).unsqueeze(-1)
    return Window(p * weights, v * weights, window.pushed, conjugate=True)


def _cubic_minimum(slope_before: Each, slope_after: Each, change: Each) -> Each:
    """Return the fraction of a step at which the cubic through its ends is lowest, within limits.

    This is equation 3.59 of Nocedal and Wright (2006).
    """
    d1 = slope_before + slope_after - 3 * change
    d2 = each.sqrt(d1 * d1 - slope_before * slope_after)
    fraction = 1 - divide(slope_after + d2 - d1, slope_after - slope_before + 2 * d2)
    return each.minimum(each.maximum(fraction, 0.1), 0.7)
