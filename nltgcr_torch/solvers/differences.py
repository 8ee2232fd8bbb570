"""Products with the Jacobian, and the length of the finite difference that stands in for one."""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers.problem import Point, Roots
from nltgcr_torch.solvers.progress import choose, norm, norms

RETRIES = 4  # of a difference that was lost in rounding, or left the function's domain
RESCALE = 30.0  # of its length, at each
RESOLVED = 300  # rounding errors of F: a smaller difference has too few digits


def scales(problem: Roots, x: Tensor) -> Tensor:
    """Each unknown's size. One that is passing through zero keeps that of its start."""
    size = torch.maximum(x.abs(), problem.start.abs().clamp_max(1))
    return torch.where(problem.start == 0, size.clamp_min(1), size)


class Jacobian:
    """v ↦ J(x)v at a single problem's point. The first product settles the difference's length.

    With `relative`, each unknown is moved by a share of its own size, not of that of all.
    """

    def __init__(self, problem: Roots, point: Point, relative: bool) -> None:
        self.problem, self.x, self.r = problem, point.x[0], point.r[0]
        self.eps = torch.finfo(self.x.dtype).eps
        self.scales = scales(problem, point.x)[0] if relative else None
        size = len(self.x) ** 0.5 if relative else 1 + norm(self.x)
        self.length, self.settled = math.sqrt(self.eps) * size, False

    def __call__(self, v: Tensor) -> Tensor:
        exact = self.problem.jvp != "finite-difference"
        if exact and (product := self.problem.exact_product(self.x, v)) is not None:
            return product
        size = norm(v if self.scales is None else v / self.scales)
        for _ in range(1 + RETRIES):
            epsilon = self.length / size if size else 1.0
            change = self.problem.evaluate(torch.add(self.x, v, alpha=epsilon))[0] + self.r
            if self.settled:
                break
            moved = norm(change)
            if RESOLVED * self.eps * norm(self.r) <= moved < math.inf:
                break
            self.length *= RESCALE if math.isfinite(moved) else RESCALE**-2
        self.settled = True
        return change.div_(epsilon)


def columns(problem: Roots, point: Point, wanted: Tensor) -> Tensor:
    """The whole Jacobian of each problem; it is sound for those that are `wanted`."""
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    lengths = math.sqrt(eps) * scales(problem, x) * torch.where(x < 0, -1, 1)  # away from zero

    def column(j: int) -> Tensor:
        unit, found, length, pending = (
            torch.zeros_like(x),
            torch.zeros_like(x),
            lengths[:, j],
            wanted,
        )
        unit[:, j] = 1
        exact = None if problem.jvp == "finite-difference" else problem.exact_product(x, unit)
        if exact is not None:
            return exact
        for _ in range(1 + RETRIES):
            moved = torch.addcmul(x, unit, length[:, None])
            change = problem.evaluate(moved)[0] - point.value
            found = choose(pending, change / (moved - x)[:, j, None], found)
            finite = norms(change).isfinite()
            lost = (change.abs() <= RESOLVED * eps * point.value.abs()).all(1)
            if not (pending := pending & (lost | ~finite)).any():
                break
            length = torch.where(finite, length * RESCALE, -length / RESCALE)
        return found

    return torch.stack([column(j) for j in range(x.shape[1])], 2).nan_to_num(0.0, 0.0, 0.0)
