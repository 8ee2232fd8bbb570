"""The window of the minibatch update, beside the lines of the paper's Algorithm 2.

F is the gradient on this step's batch, and J its Hessian. An iteration runs lines 8 to 17 and then
lines 6 and 7, so that it needs only one batch. `minibatch.py` has the lines outside the window:

    line 8        g = F(x)
    line 9        u = γ M g                  Departure: it is preconditioned, and as long as a step.
    line 11       v = J u                    Departure: the difference goes a tenth of u uphill.
    lines 6, 7    x ← x − (d + w)            Departures: the hypergradient sets the length γ; the
                                             sharpness term w = γ M v / 10 is added; and the weights
                                             are averaged.

Nothing here reads from the device: each choice is a mask. docs/window.md has the reasons at length.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.core.settings import Settings

MAX_EXTRAPOLATION = 1e6  # a minimum that lies more steps away than this counts as no curvature


@dataclass
class Pair:
    """A stored direction p and its product v = Jp, with p·v = 1. An empty one is all zeros."""

    p: Vector
    v: Vector
    a: Tensor  # the step size that led to its batch's minimum along p, over the resting one


@dataclass
class Iteration:
    """The outcome of an iteration."""

    direction: Vector  # d
    curvature: Tensor  # uᵀJu / uᵀu
    restarted: Tensor


def iterate(
    window: list[Pair],
    g: Vector,
    u: Vector,
    v: Vector,
    step_scale: Tensor,
    step_length: Tensor,
    finite: Tensor,
    settings: Settings,
) -> Iteration:
    """Correct the direction u by the stored pairs, and store this batch's pair.

    Args:
        window: The oldest pair first.
        step_scale: s, the step size over its resting value.
        step_length: The norm of a step of the present size in every entry.
        finite: Unless this flag is set, the window stays as it is.
    """
    dots = g.layout.dots
    p, q, d = u.clone(), v.clone(), u.clone()

    # Lines 12 to 16: orthogonalise. Departure: β = vᵢ·p in place of vᵢ·v. That is the Galerkin
    # condition, under which a step lowers the loss, and not the gradient's norm. As J is symmetric,
    # it needs only the stored product, so d is linear in this batch's gradient, and unbiased.
    for stored in window:
        (beta,) = dots((stored.v, p))
        p.addcmul_(stored.p, beta, value=-1)
        q.addcmul_(stored.v, beta, value=-1)
        # Departure: d takes an implicit step along pᵢ. The whole projection would stall wherever
        # successive directions are parallel.
        d.addcmul_(stored.p, beta * step_scale / (step_scale + stored.a), value=-1)

    uu, uv, ug, pp, pq, pg, dd = dots((u, u), (u, v), (u, g), (p, p), (p, q), (p, g), (d, d))

    # Departure: the stored pairs come from other batches, so the correction is bounded.
    longest = settings.max_correction * torch.maximum(uu.sqrt(), step_length)
    d.mul_((longest / dd.sqrt()).nan_to_num_(1.0).clamp_max_(1))

    # Departure: if they change the curvature or the length by much, they do not fit this batch, and
    # the window restarts. That decides only what is stored; a choice about d would be biased.
    misfit = settings.window_misfit
    fits = (pq > uv / misfit) & (pq < uv * misfit) & (pp < uu * misfit**2)
    restart = (~fits).to(uv.dtype)
    p.lerp_(u, restart)
    q.lerp_(v, restart)
    pq = torch.where(fits, pq, uv)
    pg = torch.where(fits, pg, ug).abs_()

    # Line 17: store p / ‖v‖ and v / ‖v‖. Departures: the norm is √(p·v), to go with that β, and
    # only a pair that curves upwards is stored.
    stores = finite & (pq > pg / MAX_EXTRAPOLATION + torch.finfo(pq.dtype).tiny)
    pq = torch.where(stores, pq, 1)
    _push(window, Pair(p, q, pg / pq * step_scale), pq.rsqrt(), stores, keeps=fits | ~finite)
    return Iteration(d, (uv / uu).nan_to_num_(0.0), ~fits)


def _push(window: list[Pair], new: Pair, factor: Tensor, stores: Tensor, keeps: Tensor) -> None:
    """Empty the window unless it `keeps` its pairs. If it `stores`, replace the oldest.

    The host cannot know these flags, so it cannot turn a ring. The pairs move up instead.
    """
    stays = (keeps & ~stores).to(factor.dtype)
    moves = (keeps & stores).to(factor.dtype)
    for older, newer in itertools.pairwise([*window, new]):
        weight = stores.to(factor.dtype) if newer is new else moves
        scale = weight * factor if newer is new else weight
        older.p.mul_(stays).addcmul_(newer.p, scale)
        older.v.mul_(stays).addcmul_(newer.v, scale)
        older.a.mul_(stays).addcmul_(newer.a, weight)
