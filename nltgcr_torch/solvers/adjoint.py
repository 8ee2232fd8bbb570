"""Solving with the Jacobian at a solution, or with its adjoint, in any units.

One norm of the residual would hide the small equations behind the large ones. A small Jacobian is
therefore formed, equilibrated (Ruiz, 2001) and inverted. A large one is solved by TGCR, and the
answer is checked equation by equation; if that fails, it is equilibrated too.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import matrix_norm, vector_norm

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.methods.tgcr import solve_linear
from nltgcr_torch.solvers.options import DEFAULT_RTOL, Options
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.solvers.unknowns import Unknowns

EQUILIBRATION_SWEEPS = 30
RANK_ROUNDING = 30  # rounding errors: a smaller singular value would give an answer of few digits
CONSISTENT = 1000  # rounding errors of the right-hand side that a singular system may leave
SLACK = 30  # times the tolerance: what each equation may leave of its own scale
SCALE_PROBES = 3  # products from which the scale of each equation is estimated
PROBE_SWEEPS = 3  # of the equilibration by such estimates


@dataclass
class Solution:
    x: Tensor
    is_accurate: Each


class DenseInverse:
    """The inverse of each problem's matrix, or its pseudoinverse if it is singular."""

    def __init__(self, matrix: Tensor) -> None:
        self.eps = torch.finfo(matrix.dtype).eps
        self.is_finite = each.number(matrix.isfinite().all(-1).all(-1))
        matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
        if not matrix.is_mps:
            matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float64))
        self.row_scales, self.column_scales = _equilibrate(matrix.abs())
        self.matrix = matrix * self.row_scales.unsqueeze(-1) * self.column_scales.unsqueeze(-2)

        self.inverse = torch.linalg.inv_ex(self.matrix).inverse
        tolerance = RANK_ROUNDING * self.eps
        singular = ~(matrix_norm(self.inverse) * tolerance < 1)
        if singular.any():
            self.inverse[singular] = torch.linalg.pinv(self.matrix[singular], atol=tolerance)
        self.is_singular = each.number(singular)

    def solve(self, b: Tensor, adjoint: bool) -> Solution:
        """Solve with the matrix, or with its adjoint. A singular one must be consistent with b."""
        matrix = self.matrix.mH if adjoint else self.matrix
        inverse = self.inverse.mH if adjoint else self.inverse
        b_scales = self.column_scales if adjoint else self.row_scales
        x_scales = self.row_scales if adjoint else self.column_scales

        scaled_b = b.to(matrix.dtype) * b_scales
        x = each.matvec(inverse, scaled_b)
        missed = each.norm(scaled_b - each.matvec(matrix, x))
        consistent = missed <= CONSISTENT * self.eps * each.norm(scaled_b)
        is_accurate = self.is_finite & (consistent | each.not_(self.is_singular))
        return Solution((x * x_scales).to(b.dtype), is_accurate)


def _equilibrate(magnitudes: Tensor) -> tuple[Tensor, Tensor]:
    """Return factors for the rows and the columns, after which each sums to about 1."""
    rows = torch.ones_like(magnitudes[..., 0])
    columns = torch.ones_like(rows)
    for _ in range(EQUILIBRATION_SWEEPS):
        rows = _reciprocal(each.matvec(magnitudes, columns))
        columns = _reciprocal(each.matvec(magnitudes.mT, rows))
    return rows, columns


def _reciprocal(scales: Tensor) -> Tensor:
    return torch.where(scales > torch.finfo(scales.dtype).tiny, 1 / scales, 1)


def matrix_of(operator: Operator, like: Tensor) -> Tensor:
    """Return each problem's matrix of a linear map, at one product for each column."""
    units = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
    return torch.stack([operator(unit.expand_as(like)) for unit in units], dim=-1)


class IterativeInverse:
    """Solves with an operator A that is too large to form, with the forward problem's options."""

    def __init__(
        self, A: Operator, unknowns: Unknowns, options: Options, preconditioner: Operator | None
    ) -> None:
        self.A = A
        self.unknowns = unknowns
        self.options = replace(options, atol=0.0, max_iter=None, callback=None)
        self.preconditioner = preconditioner

    def solve(self, b: Tensor) -> Solution:
        """Solve in the given units, which is enough if the equations are of like size."""
        options = self._options_for(b)
        best = solve_linear(self.A, self.unknowns, b, options, self.preconditioner).best
        scale = b.abs() + self._typical_product(self.A, best.x)
        excess = (best.r.abs() - self._allowed(b) * scale).amax(-1)
        return Solution(best.x, each.number(excess <= 0))

    def solve_equilibrated(self, b: Tensor, adjoint: Operator | None) -> Solution:
        """Solve with rows and columns of like norm. Without Aᴴ, only the rows are scaled."""
        columns = torch.ones_like(b.real)
        rows = _reciprocal(self._typical_product(self.A, columns.to(b.dtype)))
        if adjoint is not None:
            for _ in range(PROBE_SWEEPS):
                columns = _reciprocal(self._typical_product(adjoint, rows.to(b.dtype)))
                rows = _reciprocal(self._typical_product(self.A, columns.to(b.dtype)))

        # A may need a wider window than the forward problem did.
        options = replace(self._options_for(b), max_m=None)
        scaled_b = rows * b
        solve = solve_linear(lambda v: rows * self.A(columns * v), self.unknowns, scaled_b, options)
        is_accurate = solve.best.residual <= self._allowed(b) * each.norm(scaled_b)
        return Solution(columns * solve.best.x, is_accurate)

    def _options_for(self, b: Tensor) -> Options:
        return replace(self.options, rtol=self.options.rtol or DEFAULT_RTOL[b.dtype.to_real()])

    def _allowed(self, b: Tensor) -> float:
        return SLACK * max(DEFAULT_RTOL[b.dtype.to_real()], self.options.rtol or 0)

    def _typical_product(self, operator: Operator, sizes: Tensor) -> Tensor:
        """Return the RMS of each entry of operator(sizes ∘ ξ), over a few random ξ."""
        products = []
        for seed in range(SCALE_PROBES):
            draws = transforms.seeded_draws(torch.rand, sizes.shape[-1], seed) * 2 - 1
            products.append(operator(sizes * (draws + draws.sign() / 2).to(sizes)))
        return vector_norm(torch.stack(products), dim=0) / SCALE_PROBES**0.5
