"""Minima at one gradient an iteration: a conjugate window of secant pairs, which is L-BFGS.

Every problem of a batch is somewhere in a line search of its own: a failed trial shortens its
step, while the others go on. With bounds, unknowns that press against one are left out of the
window's model, and the step is cut off at the others.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, no, ratio, where
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.problem import Point
from nltgcr_torch.window import Window

ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
FLAT = 1000  # rounding errors of f, within which only its slope can tell whether it fell
BACKTRACKS = 30
STEEP, STRETCH = 0.9, 4.0  # a step that keeps this share of its slope stretches the next


class LBFGS(Method):
    name, patience = "lbfgs", (100, 1.0)

    def __init__(self, solve: Solve, point: Point) -> None:
        super().__init__(solve, point)
        self.widest, x = solve.settings.widest(solve.start.x), point.x
        self.window = Window.like(x, min(16, self.widest), conjugate=True)
        self.overlaps = x.new_zeros(*x.shape[:-1], self.window.capacity, self.window.capacity)
        self.scale = ratio(1, point.residual)  # outside the window: the first step has length 1
        self.length, self.tries = each.full(x, 1.0), each.full(x, 0)
        self.fresh, self.d = each.full(x, True), self.direction()

    def step(self) -> Outcome:
        point, eps = self.point, self.problem.eps
        trial = self.problem.at(each.shifted(point.x, self.length, self.d))
        s, y = trial.x - point.x, trial.value - point.value
        before, bend, length, image = (
            each.dot(point.value, s),
            each.dot(s, y),
            *map(each.norm, (s, y)),
        )
        after, change = before + bend, trial.merit - point.merit
        level = change <= FLAT * eps * abs(point.merit)
        accepted = (change < 0) & (change <= ARMIJO * before) | level & (abs(after) < -before)

        curved = accepted & (bend > eps * length * image)
        if each.anyone(curved):
            self.scale = where(curved, self.outside(s, y, length, image, bend), self.scale)
            self.add(s, y, bend, curved)
        if not each.everyone(accepted):
            self.length = self.length * shortening(before, after, change)
        self.length = where(
            accepted & (after < STEEP * before), STRETCH, where(accepted, 1.0, self.length)
        )
        self.tries, self.point = (self.tries + 1) * no(accepted), point.unless(accepted, trial)

        lost = (self.tries >= BACKTRACKS) | (length == 0) | no(before < 0) & (self.tries > 3)
        stuck, straight = lost & self.fresh, accepted & no(curved)
        if each.anyone(lost | straight):
            self.window.forget(lost | straight)
            self.overlaps = where(lost | straight, torch.zeros_like(self.overlaps), self.overlaps)
            reach = where(lost, 1 + each.norm(self.point.x), length)
            self.scale = where(lost | straight, ratio(reach, self.point.residual), self.scale)
            self.tries, self.length = self.tries * no(lost), where(lost, 1.0, self.length)
        self.fresh = self.fresh & no(accepted) | lost
        if each.anyone(accepted | lost):
            self.d = where(accepted | lost, self.direction(), self.d)
        return Outcome(ratio(image, length), stuck)

    def add(self, s: Tensor, y: Tensor, bend: Each, curved: Each) -> None:
        """The pairs stay in order of age: a full window grows, or drops its oldest quarter."""
        window = self.window
        if window.pushed == window.capacity:
            dropped = max(1, window.pushed // 4) if window.capacity >= self.widest else 0
            window.drop(dropped) if dropped else window.make_room(self.widest)
            more = window.capacity - window.pushed
            kept = self.overlaps[..., dropped:, dropped:]
            self.overlaps = torch.nn.functional.pad(kept, (0, more, 0, more))
        if not each.everyone(curved):
            s, y, bend = where(curved, s, 0.0), where(curved, y, 0.0), where(curved, bend, 1.0)
        window.push(s, y, each.column(each.root(bend)))
        newest = window.pushed - 1
        row = window.project(window.v[newest])  # only newer v meet older p
        self.overlaps[..., newest, : newest + 1] = row if row.ndim == 1 else row.T

    def outside(self, s: Tensor, y: Tensor, length: Each, image: Each, bend: Each) -> Each:
        """The inverse curvature to assume outside the window.

        One that can span the whole problem soon holds every stiff direction, so what is left
        deserves the longer of Barzilai and Borwein's two estimates.
        """
        if s.shape[-1] <= self.widest:
            return ratio(length * length, bend)
        image = each.norm(y.masked_fill(s == 0, 0)) if self.problem.bounds else image
        return ratio(bend, image * image)

    def direction(self) -> Tensor:
        problem, point, window, scale = (
            self.problem,
            self.point,
            self.window,
            each.column(self.scale),
        )
        if not len(window):
            return point.r * scale
        overlaps = self.overlaps[..., : len(window), : len(window)]
        if problem.bounds and (blocked := problem.blocked(point.x, -point.value)).any():
            p, v = (window.stored(rows).masked_fill(blocked, 0) for rows in (window.p, window.v))
            bends = vecdot(p, v)
            weights = torch.where(bends > 0.01, bends.rsqrt(), 0).unsqueeze(-1)
            window = Window(p * weights, v * weights, window.pushed, conjugate=True)
            overlaps = torch.einsum("i...n,j...n->...ij", window.v, window.p)
        y = window.project(point.r)
        d = window.conjugate_step(point.r.clone(), overlaps, y, lambda left: left.mul_(scale))
        return d.masked_fill_(problem.blocked(point.x, d), 0) if problem.bounds else d


def shortening(before: Each, after: Each, change: Each) -> Each:
    """Where the cubic through both ends' values and slopes has its minimum, within safe limits."""
    a = before + after - 3 * change
    root = each.root(a * a - before * after)
    return each.least(each.most(1 - ratio(after + root - a, after - before + 2 * root), 0.1), 0.7)
