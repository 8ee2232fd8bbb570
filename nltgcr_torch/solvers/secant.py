"""Roots at one evaluation an iteration: each step is its own probe.

A step s changes the residual by v ≈ Js, so (s, v) joins the window as line 16 of Algorithm 2
would have it. The next step is Py, plus a multiple of the residual r − Vy that the window leaves.
It is quick where plain iteration nearly works, and gives up early where it does not.
"""

import torch
from torch.linalg import vecdot, vector_norm

from nltgcr_torch.solvers.goal import Goal
from nltgcr_torch.solvers.problem import FixedPoints
from nltgcr_torch.solvers.progress import choose
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.window import Window

BLOW_UP = 2.0  # of the best residual: a step beyond it is taken back, and the window restarts
DEPENDENT = 1e-3  # a pair that adds less than this share to the window restarts it too


def solve(goal: Goal, widest: int, patience: int) -> None:
    """It stops on a problem whose best residual has not fallen by a tenth in `patience` steps."""
    problem, progress, point = goal.problem, goal.progress, goal.best_point()
    window = Window.like(point.x, min(8, widest))
    mixing = torch.ones_like(point.residual)  # of the residual that is left; x ← H(x) has 1
    unscaled = not isinstance(problem, FixedPoints)
    if unscaled:  # a short first step, whose pair then gives the scale and the sign
        mixing = (0.1 * vector_norm(point.x, dim=1).clamp_min(1) / point.residual).clamp_max(1)
    mark, idle = point.residual, torch.zeros_like(mixing)
    while progress.running():
        y, active = window.project(point.r), progress.active
        d = window.direction(y, window.image(y, point.r, -1) * mixing[:, None])
        trial = problem.at(point.x + choose(active, d, d.new_zeros(())))
        goal.judge(trial, point)
        accepted = active & (trial.merit < BLOW_UP * progress.merit)

        v = (point.r - trial.r).nan_to_num_(0.0, 0.0, 0.0)
        image = vector_norm(v, dim=1)
        if unscaled:
            slope = vecdot(d, v) / image**2
            mixing, unscaled = torch.where(slope.isfinite() & (slope != 0), slope, mixing), False
        p, w = window.orthogonalize(d, v)
        new = vector_norm(w, dim=1)
        if (lost := active & ~(accepted & (new > DEPENDENT * image))).any():
            window.forget(lost)
            p, w, new = choose(lost, d, p), choose(lost, v, w), torch.where(lost, image, new)
            mixing = torch.where(lost & ~accepted, mixing / 2, mixing)
        window.make_room(widest)
        window.push(p, w, torch.where(active & (new > 0), new, torch.inf)[:, None])
        point = trial if torch.equal(accepted, active) else point.unless(accepted, trial)
        progress.iterated(point.x, point.residual.max().item())

        fell = progress.merit < 0.9 * mark
        mark, idle = torch.where(fell, progress.merit, mark), (idle + 1) * ~fell
        progress.fail(Status.STAGNATION, idle >= patience)
