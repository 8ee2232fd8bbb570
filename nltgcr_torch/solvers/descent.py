"""Minima at one gradient an iteration, on a conjugate window of the steps' own secant pairs.

Every problem of a batch is somewhere in a line search of its own: a failed trial shortens its
step, while the others go on. With bounds, unknowns that press against one are left out of the
window's model, and the step is cut off at the others.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from nltgcr_torch.solvers.goal import Goal
from nltgcr_torch.solvers.problem import Minima, Point
from nltgcr_torch.solvers.progress import choose, norms
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.window import Window, inner

ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
FLAT = 1000  # rounding errors of f, within which only its slope can tell whether it fell
BACKTRACKS = 30
STEEP, STRETCH = 0.9, 4.0  # a step that keeps this share of its slope stretches the next
PATIENCE = 100  # iterations in which f or the gradient's norm must reach a new low


class Model:
    """The window, and the inner products between its pairs."""

    def __init__(self, problem: Minima, like: Tensor, widest: int) -> None:
        self.problem, self.widest = problem, widest
        self.window = Window.like(like, min(8, widest), conjugate=True)
        self.overlaps = like.new_zeros(len(like), 0, 0)

    def add(self, s: Tensor, y: Tensor, curved: Tensor) -> None:
        window = self.window
        window.make_room(self.widest)
        slot, zero = window.slot, torch.zeros_like(s)
        norm = torch.where(curved, vecdot(s, y).sqrt(), 1)[:, None]
        window.push(choose(curved, s, zero), choose(curved, y, zero), norm)
        more = len(window) - self.overlaps.shape[1]
        self.overlaps = torch.nn.functional.pad(self.overlaps, (0, more, 0, more))
        self.overlaps[:, slot] = window.project(window.v[slot]).T  # only newer v meet older p

    def scale(self, s: Tensor, y: Tensor) -> Tensor:
        """The inverse curvature to assume outside the window.

        One that can span the whole problem soon holds every stiff direction, so what is left
        deserves the longer of Barzilai and Borwein's two estimates.
        """
        if s.shape[1] <= self.widest:
            return vecdot(s, s) / vecdot(s, y)
        free = y.masked_fill(s == 0, 0) if self.problem.bounds else y
        return vecdot(s, y) / vecdot(free, free)

    def forget(self, problems: Tensor) -> None:
        self.window.forget(problems)
        self.overlaps[problems] = 0

    def direction(self, point: Point, scale: Tensor) -> Tensor:
        window, overlaps = self.window, self.overlaps
        if not len(window):
            return point.r * scale[:, None]
        blocked = self.problem.blocked(point.x, -point.value)
        if blocked is not None and blocked.any():
            p, v = (window.stored(rows).masked_fill(blocked, 0) for rows in (window.p, window.v))
            bends = vecdot(p, v)
            weights = torch.where(bends > 0.01, bends.rsqrt(), 0).unsqueeze(2)
            window = Window(p * weights, v * weights, window.pushed, conjugate=True)
            overlaps = torch.einsum("ibn,jbn->bij", window.v, window.p)
        y = inner(window.stored(window.p), point.r)
        d = window.conjugate_step(point.r, overlaps, y, lambda left: left * scale[:, None])
        outward = self.problem.blocked(point.x, d)
        return d if outward is None else d.masked_fill(outward, 0)


def solve(goal: Goal, problem: Minima, widest: int) -> None:
    progress, point = goal.progress, goal.best_point()
    model = Model(problem, point.x, widest)
    scale = 1 / point.residual  # of the step outside the window: the first has length 1
    d, length = model.direction(point, scale), torch.ones_like(scale)
    tries, idle = torch.zeros_like(scale), torch.zeros_like(scale)
    fresh, lowest = torch.ones_like(scale, dtype=torch.bool), point.residual
    while progress.running():
        active, best = progress.active, progress.merit
        trial = problem.at(choose(active, point.x + length[:, None] * d, point.x))
        s, y = trial.x - point.x, trial.value - point.value
        before, after, change = (
            vecdot(point.value, s),
            vecdot(trial.value, s),
            trial.merit - point.merit,
        )
        level = change <= FLAT * goal.eps * point.merit.abs()
        accepted = (change < 0) & (change <= ARMIJO * before) | level & (after.abs() < -before)
        accepted &= active
        goal.judge(point.unless(accepted, trial), point)

        curved = accepted & (after - before > goal.eps * norms(s) * norms(y))
        scale = torch.where(curved, model.scale(s, y), scale)
        if curved.any():
            model.add(s, y, curved)
        length = torch.where(accepted, 1, length * shortening(before, after, change))
        length = torch.where(accepted & (after < STEEP * before), STRETCH, length)
        tries, point = (tries + 1) * ~accepted, point.unless(accepted, trial)
        progress.iterated(point.x, point.residual.max().item())

        unmoved = (s == 0).all(1)
        lost = active & ((tries >= BACKTRACKS) | unmoved | ~(before < 0) & (tries > 3))
        progress.fail(Status.STAGNATION, lost & fresh)
        straight = accepted & ~curved
        if (lost | straight).any():
            model.forget(lost | straight)
            scale = torch.where(lost, (1 + norms(point.x)) / point.residual, scale)
            scale = torch.where(straight, norms(s) / point.residual, scale)
            tries, length = tries * ~lost, torch.where(lost, 1, length)
        fresh = fresh & ~accepted | lost
        if (accepted | lost).any():
            d = choose(accepted | lost, model.direction(point, scale), d)

        better = (progress.merit < best) | (point.residual < lowest)
        lowest, idle = torch.minimum(lowest, point.residual), (idle + 1) * ~better
        progress.fail(Status.STAGNATION, idle >= PATIENCE)


def shortening(before: Tensor, after: Tensor, change: Tensor) -> Tensor:
    """Where the cubic through both ends' values and slopes has its minimum, within safe limits."""
    a = before + after - 3 * change
    root = (a * a - before * after).sqrt()
    cubic = 1 - (after + root - a) / (after - before + 2 * root)
    return cubic.nan_to_num(0.1, 0.1, 0.1).clamp(0.1, 0.7)
