"""Products with the Jacobian by forward differences (Dennis and Schnabel, 1983, section 5.4)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each, norm
from nltgcr_torch.solvers.problem import FINITE_DIFFERENCE, Point, Roots

RETRIES = 4  # of a difference that was lost in rounding, or left the function's domain
RESCALE = 30.0  # of its length, at each retry
RESOLVED = 300  # rounding errors of F: a smaller difference has too few digits


def typical_sizes(problem: Roots, x: Tensor) -> Tensor:
    """Return each unknown's size. One that is passing through zero keeps that of its start."""
    start = problem.working(problem.start)
    return torch.maximum(x.abs(), torch.where(start == 0, 1, start.abs().clamp_max(1)))


class JacobianProduct:
    """v ↦ J(x)v at a single problem's point. The first product settles the difference's length.

    With `relative`, each unknown is moved by a fraction of its own size, not of that of all.
    """

    def __init__(self, problem: Roots, point: Point, relative: bool) -> None:
        self.problem = problem
        self.point = point
        self.sizes = typical_sizes(problem, point.x) if relative else None
        size = math.sqrt(len(point.x)) if relative else 1 + norm(point.x)
        self.length = math.sqrt(problem.eps) * size
        self.is_settled = False

    def __call__(self, v: Tensor) -> Tensor:
        problem = self.problem
        if problem.jvp != FINITE_DIFFERENCE:
            product = problem.exact_product(self.point.x, v)
            if product is not None:
                return problem.system(v, product)

        size = norm(v if self.sizes is None else v / self.sizes)
        for _ in range(1 + RETRIES):
            epsilon = self.length / size if size else 1.0
            value, _ = problem.evaluate(each.add_scaled(self.point.x, epsilon, v))
            change = value + self.point.r
            if self.is_settled:
                break
            change_norm = norm(change)
            if RESOLVED * problem.eps * norm(self.point.r) <= change_norm < math.inf:
                break
            self.length *= RESCALE if math.isfinite(change_norm) else RESCALE**-2
        self.is_settled = True
        return change.div_(epsilon)


def whole_jacobian(
    problem: Roots,
    x: Tensor,
    value: Tensor,
    system: Callable[[Tensor, Tensor], Tensor],
    wanted: Each,
) -> Tensor:
    """Return the Jacobian of `system(x, problem.output(x))`, which is `value` at x.

    Columns come from the problem's `jvp` if it has one, and else from differences.

    Args:
        wanted: The problems whose differences are worth retrying.
    """
    size = x.shape[-1]
    units = torch.eye(size, dtype=torch.bool, device=x.device).unbind()
    columns = x.new_zeros(*x.shape, value.shape[-1])  # Jᵀ, so that each column is one block
    pending = list(range(size))
    if problem.jvp != FINITE_DIFFERENCE:
        for index, unit in enumerate(units):
            direction = unit.to(x.dtype).expand_as(x)
            product = problem.exact_product(x, direction)
            if product is not None:
                columns[..., index, :] = system(direction, product)
                pending.remove(index)

    away_from_zero = torch.where(x < 0, -1, 1)
    lengths = math.sqrt(problem.eps) * typical_sizes(problem, x) * away_from_zero
    unresolved = torch.zeros_like(x, dtype=torch.bool)
    unresolved[..., pending] = True
    for attempt in range(1 + RETRIES if pending else 0):
        lengths = _within_bounds(problem, x, lengths)
        moved = problem.clamp(x + lengths)
        points = (torch.where(units[index], moved, x) for index in pending)
        changes = torch.stack([system(point, problem.output(point)) for point in points], -2)
        changes.sub_(value.unsqueeze(-2))

        # A column is resolved if some entry's change stands out from that entry's rounding.
        magnitudes = value.abs().clamp_min(torch.finfo(x.dtype).tiny).unsqueeze(-2)
        lost = (changes / magnitudes).abs_().amax(-1) <= RESOLVED * problem.eps
        finite = changes.sum(-1).isfinite()
        quotients = changes.div_((moved - x)[..., pending].unsqueeze(-1))
        if attempt == 0 and len(pending) == size:
            columns = quotients
        else:
            replace = unresolved[..., pending].unsqueeze(-1)
            columns[..., pending, :] = torch.where(replace, quotients, columns[..., pending, :])
        unresolved[..., pending] &= (lost | ~finite) & each.column(wanted)
        if not unresolved.any():
            break

        old = lengths[..., pending]
        longer = old * RESCALE
        if attempt == RETRIES - 1:  # a tiny unknown may say nothing of its scale, as zero does not
            longer = longer.sign() * longer.abs().clamp_min(math.sqrt(problem.eps))
        lengths[..., pending] = torch.where(finite, longer, old / -RESCALE)
        pending = [index for index in pending if unresolved[..., index].any()]
    return columns.nan_to_num_(0.0, 0.0, 0.0).mT


def _within_bounds(problem: Roots, x: Tensor, lengths: Tensor) -> Tensor:
    """Return the lengths, cut at the bounds, and reversed where that leaves much more room."""
    if problem.bounds is None:
        return lengths
    ahead = problem.clamp(x + lengths) - x
    behind = problem.clamp(x - lengths) - x
    return torch.where(ahead.abs() >= behind.abs() / 2, ahead, behind)
