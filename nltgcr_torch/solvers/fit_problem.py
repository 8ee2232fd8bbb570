"""A least-squares problem: the minimum of the residuals' cost, with their Jacobian."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.each import Each
from nltgcr_torch.solvers.factorization import wide
from nltgcr_torch.solvers.losses import Loss
from nltgcr_torch.solvers.methods.differences import typical_sizes, whole_jacobian
from nltgcr_torch.solvers.problem import (
    FINITE_DIFFERENCE,
    Function,
    Minima,
    Point,
    Product,
    refuse_inference_mode,
)
from nltgcr_torch.solvers.transforms import Operator
from nltgcr_torch.solvers.unknowns import Tree, Unknowns
from nltgcr_torch.utils.checks import require

RANK_ROUNDING = 8  # rounding errors of a column, which a true singular value must exceed
COLUMN_PROBES = 6  # products with Jᵀ from which the columns' norms are estimated
# Autograd is taken to miss a part of the function if it differs by this much from two finite
# differences, which agree with each other five times as well.
MISMATCH = 0.02

NEEDS_AUTOGRAD = (
    "a function that autograd can differentiate twice, or method='levenberg-marquardt', which can "
    "use differences"
)


class Linearization(NamedTuple):
    residuals: Tensor
    J: Tensor


class Products(NamedTuple):
    """The whole batch's residuals at a point, and the products with their Jacobian."""

    residuals: Tensor
    forward: Operator  # v ↦ Jv
    transposed: Operator  # u ↦ Jᵀu


class Fits(Minima):
    """`output` gives the residuals; `call` and `evaluate` give the gradient, as for any minimum.

    Attributes:
        uses_autograd: Whether autograd gives the Jacobian. That ends if it proves unable to.
        will_be_differentiated: Whether the solution must be smooth down to rounding.
        latest: Each problem's residuals and Jacobian, where it was last linearised.
    """

    name = "residuals"
    latest: Linearization

    def __init__(
        self,
        residuals: Function,
        unknowns: Unknowns,
        x0: Tree,
        jvp: Product | None,
        bounds: Any,
        loss: Loss,
    ) -> None:
        super().__init__(residuals, unknowns, x0, jvp or FINITE_DIFFERENCE, bounds)
        self.loss = loss
        self.uses_autograd = jvp is None
        self.autograd_missed_a_part = False
        self.will_be_differentiated = False
        self.outputs: Unknowns | None = None

    @property
    def has_exact_jacobian(self) -> bool:
        return self.uses_autograd or self.jvp != FINITE_DIFFERENCE

    @property
    def rank_tolerance(self) -> float:
        """The smallest singular value that is more than error, once the columns have unit norm."""
        return RANK_ROUNDING * self.eps if self.has_exact_jacobian else math.sqrt(self.eps)

    def flat_output(self, values: Tree, name: str) -> Tensor:
        if self.outputs is None:
            self.outputs = Unknowns(name, values, self.unknowns.batched, real=True)
            dtype = self.outputs.leaves[0].dtype.to_real()
            device = self.outputs.device
            count = self.outputs.count
            if (count, dtype, device) != (self.unknowns.count, self.start.dtype, self.start.device):
                raise ValueError(
                    f"{name} is {dtype} on {device}, for {count} problems. Give it the "
                    f"dtype and device of x0, and with batched=True its first dimension."
                )
        return self.outputs.flat(values, name)

    def differentiable_output(self, x: Tensor) -> Tensor:
        return self.flat_output(self.function(self.unknowns.shaped(x.clone())), "residuals(x)")

    def output(self, x: Tensor) -> Tensor:
        self.evaluations += 1
        whole = x if self.rows is None else self.to_whole_batch(x, self.start)
        value = self.differentiable_output(whole)
        self._note_gradients(value, "residuals(x)")
        return value.detach().clone() if self.rows is None else value.detach()[self.rows]

    def objective(self, x: Tensor) -> Tensor:
        refuse_inference_mode()
        costs = self.loss.terms(self.differentiable_output(x)).sum(-1)
        require(costs.requires_grad, "residuals", self.function, NEEDS_AUTOGRAD)
        return costs

    def fun(self, point: Point) -> Tree:
        assert self.outputs is not None
        return self.outputs.shaped(self.output(point.x))

    def _products(self, x: Tensor) -> Products | None:
        """Return the products at x, or None if autograd cannot give them."""
        self.evaluations += 1
        whole = self.to_whole_batch(x, self.start)
        value, transposed = transforms.pullback(self.differentiable_output, whole)
        if transposed is None:
            return None
        forward = transforms.pushforward(transposed, value)
        return None if forward is None else Products(value.detach(), forward, transposed)

    def _autograd_jacobian(self, x: Tensor) -> Tensor | None:
        try:
            products = self._products(x)
            if products is None:
                return None
            self.evaluations += x.shape[-1]
            units = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
            with torch.no_grad():
                columns = [products.forward(unit.expand_as(self.start)) for unit in units]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # NumPy inside, or no second derivative: differences will do
            return None
        return self.working(torch.stack(columns, -2).detach()).mT

    def _jacobian(self, x: Tensor, residuals: Tensor, wanted: Each) -> Tensor:
        """Return J by autograd if it can, with differences for the columns where it cannot."""
        exact = self._autograd_jacobian(x) if self.uses_autograd else None
        if exact is None:
            self.uses_autograd = False
            return whole_jacobian(self, x, residuals, _residuals_as_given, wanted)

        # A kink or a root at zero gives autograd a NaN, and a cut graph a zero.
        magnitudes = exact.abs().sum(-2)
        unsound = ~((magnitudes > 0) & (magnitudes < math.inf))
        wanted = wanted & each.number(unsound.any(-1) & residuals.sum(-1).isfinite())
        if not each.any_(wanted):
            return exact
        differences = whole_jacobian(self, x, residuals, _residuals_as_given, wanted)
        return torch.where(unsound.unsqueeze(-2), differences, exact)

    def linearize(self, x: Tensor, residuals: Tensor, wanted: Each) -> tuple[Point, Linearization]:
        """Return the point, with its gradient from the whole Jacobian, and that Jacobian."""
        J = self._jacobian(x, residuals, wanted)
        exact_residuals = wide(residuals)
        gradient = each.matvec(wide(J).mT, self.loss.derivative(exact_residuals))
        cost = each.number(self.loss.terms(exact_residuals).sum(-1).to(x.dtype))
        return self.point(x, gradient.to(x.dtype), cost), Linearization(residuals, J)

    def linearize_start(self, residuals: Tensor) -> Point:
        """Return the starting point, once it is known whether autograd can be trusted."""
        everyone = each.full(self.start, True)
        point, self.latest = self.linearize(self.start, residuals, everyone)
        if self.uses_autograd and self._differences_contradict(self.start, self.latest):
            self.uses_autograd = False
            self.autograd_missed_a_part = True
            point, self.latest = self.linearize(self.start, residuals, everyone)
        return point

    def remember(self, linear: Linearization) -> None:
        """Keep the latest linearisation of the problems under work, for the covariance."""
        if self.rows is None:
            self.latest = linear
        else:
            self.latest = Linearization(*map(self.to_whole_batch, linear, self.latest))

    def _differences_contradict(self, x: Tensor, linear: Linearization) -> bool:
        """Return whether this Jacobian is surely wrong, as if `torch.tensor` had cut the graph."""
        draws = transforms.seeded_draws(torch.rand, x.shape[-1], seed=0).to(x)
        direction = typical_sizes(self, x) * (1 + draws)

        def error_over(relative_length: float) -> tuple[Tensor, Each]:
            """Return by how much J misses the difference quotient, and that quotient's norm."""
            moved = self.clamp(x + relative_length * direction)
            change = self.output(moved) - linear.residuals
            error = change - each.matvec(linear.J, moved - x)
            return error / relative_length, each.norm(change) / relative_length

        length = self.eps ** (1 / 3)
        error, size = error_over(length)
        differs = each.norm(error) > MISMATCH * size
        if not each.any_(differs):
            return False
        # Curvature and rounding change with the length of a difference. A missing term does not.
        shorter_error, _ = error_over(length / 8)
        persists = each.norm(error - shorter_error) < MISMATCH / 5 * size
        return each.any_(differs & persists)

    def check_differentiable(self, solution: Point) -> None:
        if not self.autograd_missed_a_part:
            return
        J = self._autograd_jacobian(solution.x)
        if J is None or self._differences_contradict(solution.x, self.latest._replace(J=J)):
            raise RuntimeError(
                "This solution has no derivative: autograd follows only a part of residuals(x). "
                "Write it with torch's operations, without torch.tensor, detach or NumPy."
            )

    def normal_equations(self, point: Point) -> tuple[Operator, Tensor]:
        """Return v ↦ JᵀWJv among the free unknowns, and estimates of the norms of W^½ J's columns.

        The product is of the whole batch, and the norms of the problems under work.
        """
        products = self._products(point.x)
        require(products is not None, "residuals", self.function, NEEDS_AUTOGRAD)
        assert products is not None
        weights = self.loss.curvature(products.residuals)
        free = self.to_whole_batch(~self.active_set(point))

        @torch.no_grad()
        def product(v: Tensor) -> Tensor:
            self.evaluations += 2
            return products.transposed(products.forward(v * free) * weights).detach() * free

        self.evaluations += COLUMN_PROBES
        probes = []
        for seed in range(COLUMN_PROBES):
            draws = transforms.seeded_draws(torch.randn, weights.shape[-1], seed).to(weights)
            with torch.no_grad():
                probes.append(products.transposed(draws * weights.sqrt()).detach())
        columns = torch.linalg.vector_norm(torch.stack(probes), dim=0) / math.sqrt(COLUMN_PROBES)
        return product, self.working(columns)


def _residuals_as_given(x: Tensor, output: Tensor) -> Tensor:
    return output
