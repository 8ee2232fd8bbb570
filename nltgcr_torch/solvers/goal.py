"""When a nonlinear problem counts as solved."""

import torch
from torch import Tensor

from nltgcr_torch.solvers.problem import Point, Roots
from nltgcr_torch.solvers.progress import Progress, norms
from nltgcr_torch.solvers.result import Status
from nltgcr_torch.solvers.settings import Settings

LARGEST_REFERENCE = 100  # for each entry of F(x0): a worse start must not loosen the test
NEAR = 0.01  # of 1 + ‖x‖: the distance to the solution that the last step's slope may still imply
ROUNDING = 8  # units in the last place of x, within which no iterate can be told from another
SMOOTH = 1000  # times farther, F must have changed far more, or the floor is a jump in F


class Goal:
    """A caller's `rtol` means ‖F‖ ≤ max(rtol ‖F(x0)‖, atol), and nothing else.

    The default test distrusts ‖F(x0)‖, which is huge at a bad start and tiny at a good one. So it
    caps that norm, asks that x has nearly arrived, and accepts what rounding cannot improve on.
    """

    def __init__(self, problem: Roots, settings: Settings) -> None:
        self.problem, self.default, self.atol = problem, settings.rtol is None, settings.atol
        self.start = start = problem.at(problem.start)
        self.eps, reference = torch.finfo(start.x.dtype).eps, start.residual
        if self.default:
            reference = reference.clamp_max(LARGEST_REFERENCE * start.x.shape[1] ** 0.5)
        self.tolerance = (settings.relative(start.x.dtype) * reference).clamp_min(settings.atol)
        self.progress = Progress(settings, problem.unknowns.shaped, start.x, start.residual)
        self.looked = torch.full_like(reference, torch.inf)
        self.judge(start, start)
        self.progress.fail(Status.NON_FINITE, ~start.merit.isfinite())

    def judge(self, point: Point, last: Point) -> None:
        """Offer a point that was reached from `last`."""
        residual = point.residual
        meets = residual <= self.tolerance
        if self.default and point is not last:
            change, length, size = (
                v.norm(dim=1) for v in (point.r - last.r, point.x - last.x, point.x)
            )
            slope = torch.where(change > 0, change / length, torch.nan)
            meets &= ~(residual > NEAR * slope * (1 + size)) | (residual <= self.atol)
            close = ~meets & (residual <= ROUNDING * self.eps * slope * size)
            close &= self.progress.active & (residual < self.looked / 2)
            if close.any():
                self.looked = torch.where(close, residual, self.looked)
                meets |= close & self.at_floor(point)
        self.progress.offer(point.x, point.value, residual, point.merit, meets)

    def at_floor(self, point: Point) -> Tensor:
        """Whether rounding x alone changes F by as much as is left of it."""
        generator = torch.Generator().manual_seed(0)
        signs = 2 * torch.randint(2, point.x.shape[1:], generator=generator, device="cpu") - 1
        nudge = point.x * signs.to(point.x) * (ROUNDING * self.eps)
        near, far = (norms(self.problem.at(point.x + k * nudge).r - point.r) for k in (1, SMOOTH))
        return (point.residual <= near) & (far > SMOOTH**0.5 * near)

    def best_point(self) -> Point:
        progress = self.progress
        return self.problem.point(progress.x, progress.value, progress.merit)

    def settle(self) -> None:
        """After an iteration has given up: was it rounding that stopped it?"""
        progress = self.progress
        if self.default and (~progress.solved & progress.merit.isfinite()).any():
            progress.solved |= progress.merit.isfinite() & self.at_floor(self.best_point())
