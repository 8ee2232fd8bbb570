"""When a problem counts as solved, and when a method has stalled. docs/solvers.md has the test."""

import math

import torch
from torch import Tensor

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.problem import Point, Roots
from nltgcr_torch.solvers.settings import Settings

LARGEST_REFERENCE = 100  # for each entry of F(x0): a worse start must not loosen the test
NEAR = 0.01  # of x, or of an equation's largest value: what may be left where a norm says nothing
ROUNDING = 8  # units in the last place of x, within which no iterate can be told from another
NUDGE = 256  # such units by which a probe moves x: few enough to stay local, more than F's noise
PROBES = 8  # at most. In any one, the terms of some equation may cancel
SMALL = 32  # unknowns for which a whole Jacobian costs less than Krylov iterations would


class Stall:
    """The one rule for stagnation: `patience` iterations without a new low by this `factor`."""

    def __init__(self, like: Tensor, patience: float, factor: float) -> None:
        self.patience, self.factor, self.idle = patience, factor, each.full(like, 0)
        self.low, self.lowest_f = each.full(like, math.inf), each.full(like, math.inf)

    def after(self, residual: Each, f: Each = None) -> Each:
        """Any fall of a function that is being minimised counts too."""
        fell = residual < self.factor * self.low
        self.low = each.where(fell, residual, self.low)
        if f is not None:
            fell, self.lowest_f = fell | (f < self.lowest_f), each.least(f, self.lowest_f)
        self.idle = (self.idle + 1) * each.no(fell)
        return self.idle >= self.patience


class Goal:
    """A caller's `rtol` means ‖F‖ ≤ max(rtol · reference, atol), and nothing else.

    Without one, that norm only says when to look: `examine` then judges each equation by itself.
    Its numbers are those of the whole batch.
    """

    def __init__(self, problem: Roots, settings: Settings, start: Point, reference: Each) -> None:
        self.problem, self.start, self.first = problem, start, reference
        self.default, self.atol = settings.rtol is None, settings.atol
        self.rtol = settings.relative(start.x.dtype)
        self.each_rtol = self.rtol**0.75  # looser: an error of the usual kind must not trip it
        self.cap = math.inf
        if self.default and not problem.linear:
            self.cap = LARGEST_REFERENCE * start.x.shape[-1] ** 0.5
        self.tolerance = each.most(self.rtol * each.least(reference, self.cap), self.atol)
        self.bar = each.full(start.x, math.inf)  # no look above it: a look there has failed
        self.seen, self.peak = start.x.abs(), start.r.abs()

    def target(self) -> Each:
        """The residual that the working problems should aim for."""
        return self.problem.own(each.least(self.tolerance, self.bar))

    def note(self, point: Point) -> None:
        """Learn the sizes of the unknowns and equations, and whether the start was a warm one.

        A start that was near the solution counts as the end of a longer way, along which the
        residual would have been larger in proportion.
        """
        problem = self.problem
        if not self.default or problem.linear:
            return
        for name, new in (("seen", point.x), ("peak", point.r)):
            old = getattr(self, name)
            setattr(self, name, problem.padded(torch.fmax(problem.own(old), new.abs()), old))
        x0, first = problem.own(self.start.x), problem.own(self.first)
        warmth = each.most(each.ratio(each.norm(x0) / 10, each.norm(point.x - x0)), 1.0)
        tolerance = each.least(self.rtol * each.least(first * warmth, self.cap), NEAR * first)
        tolerance = each.most(tolerance, self.atol)
        single = not isinstance(tolerance, Tensor)
        self.tolerance = tolerance if single else problem.padded(tolerance, self.tolerance)

    def worth_a_look(self, point: Point, slope: Each, last: Each) -> Each:
        """`slope` is ‖ΔF‖ / ‖Δx‖ over the last step, and `last` the residual before it."""
        problem, residual = self.problem, point.residual
        near = residual <= problem.own(self.tolerance)
        if not self.default:
            return near
        slow = residual > last / 2
        if slope is not None and each.anyone(near | slow):
            size = each.norm(point.x)
            near = near & each.no(residual > NEAR * slope * (1 + size))
            if problem.minimizing:  # a steep slope may hide a flat one until it has gone
                near = near & slow & (slope > 0)
            near = near | slow & (residual <= ROUNDING * problem.eps * slope * size)
        return near & (residual <= problem.own(self.bar)) | (residual <= self.atol)

    def examine(self, point: Point, stalled: Each) -> Each:
        """Whether each working problem is solved. `stalled`: its method can get no further.

        An equation's scale is Σⱼ |∂Fᵢ/∂xⱼ| |xⱼ|, which no rescaling of equations or unknowns
        changes the meaning of. Moving each unknown by a random share of itself shows it.
        """
        problem = self.problem
        if not self.default:
            return point.residual <= problem.own(self.tolerance)
        solved = point.residual <= self.atol
        if each.everyone(solved):
            return solved
        self.note(point)
        size, tolerance = point.x.abs(), problem.own(self.tolerance)
        # An unknown whose solution is zero is judged by the size that it had on the way.
        units = size if problem.linear else size.maximum(problem.own(self.seen).clamp_max(1))
        scale = local = problem.own(self.first_terms())
        for probe in range(PROBES):
            small = point.residual <= tolerance
            if probe % 2 == 0 or each.everyone(small | solved):
                scale = scale.maximum(self.terms(point, units, probe))
            else:
                local = local.maximum(self.terms(point, size, probe))
                scale = scale.maximum(local)
            small = small | self.at_floor(point, local) & (stalled | (not problem.linear))
            excess = each.number((point.r.abs() / self.allowed(scale)).nan_to_num_(0.0).amax(-1))
            solved = solved | small & (excess <= 1)
            hopeless = (probe > 1) & each.no(excess < 1 / NEAR)
            if each.everyone(solved | hopeless):
                break
        if each.anyone(unsolved := stalled & each.no(solved)):
            solved = solved | unsolved & self.lost_beside_the_rest(point, scale)
        bar = each.where(solved, math.inf, point.residual / 10)
        self.bar = problem.padded(bar, self.bar) if isinstance(bar, Tensor) else bar
        return solved

    def first_terms(self) -> Tensor:
        """The part of each equation's scale that no probe shows: that of a linear system's b."""
        b = getattr(self.problem, "b", None)
        return torch.zeros_like(self.peak) if b is None else b.abs()

    def terms(self, point: Point, units: Tensor, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        with transforms.outside():  # vmap refuses random numbers
            draws = torch.rand(units.shape[-1], generator=generator, device="cpu") * 2 - 1
        nudge = NUDGE * self.problem.eps
        shift = units * (draws + draws.sign() / 2).to(units).mul_(nudge)
        change = self.problem.change(point, shift.to(point.x.dtype))
        return change.abs().nan_to_num_(0.0, 0.0).div_(nudge)

    def allowed(self, scale: Tensor) -> Tensor:
        allowed = self.each_rtol * scale
        if self.problem.linear:
            return allowed
        noise = max(ROUNDING**2 * self.problem.eps, NEAR * self.rtol)  # a warm start has no peak
        return allowed.minimum(torch.add(NEAR * self.problem.own(self.peak), scale, alpha=noise))

    def at_floor(self, point: Point, scale: Tensor) -> Each:
        """Whether rounding x alone changes F by as much as is left of it.

        The x of a singular linear system can grow until that holds of any residual.
        """
        floor = ROUNDING * self.problem.eps * each.norm(scale)
        if self.problem.linear:
            floor = each.least(floor, NEAR**0.5 * self.problem.own(self.first))
        return point.residual <= floor

    def lost_beside_the_rest(self, point: Point, scale: Tensor) -> Each:
        """Whether all is within the rounding of the largest unknown, where that is their unit.

        A solution may fall off by many orders, as far from a source. Krylov methods leave noise in
        such entries, and only their columns' like size tells them from unknowns in other units.
        """
        problem, size = self.problem, point.x.abs()
        if not problem.linear and size.shape[-1] <= SMALL:
            return False
        top = size.amax(-1, keepdim=True).expand_as(size)
        units = top if problem.linear else torch.where(problem.own(self.start.x) == 0, top, size)
        wide = torch.stack([self.terms(point, units, seed) for seed in range(PROBES)]).amax(0)
        alike = each.number(NEAR * wide.amax(-1) <= scale.amax(-1))
        allowed = self.allowed(scale).maximum(ROUNDING**2 * problem.eps * wide)
        small = (point.residual <= problem.own(self.tolerance)) | self.at_floor(point, wide)
        return alike & small & each.number((point.r.abs() <= allowed).all(-1))
