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
from typing import Any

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
class Lengths:
    """What the caller knows of the step's length."""

    u_squared: Tensor  # uᵀu
    step_scale: Tensor  # s, the step size over its resting value
    step_length: Tensor  # the norm of a step of the present size in every entry


@dataclass
class Iteration:
    """The outcome of an iteration."""

    shortening: Tensor  # the factor that the direction d still needs
    curvature: Tensor  # uᵀJu / uᵀu
    restarted: Tensor


def iterate(
    window: list[Pair],
    g: Vector,
    u: Vector,
    v: Vector,
    lengths: Lengths,
    finite: Tensor,
    settings: Settings,
) -> Iteration:
    """Correct u by the stored pairs, which turns it into d, and store this batch's pair.

    Args:
        window: The oldest pair first.
        g: It is overwritten. Its memory holds the new p, and then the new product q = Jp.
        finite: Unless this flag is set, the window stays as it is.
    """
    dots = g.layout.dots
    directions, products = [pair.p for pair in window], [pair.v for pair in window]
    uu, s = lengths.u_squared, lengths.step_scale
    uv, ug, *along_g = dots((u, v), (u, g), *((p_i, g) for p_i in directions))

    # Lines 12 to 16: orthogonalise. Departure: β = vᵢ·p in place of vᵢ·v. That is the Galerkin
    # condition, under which a step lowers the loss, and not the gradient's norm. As J is symmetric,
    # it needs only the stored product, so d is linear in this batch's gradient, and unbiased.
    p = u
    betas: list[Tensor] = []
    for stored in window:
        betas += dots((stored.v, p))
        p = p.minus([stored.p], betas[-1:], out=g)
    pp, pv, *along_p = dots((p, p), (p, v), *((v_i, p) for v_i in products))
    pq = pv - sum(beta * inner for beta, inner in zip(betas, along_p, strict=True))
    pg = ug - sum(beta * inner for beta, inner in zip(betas, along_g, strict=True))

    # Departure: if the pairs change the curvature or the length by much, they do not fit this
    # batch, and the window restarts. That decides only what is stored, or d would be biased.
    misfit = settings.window_misfit
    fits = (pq > uv / misfit) & (pq < uv * misfit) & (pp < uu * misfit**2)
    p.lerp_(u, (~fits).to(uv.dtype))
    pq = torch.where(fits, pq, uv)
    pg = torch.where(fits, pg, ug).abs_()

    # Departure: d takes an implicit step along each pᵢ. The whole projection would stall wherever
    # successive directions are parallel. The pairs come from other batches, so d is bounded.
    damped = [beta * s / (s + stored.a) for beta, stored in zip(betas, window, strict=True)]
    d = u.minus(directions, damped, out=u)
    (dd,) = dots((d, d))
    longest = settings.max_correction * torch.maximum(uu.sqrt(), lengths.step_length)
    shortening = (longest / dd.sqrt()).nan_to_num_(1.0).clamp_max_(1)

    # Line 17: store p / ‖v‖ and v / ‖v‖. Departures: the norm is √(p·v), to go with that β, and
    # only a pair that curves upwards is stored.
    stores = finite & (pq > pg / MAX_EXTRAPOLATION + torch.finfo(pq.dtype).tiny)
    keeps = fits | ~finite
    stays, moves = (keeps & ~stores).to(pq.dtype), (keeps & stores).to(pq.dtype)
    inverse_norm = torch.where(stores, pq.rsqrt(), 0)
    _push(directions, p, inverse_norm, stays, moves)
    q = v.minus(products, [beta * fits for beta in betas], out=g)
    _push(products, q, inverse_norm, stays, moves)
    minimum = torch.where(stores, pg / pq, 0)
    _push([pair.a for pair in window], minimum, s, stays, moves)
    return Iteration(shortening, (uv / uu).nan_to_num_(0.0), ~fits)


def _push(stored: list[Any], new: Any, factor: Tensor, stays: Tensor, moves: Tensor) -> None:
    """Add factor · new as the newest. The others stay, move up, or else are zeroed.

    The host cannot know these flags, so it cannot turn a ring.
    """
    for older, newer in itertools.pairwise([*stored, new]):
        older.mul_(stays).addcmul_(newer, factor if newer is new else moves)
