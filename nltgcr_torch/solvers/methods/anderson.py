"""Roots at one evaluation an iteration, much as in Anderson's method: each step is its own probe.

A step s changes the residual by v ≈ Js, so (s, v) joins the window as line 16 of Algorithm 2
would have it. The next step is Py, plus a multiple μ of the residual r − Vy that the window leaves.
That is μr + (P − μV)y, so the window keeps s − μv in the place of s. It is quick where plain
iteration nearly works, and gives up early where it does not.
"""

import math

import torch

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.loop import Method, Outcome, Solve
from nltgcr_torch.solvers.problem import FixedPoints, Point
from nltgcr_torch.window import Window

BLOW_UP = 2.0  # of the best residual: a step beyond it is taken back, and the window restarts
DEPENDENT = 1e-3  # a pair that adds less than this share to the window restarts it too


class Anderson(Method):
    name = "anderson"

    def __init__(self, solve: Solve, point: Point, widest: int, patience: int) -> None:
        super().__init__(solve, point)
        self.widest, self.patience, self.lowest = widest, (patience, 0.9), point.residual
        self.window = Window.like(point.x, min(8, widest))
        self.mixing = each.full(point.x, 1.0)  # μ; x ← H(x) has 1
        self.unscaled = not isinstance(self.problem, FixedPoints)
        if self.unscaled:  # a short first step, whose pair then gives the scale and the sign
            reach = 0.1 * each.most(each.norm(point.x), 1.0)
            self.mixing = each.least(each.ratio(reach, point.residual), self.mixing)

    def step(self) -> Outcome:
        point, window = self.point, self.window
        d = window.direction(window.project(point.r), point.r * each.column(self.mixing))
        trial = self.problem.at(point.x + d)
        accepted, v = trial.merit < BLOW_UP * self.lowest, point.r - trial.r
        if not each.everyone(accepted):
            v.nan_to_num_(0.0, 0.0, 0.0)
        image = each.norm(v)
        slope = each.ratio(image, each.norm(d))
        if self.unscaled:
            fitted, self.unscaled = each.ratio(each.dot(d, v), image * image), False
            self.mixing = each.where(each.finite(fitted) & (fitted != 0), fitted, self.mixing)
        self.mixing = each.where(accepted, self.mixing, self.mixing / 2)

        q = each.shifted(d, -self.mixing, v)
        p, w = window.orthogonalize(q, v)
        new = each.norm(w)
        if each.anyone(lost := each.no(accepted & (new > DEPENDENT * image))):
            window.forget(lost)
            p, w, new = each.where(lost, q, p), each.where(lost, v, w), each.where(lost, image, new)
        window.make_room(self.widest)
        window.push(p, w, each.column(each.where(new > torch.finfo(v.dtype).tiny, new, math.inf)))
        self.point, self.lowest = (
            point.unless(accepted, trial),
            each.least(trial.merit, self.lowest),
        )
        return Outcome(slope)
