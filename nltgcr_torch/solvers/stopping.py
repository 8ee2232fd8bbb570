"""When a problem counts as solved, and when a method has stalled. docs/solvers.md has the test."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.options import Options
from nltgcr_torch.solvers.problem import Point, Roots

MAX_REFERENCE = 100  # for each entry of F(x0): a worse start must not loosen the test
NEAR = 0.01  # of x, or of an equation's largest value: what may be left where a norm says nothing
ROUNDING = 8  # units in the last place of x, within which no iterate can be told from another
NUDGE = 256  # such units by which a probe moves x: few enough to stay local, more than F's noise
MAX_PROBES = 8  # in any one probe, the terms of some equation may cancel
SMALL_PROBLEM = 32  # unknowns for which a whole Jacobian costs less than Krylov iterations would


@dataclass(frozen=True)
class Patience:
    """A method stagnates after this many `steps` that set no new low by this `factor`."""

    steps: float
    factor: float


class Stall:
    """The one rule for stagnation."""

    def __init__(self, like: Tensor, patience: Patience) -> None:
        self.patience = patience
        self.idle_steps = each.full(like, 0)
        self.lowest_residual = each.full(like, math.inf)
        self.lowest_objective = each.full(like, math.inf)

    def update(self, residual: Each, objective: Each = None) -> Each:
        """Count a step, and return whether patience has run out. Any fall of `objective` counts."""
        fell = residual < self.patience.factor * self.lowest_residual
        self.lowest_residual = each.where(fell, residual, self.lowest_residual)
        if objective is not None:
            fell = fell | (objective < self.lowest_objective)
            self.lowest_objective = each.minimum(objective, self.lowest_objective)
        self.idle_steps = each.where(fell, 0, self.idle_steps + 1)
        return self.idle_steps >= self.patience.steps


class StoppingTest:
    """A caller's `rtol` means ‖F‖ ≤ max(rtol · reference, atol), and nothing else.

    By default a small norm only makes a point a candidate, and `is_solved` then judges each
    equation in its own scale: the componentwise test of Oettli and Prager (1964).

    Its tensors are those of the whole batch.

    Attributes:
        threshold: A candidate's residual must be below this, since a check above it has failed.
        largest_x, largest_residual: The largest magnitude of each entry so far.
    """

    def __init__(self, problem: Roots, options: Options, start: Point, reference: Each) -> None:
        self.problem = problem
        self.start = start
        self.reference = reference
        self.is_default = options.rtol is None
        self.atol = options.atol
        self.rtol = options.rtol_for(start.x.dtype)
        self.equation_rtol = self.rtol**0.75  # looser: an error of the usual kind must not trip it
        self.max_reference = math.inf
        if self.is_default and not problem.linear:
            self.max_reference = MAX_REFERENCE * math.sqrt(start.x.shape[-1])
        capped = each.minimum(reference, self.max_reference)
        self.tolerance = each.maximum(self.rtol * capped, self.atol)
        self.largest_x = start.x.abs()
        self.largest_residual = start.r.abs()
        self.forget_failed_checks()

    def forget_failed_checks(self) -> None:
        self.threshold = each.full(self.start.x, math.inf)

    def target(self) -> Each:
        """Return the residual that the problems under work should aim for."""
        return self.problem.working(each.minimum(self.tolerance, self.threshold))

    def observe(self, point: Point) -> None:
        """Learn the sizes of the unknowns and equations, and whether the start was a warm one.

        A warm start has a tiny residual, and a tolerance relative to that would be out of reach.
        The reference is therefore raised by as much as the start was near the solution.
        """
        problem = self.problem
        if not self.is_default or problem.linear:
            return
        self.largest_x = self._running_max(self.largest_x, point.x)
        self.largest_residual = self._running_max(self.largest_residual, point.r)

        x0 = problem.working(self.start.x)
        reference = problem.working(self.reference)
        nearness = each.maximum(each.divide(each.norm(x0) / 10, each.norm(point.x - x0)), 1.0)
        tolerance = self.rtol * each.minimum(reference * nearness, self.max_reference)
        tolerance = each.maximum(each.minimum(tolerance, NEAR * reference), self.atol)
        self.tolerance = self._stored(tolerance, self.tolerance)

    def _running_max(self, so_far: Tensor, values: Tensor) -> Tensor:
        return self._stored(torch.fmax(self.problem.working(so_far), values.abs()), so_far)

    def _stored(self, new: Each, old: Each) -> Each:
        """Return the whole batch's values, with new ones for the problems under work."""
        return new if self.problem.rows is None else self.problem.to_whole_batch(new, old)

    def is_candidate(self, point: Point, slope: Each, last_residual: Each) -> Each:
        """Return whether the point is worth a check. `slope` is ‖ΔF‖ / ‖Δx‖ over the last step."""
        problem = self.problem
        residual = point.residual
        near = residual <= problem.working(self.tolerance)
        if not self.is_default:
            return near
        slow = residual > last_residual / 2
        if slope is not None and each.maybe_any(near | slow):
            size = each.norm(point.x)
            next_step_is_long = residual > NEAR * slope * (1 + size)
            near = near & each.not_(next_step_is_long)
            if problem.minimizing:  # a steep slope may hide a flat one until it has gone
                near = near & slow & (slope > 0)
            only_rounding_is_left = slow & (residual <= ROUNDING * problem.eps * slope * size)
            near = near | only_rounding_is_left
        return (near & (residual <= problem.working(self.threshold))) | (residual <= self.atol)

    def is_solved(self, point: Point, stalled: Each) -> Each:
        """Return whether each problem under work is solved.

        An equation's scale is Σⱼ |∂Fᵢ/∂xⱼ| |xⱼ|, which means the same in any units. A *probe*
        estimates it, by moving each unknown by a random fraction of itself.

        Args:
            stalled: Whether the problem's method can get no further.
        """
        problem = self.problem
        if not self.is_default:
            return point.residual <= problem.working(self.tolerance)
        solved = point.residual <= self.atol
        if each.all_(solved):
            return solved
        self.observe(point)
        meets_tolerance = point.residual <= problem.working(self.tolerance)

        # An unknown whose solution is zero is judged by the size that it had on the way.
        size = point.x.abs()
        typical_size = size
        if not problem.linear:
            typical_size = size.maximum(problem.working(self.largest_x).clamp_max(1))
        scale = problem.working(self._constant_terms())
        rounding_scale = scale  # the same at the unknowns' present sizes
        for probe in range(MAX_PROBES):
            if probe % 2 == 0 or each.all_(meets_tolerance | solved):
                scale = scale.maximum(self._probe(point, typical_size, probe))
            else:
                rounding_scale = rounding_scale.maximum(self._probe(point, size, probe))
                scale = scale.maximum(rounding_scale)
            at_rounding = self._is_at_rounding(point, rounding_scale)
            if problem.linear:
                at_rounding = at_rounding & stalled
            excess = each.number((point.r.abs() / self._allowed(scale)).nan_to_num_(0.0).amax(-1))
            solved = solved | ((meets_tolerance | at_rounding) & (excess <= 1))
            hopeless = each.not_(excess < 1 / NEAR) & (probe > 1)
            if each.all_(solved | hopeless):
                break

        given_up = stalled & each.not_(solved)
        if each.any_(given_up):
            solved = solved | (given_up & self._is_within_rounding_of_largest(point, scale))
        threshold = each.where(solved, math.inf, point.residual / 10)
        self.threshold = self._stored(threshold, self.threshold)
        return solved

    def _constant_terms(self) -> Tensor:
        """Return the part of each equation's scale that no probe shows: a linear system's |b|."""
        b = getattr(self.problem, "b", None)
        return torch.zeros_like(self.largest_residual) if b is None else b.abs()

    def _probe(self, point: Point, sizes: Tensor, seed: int) -> Tensor:
        """Return |J (sizes ∘ ξ)| for random ξ of about unit magnitude."""
        draws = transforms.seeded_draws(torch.rand, sizes.shape[-1], seed) * 2 - 1
        nudge = NUDGE * self.problem.eps
        shift = sizes * (draws + draws.sign() / 2).to(sizes).mul_(nudge)
        change = self.problem.change(point, shift.to(point.x.dtype))
        return change.abs().nan_to_num_(0.0, 0.0).div_(nudge)

    def _allowed(self, scale: Tensor) -> Tensor:
        """Return the largest residual that each equation may have."""
        allowed = self.equation_rtol * scale
        if self.problem.linear:
            return allowed
        # It must also have fallen well below its largest value, unless it began at noise level.
        noise = max(ROUNDING**2 * self.problem.eps, NEAR * self.rtol)
        largest = self.problem.working(self.largest_residual)
        return allowed.minimum(torch.add(NEAR * largest, scale, alpha=noise))

    def _is_at_rounding(self, point: Point, scale: Tensor) -> Each:
        """Return whether rounding x alone changes F by as much as is left of it."""
        floor = ROUNDING * self.problem.eps * each.norm(scale)
        if self.problem.linear:  # a singular system's x can grow until that holds of any residual
            floor = each.minimum(floor, math.sqrt(NEAR) * self.problem.working(self.reference))
        return point.residual <= floor

    def _is_within_rounding_of_largest(self, point: Point, scale: Tensor) -> Each:
        """Return whether all is within the rounding of the largest unknown, in a common unit.

        A solution may fall off by many orders, as far from a source. Krylov methods leave noise in
        such entries, and only their columns' like size tells them from unknowns in other units.
        """
        problem = self.problem
        size = point.x.abs()
        if not problem.linear and size.shape[-1] <= SMALL_PROBLEM:
            return False
        sizes = size.amax(-1, keepdim=True).expand_as(size)
        if not problem.linear:
            sizes = torch.where(problem.working(self.start.x) == 0, sizes, size)
        probes = [self._probe(point, sizes, seed) for seed in range(MAX_PROBES)]
        common_scale = torch.stack(probes).amax(0)

        same_units = each.number(NEAR * common_scale.amax(-1) <= scale.amax(-1))
        allowed = self._allowed(scale).maximum(ROUNDING**2 * problem.eps * common_scale)
        meets_tolerance = point.residual <= problem.working(self.tolerance)
        norm_is_small = meets_tolerance | self._is_at_rounding(point, common_scale)
        return same_units & norm_is_small & each.number((point.r.abs() <= allowed).all(-1))
