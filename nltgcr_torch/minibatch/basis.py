"""Following the leading eigenvectors of GGᵀ by subspace iteration, without forming that matrix."""

import torch
from torch import Tensor

SHIFT = 1e-4  # holds directions of no variance still, where rounding would scramble them


def update_basis(basis: Tensor, sketch: Tensor, enabled: Tensor) -> None:
    """Replace each basis U by the orthonormalised rows of its sketch S, the EMA of UGGᵀ. In place.

    This is a Cholesky QR, which a GPU runs for a whole stack at once. It squares the condition
    number, so it runs in float64.

    Args:
        basis, sketch: Stacks of count × k × n.
        enabled: A flag on the device. Nothing changes unless it is set.
    """
    largest = sketch.abs().amax((1, 2), keepdim=True).clamp_min_(torch.finfo(sketch.dtype).tiny)
    rows = torch.add(sketch / largest, basis, alpha=SHIFT)
    if rows.is_mps:  # it has no float64
        rows = rows.cpu()
    rows = rows.double()
    triangle, errors = torch.linalg.cholesky_ex(rows @ rows.mT)
    orthonormal = torch.linalg.solve_triangular(triangle, rows, upper=False)
    new_basis = orthonormal.to(basis.dtype).to(basis.device)

    succeeded = enabled & (errors.to(basis.device) == 0).view(-1, 1, 1)
    # The sketch's rows belong to the rows of the basis, so they turn with them.
    sketch.copy_(torch.where(succeeded, new_basis @ basis.mT @ sketch, sketch))
    basis.copy_(torch.where(succeeded, new_basis, basis))
