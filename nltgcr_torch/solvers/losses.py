"""The losses of a fit, whose cost is Σ f² ρ((residual / f)²) / 2. The names are SciPy's."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.utils.checks import require, require_positive

MIN_CURVATURE = 0.1  # relative to ρ′: an outlier's own curvature is zero or negative

Curve = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Shape:
    """Functions of z = (residual / f)²."""

    rho: Curve
    slope: Curve  # ρ′
    relative_curvature: Curve  # (ρ′ + 2zρ″) / ρ′


SHAPES = {
    "soft_l1": Shape(
        rho=lambda z: 2 * z / ((1 + z).sqrt() + 1),
        slope=lambda z: (1 + z).rsqrt(),
        relative_curvature=lambda z: 1 / (1 + z),
    ),
    "huber": Shape(
        rho=lambda z: torch.where(z <= 1, z, 2 * z.clamp_min(1).sqrt() - 1),
        slope=lambda z: z.clamp_min(1).rsqrt(),
        relative_curvature=lambda z: (z <= 1).to(z.dtype),
    ),
    "cauchy": Shape(
        rho=torch.log1p,
        slope=lambda z: 1 / (1 + z),
        relative_curvature=lambda z: (1 - z) / (1 + z),
    ),
    "arctan": Shape(
        rho=torch.atan,
        slope=lambda z: 1 / (1 + z * z),
        relative_curvature=lambda z: 4 / (1 + z * z) - 3,
    ),
}


class Loss:
    """The cost of each residual, and its derivatives. Without a `shape` it is residual² / 2."""

    def __init__(self, name: str, f_scale: float) -> None:
        require(name == "linear" or name in SHAPES, "loss", name, f"one of {('linear', *SHAPES)}")
        require_positive("f_scale", f_scale)
        self.shape = SHAPES.get(name)
        self.f_scale = f_scale

    def _z(self, residuals: Tensor) -> Tensor:
        return (residuals / self.f_scale).square()

    def terms(self, residuals: Tensor) -> Tensor:
        if self.shape is None:
            return residuals.square() / 2
        return self.shape.rho(self._z(residuals)) * (self.f_scale**2 / 2)

    def derivative(self, residuals: Tensor) -> Tensor:
        """Return ψ, the derivative of each term."""
        if self.shape is None:
            return residuals
        return residuals * self.shape.slope(self._z(residuals))

    def curvature(self, residuals: Tensor, floored: bool = True) -> Tensor:
        """Return ψ′. If `floored`, it is kept positive, so that a model has a minimum."""
        if self.shape is None:
            return torch.ones_like(residuals)
        z = self._z(residuals)
        relative = self.shape.relative_curvature(z)
        return self.shape.slope(z) * (relative.clamp_min(MIN_CURVATURE) if floored else relative)

    def weighted(self, J: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the plain least-squares problem that has this loss's gradient and curvature."""
        if self.shape is None:
            return J, residuals
        weights = self.curvature(residuals).sqrt()
        scaled = torch.where(weights > 0, self.derivative(residuals) / weights, 0)
        return J * weights.unsqueeze(-1), scaled
