"""The linear algebra of a fit, in float64 where the device has it. JᵀJ is never formed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.losses import Loss

SAFE_PIVOT = 1e-4  # of R with unit columns; with a smaller one, an SVD decides on the rank


class Model(NamedTuple):
    """A linear model of the residuals. Along a step d, the cost falls by (‖z‖² − ‖z − Rd‖²) / 2."""

    R: Tensor
    z: Tensor


def wide(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_mps else tensor.double()


def column_norms(matrix: Tensor) -> Tensor:
    """On a batch of small matrices, this is several times quicker than `vector_norm`."""
    return matrix.square().sum(-2).sqrt_()


def factor(J: Tensor, residuals: Tensor) -> tuple[Model, Each]:
    """Return the model with J = QR and z = −Qᵀ residuals, and the scale of the residuals.

    This is modified Gram-Schmidt on [J, residuals], which is as stable for least squares as
    Householder's QR (Björck, 1967), and far quicker on a batch of small matrices.

    The scale is the residuals' norm with each weighted by its leverage. So one that no unknown can
    move does not count, however large it is.
    """
    count, size = J.shape[-2:]
    columns = torch.cat([J.mT, -residuals.unsqueeze(-2)], dim=-2)
    leverage = torch.zeros_like(residuals)
    rows = []
    for index in range(size):
        column = columns[..., 0, :]
        length = vecdot(column, column).sqrt_().unsqueeze(-1)
        unit = column * torch.where(length > 0, 1 / length, 0)
        later = columns[..., 1:, :]
        overlaps = vecdot(later, unit.unsqueeze(-2))
        columns = torch.addcmul(later, overlaps.unsqueeze(-1), unit.unsqueeze(-2), value=-1)
        leverage = torch.addcmul(leverage, unit, unit)
        rows.append(torch.nn.functional.pad(torch.cat([length, overlaps], dim=-1), (index, 0)))
    augmented = torch.stack(rows, dim=-2)
    scale = each.norm(residuals * leverage.sqrt_()) * math.sqrt(count / size)
    return Model(augmented[..., :size], augmented[..., size]), scale


def restrict(model: Model, free: Tensor, tolerance: float) -> tuple[Model, Tensor]:
    """Return the model among the free unknowns, and its minimiser: the Gauss-Newton step.

    Directions whose singular value is under `tolerance`, once the columns have unit norm, are only
    rounding. Their rows of the model are zeroed, and the step has no part along them.
    """
    unit_R, scales = _with_unit_columns(model.R, free)
    step = torch.linalg.solve_triangular(unit_R, model.z.unsqueeze(-1), upper=True).squeeze(-1)
    doubtful = _is_doubtful(unit_R, tolerance)
    if not doubtful.any():
        return model, step * scales

    U, sigma, Vh = torch.linalg.svd(unit_R[doubtful].nan_to_num(0.0, 0.0, 0.0))
    kept = sigma > tolerance
    kept_z = torch.where(kept, each.matvec(U.mT, model.z[doubtful]), 0)
    step[doubtful] = each.matvec(Vh.mT, torch.where(kept, kept_z / sigma, 0))
    norms = torch.where(scales > 0, 1 / scales, 0)[doubtful]
    R = model.R.clone()
    z = model.z.clone()
    R[doubtful] = torch.where(kept, sigma, 0).unsqueeze(-1) * Vh * norms.unsqueeze(-2)
    z[doubtful] = kept_z
    return Model(R, z), step * scales


def covariance(J: Tensor, residuals: Tensor, free: Tensor, loss: Loss, tolerance: float) -> Tensor:
    """Return the covariance σ² (JᵀJ)⁻¹ of the unknowns at a solution.

    The rows and columns of an unknown that the fit does not determine are infinite, and those of
    one that is not `free` are zero.
    """
    model, _ = factor(J, residuals)
    unit_R, scales = _with_unit_columns(model.R, free)
    identity = torch.eye(J.shape[-1], dtype=J.dtype, device=J.device)
    inverse = torch.linalg.solve_triangular(unit_R, identity.expand_as(unit_R), upper=True)
    rank = torch.full_like(residuals[..., 0], J.shape[-1])
    undetermined = torch.zeros_like(free)

    doubtful = _is_doubtful(unit_R, tolerance)
    if doubtful.any():
        _, sigma, Vh = torch.linalg.svd(unit_R[doubtful].nan_to_num(0.0, 0.0, 0.0))
        kept = sigma > tolerance
        inverse[doubtful] = Vh.mT * torch.where(kept, 1 / sigma, 0).unsqueeze(-2)
        rank[doubtful] = kept.sum(-1).to(rank.dtype)
        null_space = torch.where(kept.unsqueeze(-1), 0, Vh)
        undetermined[doubtful] = column_norms(null_space) > math.sqrt(tolerance)

    root = inverse * scales.unsqueeze(-1)
    result = root @ root.mT * _variance(residuals, rank, loss)[..., None, None]
    unknown = undetermined.unsqueeze(-1) | undetermined.unsqueeze(-2) | result.isnan()
    result = torch.where(unknown, math.inf, result)
    return torch.where(free.unsqueeze(-1) & free.unsqueeze(-2), result, 0)


def _variance(residuals: Tensor, rank: Tensor, loss: Loss) -> Tensor:
    """Return σ² = K² mean(ψ²) / mean(ψ′)², which is Huber's (1981, section 7.6).

    For plain least squares ψ′ is 1, and this is the residuals' usual variance.
    """
    count = residuals.shape[-1]
    variance = loss.derivative(residuals).square().sum(-1) / (count - rank)
    is_defined = count > rank
    if loss.shape is not None:
        curvatures = loss.curvature(residuals, floored=False)
        # The fit has made about one residual small for each unknown, so those are left out.
        mean = (curvatures.sum(-1) - rank) / (count - rank)
        correction = 1 + rank / count * curvatures.var(-1, correction=0) / mean.square()
        variance = variance * (correction / mean).square()
        is_defined = is_defined & (mean > 0)
    return torch.where(is_defined, variance, math.nan)


def _with_unit_columns(R: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Return R with free columns of unit norm and the others zero, and the factors that do so."""
    norms = column_norms(R)
    scales = torch.where(free & (norms > 0), 1 / norms, 0)
    return R * scales.unsqueeze(-2), scales


def _is_doubtful(unit_R: Tensor, tolerance: float) -> Tensor:
    smallest_pivot = unit_R.diagonal(dim1=-2, dim2=-1).amin(-1)
    return ~(smallest_pivot > max(SAFE_PIVOT, 100 * tolerance))
