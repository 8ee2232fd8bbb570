"""Whitening one side of a batch of matrices, and turning the directions that it uses."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

SHIFT = 1e-4  # holds directions of no variance still, where rounding would scramble them


class Side(NamedTuple):
    """The state of the rows of n matrices, each with `a` of them."""

    basis: Tensor  # U, n × k × a: orthonormal rows that follow the leading eigenvectors of GGᵀ
    moment: Tensor  # n × (k + a) × 1: mean squared norms of the rows of c, and then of the rest's
    sketch: Tensor | None  # S, like U: the running mean of UGGᵀ; None if this step leaves it out


def whiten(G: Tensor, side: Side, share: Tensor | None, floor: float) -> None:
    """Divide each leading direction of G, and each row of the rest, by its running norm. In place.

    Args:
        share: of G in the running means. With None they stay, and this is a symmetric linear map.
    """
    U, moment, sketch = side
    Ut, (k, a) = U.mT, U.shape[1:]
    c = torch.bmm(U, G)
    if sketch is not None and share is not None:
        sketch.lerp_(torch.bmm(c, G.mT), share)
    rest = G.baddbmm_(Ut, c, alpha=-1) if k < a else None
    if share is not None:
        norms = row_norms(c) if rest is None else torch.cat([row_norms(c), row_norms(rest)], 1)
        moment.lerp_(norms.mul_(norms), share)
    scale = torch.add(moment, moment.sum(1, keepdim=True), alpha=floor / a)
    scale.clamp_min_(torch.finfo(G.dtype).tiny).rsqrt_()
    if rest is None:
        G.baddbmm_(Ut, c.mul_(scale), beta=0)
        return
    of_c, of_rest = scale.split_with_sizes((k, a), 1)
    c, rest = c.mul_(of_c), rest.mul_(of_rest)
    rest.baddbmm_(Ut, c.baddbmm_(U, rest, alpha=-1))


def row_norms(rows: Tensor) -> Tensor:
    return vector_norm(rows, dim=2, keepdim=True)


def turn(side: Side, wanted: Tensor) -> None:
    """One step of subspace iteration, U ← qr(S), if this flag on the device is set. In place.

    It is a Cholesky QR, which a GPU batches. That squares the condition, so it runs in float64.
    """
    U, _, S = side
    assert S is not None
    scale = S.abs().amax((1, 2), keepdim=True).clamp_min_(torch.finfo(S.dtype).tiny)
    rows = torch.add(S / scale, U, alpha=SHIFT)
    rows = (rows.cpu() if rows.is_mps else rows).double()  # MPS has no float64
    factor, failed = torch.linalg.cholesky_ex(rows @ rows.mT)
    new = torch.linalg.solve_triangular(factor, rows, upper=False).to(U.dtype).to(U.device)
    wanted = wanted & (failed.to(U.device) == 0).view(-1, 1, 1)
    torch.where(wanted, new @ U.mT @ S, S, out=S)
    torch.where(wanted, new, U, out=U)


def random_basis(rank: int, size: int) -> Tensor:
    """Orthonormal rows, the same on every device and rank. The user's generators are left alone."""
    generator = torch.Generator().manual_seed(size)
    draws = torch.randn(size, rank, generator=generator, dtype=torch.double, device="cpu")
    return torch.linalg.qr(draws).Q.T.contiguous()
