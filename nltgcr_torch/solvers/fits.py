"""A least-squares problem: the minimum of Σ ρ(residual²) / 2, with its Jacobian."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.checks import require, require_positive
from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.methods.differences import jacobian
from nltgcr_torch.solvers.problem import Function, Minima, Point, Product
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

# ρ(z), ρ′(z), and the curvature ρ′ + 2zρ″ as a share of ρ′. The names are SciPy's.
LOSSES: dict[str, tuple[Callable[[Tensor], Tensor], ...]] = {
    "soft_l1": (
        lambda z: 2 * z / ((1 + z).sqrt() + 1),
        lambda z: (1 + z).rsqrt(),
        lambda z: 1 / (1 + z),
    ),
    "huber": (
        lambda z: torch.where(z <= 1, z, 2 * z.clamp_min(1).sqrt() - 1),
        lambda z: z.clamp_min(1).rsqrt(),
        lambda z: (z <= 1).to(z.dtype),
    ),
    "cauchy": (torch.log1p, lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z)),
    "arctan": (torch.atan, lambda z: 1 / (1 + z * z), lambda z: (1 - 3 * z * z) / (1 + z * z)),
}
LEAST_CURVATURE = 0.1  # of that share: an outlier's own is zero or negative


def wide(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_mps else tensor.double()


class Fits(Minima):
    """`called` gives the residuals; `call` and `evaluate` give the gradient, as for any minimum.

    Attributes:
        exact: whether the Jacobian comes from derivatives, and not from differences.
        precise: whether the solution will be differentiated, and so must be smooth to rounding.
        gram: JᵀWJ of each problem, where it was last linearised.
    """

    name = "residuals"

    def __init__(
        self, f: Function, unknowns: Unknowns, x0: Tree, jvp: Product | None, bounds: Any, loss: Any
    ) -> None:
        super().__init__(f, unknowns, x0, jvp or "finite-difference", bounds)
        name, self.width = loss
        require(name == "linear" or name in LOSSES, "loss", name, f"one of {('linear', *LOSSES)}")
        require_positive("f_scale", self.width)
        self.loss, self.automatic, self.exact = LOSSES.get(name), jvp is None, False
        self.outputs: Unknowns | None = None
        self.gram, self.precise = self.start, False

    def flat(self, values: Tree, name: str) -> Tensor:
        if self.outputs is None:
            self.outputs = outputs = Unknowns(name, values, self.unknowns.batched, real=True)
            found = outputs.count, outputs.leaves[0].dtype.to_real(), outputs.device
            if found != (self.unknowns.count, self.start.dtype, self.start.device):
                raise ValueError(
                    f"{name} is {found[1]} on {found[2]}, for {found[0]} problems. Give it the "
                    f"dtype and device of x0, and with batched=True its first dimension."
                )
        return self.outputs.flat(values, name)

    def residuals(self, x: Tensor) -> Tensor:
        return self.flat(self.function(self.unknowns.shaped(x.clone())), "residuals(x)")

    def called(self, x: Tensor) -> Tensor:
        self.evaluations += 1
        value = self.residuals(x if self.rows is None else self.padded(x, self.whole))
        if self.evaluations == 1:
            self.tracked = self.tracked or transforms.plain(value, "residuals(x)").requires_grad
        return value.detach().clone() if self.rows is None else value.detach()[self.rows]

    def costs(self, residuals: Tensor) -> Tensor:
        if self.loss is None:
            return residuals.square().sum(-1) / 2
        return self.loss[0]((residuals / self.width).square()).sum(-1) * (self.width**2 / 2)

    def cost(self, residuals: Tensor) -> Each:
        return each.least(each.number(self.costs(residuals)), math.inf)

    def objective(self, x: Tensor) -> Tensor:
        costs = self.costs(self.residuals(x))
        require(costs.requires_grad, "residuals", self.function, NEEDS_AUTOGRAD)
        return costs

    def weights(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Of each residual in the gradient, and in the curvature."""
        assert self.loss is not None
        z = (residuals / self.width).square()
        return (slope := self.loss[1](z)), slope * self.loss[2](z).clamp_min(LEAST_CURVATURE)

    def products(self, x: Tensor) -> tuple[Tensor, Operator, Operator] | None:
        """The whole batch's residuals, v ↦ Jv and u ↦ Jᵀu; None if autograd cannot give them."""
        self.evaluations += 1
        value, transposed = transforms.pullback(self.residuals, self.padded(x, self.whole))
        forward = transposed and transforms.pushforward(transposed, value)
        return (value.detach(), forward, transposed) if transposed and forward else None

    def jacobian(self, x: Tensor, residuals: Tensor, wanted: Each) -> Tensor:
        if self.exact and self.automatic:
            try:
                if products := self.products(x):
                    self.evaluations += x.shape[-1]
                    units = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
                    with torch.no_grad():
                        columns = [products[1](unit.expand_as(self.whole)) for unit in units]
                    J = self.own(torch.stack(columns, -2).detach()).mT
                    # A kink or a root at zero gives autograd a NaN, and a cut graph a zero.
                    if J.isfinite().all() and J.any(-2).all():
                        return J
                else:
                    self.exact = False
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:  # NumPy inside, or no second derivative: differences will do
                self.exact = False
        return jacobian(self, x, residuals, lambda _, called: called, wanted)

    def linearised(
        self, x: Tensor, residuals: Tensor, cost: Each, wanted: Each
    ) -> tuple[Point, Tensor]:
        """The point, with its gradient from the whole Jacobian, and JᵀWJ."""
        Jt, pull = wide(self.jacobian(x, residuals, wanted).mT), wide(residuals)
        curved = Jt
        if self.loss is not None:
            slope, curvature = self.weights(pull)
            pull, curved = pull * slope, Jt * curvature.unsqueeze(-2)
        return self.point(x, each.times(Jt, pull).to(x.dtype), cost), curved @ Jt.mT

    def normal(self, point: Point) -> Operator:
        """v ↦ JᵀWJv for the whole batch, among the unknowns that press against no bound."""
        products = self.products(point.x)
        require(products is not None, "residuals", self.function, NEEDS_AUTOGRAD)
        assert products is not None
        residuals, forward, transposed = products
        curvature = 1.0 if self.loss is None else self.weights(residuals)[1]
        free = 1.0 if self.bounds is None else self.padded(~self.pressed(point))

        @torch.no_grad()
        def product(v: Tensor) -> Tensor:
            self.evaluations += 2
            return transposed(forward(v * free) * curvature).detach() * free

        return product

    def differentiated(self, x: Tensor) -> Tensor:
        return self.residuals(x)

    def fun(self, point: Point) -> Tree:
        assert self.outputs is not None
        return self.outputs.shaped(self.called(point.x))

    def covariance(self, point: Point, count: int) -> Tensor:
        """s² (JᵀWJ)⁻¹, with s² from these many residuals. It is infinite where that is singular."""
        lengths = self.gram.diagonal(0, -2, -1).sqrt()
        free = torch.ones_like(lengths, dtype=torch.bool)
        free = free if self.bounds is None else ~self.pressed(point)
        shrink = torch.where(free, 1 / lengths, 0)
        unit = self.gram * (outer := shrink.unsqueeze(-1) * shrink.unsqueeze(-2))
        unit.diagonal(0, -2, -1).fill_(1)
        inverse = torch.linalg.inv_ex(unit).inverse
        spare = count - free.sum(-1)
        variance = 2 * torch.as_tensor(point.merit, dtype=unit.dtype, device=unit.device) / spare
        sound = (inverse.abs().amax((-2, -1)) < 1 / (count * self.rounding())) & (spare > 0)
        covariance = inverse * outer * variance[..., None, None]
        return torch.where(sound[..., None, None], covariance, torch.inf).to(point.x.dtype)

    def rounding(self) -> float:
        """Of JᵀJ with a unit diagonal."""
        return max(torch.finfo(self.gram.dtype).eps, self.eps**2 if self.exact else self.eps)


NEEDS_AUTOGRAD = (
    "a function that autograd can differentiate twice, or method='levenberg-marquardt', which can "
    "use differences"
)
