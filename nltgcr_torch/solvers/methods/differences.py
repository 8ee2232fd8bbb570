"""Products with the Jacobian, and the length of the finite difference that stands in for one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, norm
from nltgcr_torch.solvers.problem import Point, Roots

RETRIES = 4  # of a difference that was lost in rounding, or left the function's domain
RESCALE = 30.0  # of its length, at each
RESOLVED = 300  # rounding errors of F: a smaller difference has too few digits


def scales(problem: Roots, x: Tensor) -> Tensor:
    """Each unknown's size. One that is passing through zero keeps that of its start."""
    start = problem.own(problem.start)
    return torch.maximum(x.abs(), torch.where(start == 0, 1, start.abs().clamp_max(1)))


class Jacobian:
    """v ↦ J(x)v at a single problem's point. The first product settles the difference's length.

    With `relative`, each unknown is moved by a share of its own size, not of that of all.
    """

    def __init__(self, problem: Roots, point: Point, relative: bool) -> None:
        self.problem, self.x, self.r = problem, point.x, point.r
        self.scales = scales(problem, point.x) if relative else None
        size = len(self.x) ** 0.5 if relative else 1 + norm(self.x)
        self.length, self.settled = math.sqrt(problem.eps) * size, False

    def __call__(self, v: Tensor) -> Tensor:
        problem = self.problem
        exact = problem.jvp != "finite-difference"
        if exact and (product := problem.exact_product(self.x, v)) is not None:
            return problem.system(v, product)
        size = norm(v if self.scales is None else v / self.scales)
        for _ in range(1 + RETRIES):
            epsilon = self.length / size if size else 1.0
            change = problem.evaluate(each.shifted(self.x, epsilon, v))[0] + self.r
            if self.settled:
                break
            moved = norm(change)
            if RESOLVED * problem.eps * norm(self.r) <= moved < math.inf:
                break
            self.length *= RESCALE if math.isfinite(moved) else RESCALE**-2
        self.settled = True
        return change.div_(epsilon)


def jacobian(
    problem: Roots, x: Tensor, value: Tensor, system: Callable[..., Tensor], wanted: Each
) -> Tensor:
    """That of `system(x, called(x))`, which is `value` at x. It is sound where it is `wanted`."""
    units = torch.eye(x.shape[-1], dtype=torch.bool, device=x.device).unbind()
    J = x.new_zeros(*x.shape, value.shape[-1])  # transposed, so that a column is one block
    pending = list(range(len(units)))
    if problem.jvp != "finite-difference":
        for j, unit in enumerate(unit.to(x.dtype).expand_as(x) for unit in units):
            if (product := problem.exact_product(x, unit)) is not None:
                J[..., j, :] = system(unit, product)
                pending.remove(j)
    lengths = math.sqrt(problem.eps) * scales(problem, x) * torch.where(x < 0, -1, 1)  # from zero
    unsound = torch.zeros_like(x, dtype=torch.bool)
    unsound[..., pending] = True
    for attempt in range(1 + RETRIES if pending else 0):
        if problem.bounds is not None:  # go the way that has more room, if this one has too little
            ahead, behind = (problem.inside(x + way) - x for way in (lengths, -lengths))
            lengths = torch.where(ahead.abs() >= behind.abs() / 2, ahead, behind)
        moved = problem.inside(x + lengths)
        points = (torch.where(units[j], moved, x) for j in pending)
        change = torch.stack([system(z, problem.called(z)) for z in points], -2)
        change, whole = change.sub_(value.unsqueeze(-2)), len(pending) == len(units)
        own = ... if whole else (..., pending)
        # An entry's change is resolved if it stands out from that entry's rounding.
        sizes = (change / value.abs().clamp_min(torch.finfo(x.dtype).tiny).unsqueeze(-2)).abs_()
        finite, lost = change.sum(-1).isfinite(), sizes.amax(-1) <= RESOLVED * problem.eps
        change = change.div_((moved - x)[own].unsqueeze(-1))
        if whole and not attempt:
            J = change
        else:
            old = J[..., pending, :]
            J[..., pending, :] = torch.where(unsound[own].unsqueeze(-1), change, old)
        unsound[own] &= (lost | ~finite) & each.column(wanted)
        if not unsound.any():
            break
        lengths[own] = torch.where(finite, lengths[own] * RESCALE, lengths[own] / -RESCALE)
        pending = [j for j in pending if unsound[..., j].any()]
    return J.nan_to_num_(0.0, 0.0, 0.0).mT
