"""The direction of the full-batch update: the minimiser of the window's quadratic model."""

from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.core.window import Window, inner
from nltgcr_torch.utils.tensors import dot


def conjugate_direction(
    window: Window,
    scratch: Tensor,
    load_gradient: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return the window's estimate of H⁻¹g, with M scaled so that it agrees with the newest pair.

    To save memory, it all happens in `scratch`. `load_gradient` writes g into a vector, and
    `precondition` multiplies one by M in place.
    """
    if not len(window):
        return precondition(load_gradient(scratch))
    directions = window.stored(window.p)
    newest = window.v[window.slot - 1]
    newest_curvature = dot(newest, precondition(scratch.copy_(newest)))
    g = load_gradient(scratch)

    # One table holds all inner products, so that sharded weights need one all-reduce.
    rows = [inner(directions, v) for v in window.stored(window.v)]
    table = torch.stack([*rows, inner(directions, g), newest_curvature.expand(len(directions))])
    if window.total:
        table = window.total(table)
    overlaps = table[:-2]
    coefficients = table[-2]
    scale = table[-1, 0]
    return window.conjugate_step(
        g, overlaps, coefficients, lambda remainder: precondition(remainder).div_(scale)
    )
