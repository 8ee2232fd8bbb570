"""Roots at one evaluation an iteration, by Anderson's method (1965) on the paper's window.

A step s changes the residual by v ≈ Js, so (s, v) joins the window as line 17 of Algorithm 2
would have it. The next step is Py, plus a multiple μ of the residual r − Vy that the window leaves.
That is μr + (P − μV)y, so the window keeps s − μv in the place of s. It is quick where plain
iteration nearly works, and gives up early where it does not.
"""

import math

import torch
from torch import Tensor

from nltgcr_torch.core.window import Window
from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, divide, where
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.problem import FixedPoints, Point
from nltgcr_torch.solvers.stopping import Patience

MAX_RISE = 2.0  # over the best residual: a step beyond it is taken back, and the window restarts
DEPENDENT = 1e-3  # a pair that adds less than this fraction to the window restarts it too


class Anderson(Method):
    """`patience` is the number of steps without progress after which it gives up."""

    name = "anderson"

    def __init__(self, solve: Solve, point: Point, max_pairs: int, patience: int) -> None:
        super().__init__(solve, point)
        self.max_pairs = max_pairs
        self.patience = Patience(steps=patience, factor=0.9)
        self.lowest_residual = point.residual
        self.window = Window.like(point.x, min(8, max_pairs))
        self.mixing = each.full(point.x, 1.0)  # μ; the iteration x ← H(x) has 1
        self.knows_scale = isinstance(self.problem, FixedPoints)
        if not self.knows_scale:  # a short first step, whose pair then gives the scale and the sign
            first_length = 0.1 * each.maximum(each.norm(point.x), 1.0)
            self.mixing = each.minimum(divide(first_length, point.residual), self.mixing)

    def step(self) -> Outcome:
        point = self.point
        s = self.window.direction(self.window.project(point.r), point.r * each.column(self.mixing))
        trial = self.problem.at(point.x + s)
        accepted = trial.merit < MAX_RISE * self.lowest_residual
        v = point.r - trial.r
        if each.maybe_any(each.not_(accepted)):
            v.nan_to_num_(0.0, 0.0, 0.0)
        v_norm = each.norm(v)

        if not self.knows_scale:
            self.knows_scale = True
            fitted = divide(each.dot(s, v), v_norm * v_norm)
            self.mixing = where(each.is_finite(fitted) & (fitted != 0), fitted, self.mixing)
        self.mixing = where(accepted, self.mixing, self.mixing / 2)

        self._add_pair(each.add_scaled(s, -self.mixing, v), v, v_norm, accepted)
        self.point = point.replaced(accepted, trial)
        self.lowest_residual = each.minimum(trial.merit, self.lowest_residual)
        return Outcome(slope=divide(v_norm, each.norm(s)))

    def _add_pair(self, p: Tensor, v: Tensor, v_norm: Each, accepted: Each) -> None:
        new_p, new_v = self.window.orthogonalize(p, v)
        new_norm = each.norm(new_v)
        restart = each.not_(accepted & (new_norm > DEPENDENT * v_norm))
        if each.any_(restart):
            self.window.forget(restart)
            new_p = where(restart, p, new_p)
            new_v = where(restart, v, new_v)
            new_norm = where(restart, v_norm, new_norm)
        self.window.make_room(self.max_pairs)
        divisor = where(new_norm > torch.finfo(v.dtype).tiny, new_norm, math.inf)
        self.window.push(new_p, new_v, each.column(divisor))
