"""BiCGStab (van der Vorst, 1992), for one large sparse system that is not symmetric.

There a window must be wide, and its work outweighs the products. This needs none. Its residual
does not fall steadily, and it can break down, so `tgcr` takes over what it leaves.
"""

import math

import torch

from nltgcr_torch.solvers import transforms
from nltgcr_torch.solvers.each import add_scaled, divide, dot, is_finite, norm
from nltgcr_torch.solvers.loop import Outcome
from nltgcr_torch.solvers.methods.tgcr import LinearMethod
from nltgcr_torch.solvers.stopping import Patience, Stall


class BiCGStab(LinearMethod):
    """The names are those of van der Vorst's Algorithm 2."""

    name = "bicgstab"

    def step(self) -> Outcome:
        problem = self.problem
        solve = self.solve
        x = self.point.x
        r = self.point.r
        residual = self.point.residual
        best_x = x
        best_residual = residual
        target = solve.test.target()
        # On a grid, nothing falls until the iterations have crossed it.
        stall = Stall(x, Patience(steps=200 + 2 * math.sqrt(len(x)), factor=0.99))

        # The usual shadow, r itself, is soon orthogonal to all that a flow has carried downstream.
        shadow = transforms.seeded_draws(torch.randn, len(r), seed=0).to(r)
        p = r
        rho = dot(shadow, r)
        while residual > target and solve.iterations_left > 0 and not stall.update(residual):
            y = problem.precondition(p)
            v = problem.output(y)
            alpha = divide(rho, dot(shadow, v))
            if not is_finite(alpha) or alpha == 0:
                break
            s = add_scaled(r, -alpha, v)
            z = problem.precondition(s)
            t = problem.output(z)
            t_squared = dot(t, t).real
            omega = dot(t, s) / t_squared if t_squared else 0.0
            x = add_scaled(add_scaled(x, alpha, y), omega, z)
            r = add_scaled(s, -omega, t)

            residual = norm(r)
            solve.count_iteration(x, residual)
            if residual < best_residual:
                best_x = x
                best_residual = residual
            last_rho = rho
            rho = dot(shadow, r)
            beta = divide(rho * alpha, last_rho * omega)
            if not is_finite(beta):
                break
            p = add_scaled(r, beta, add_scaled(p, -omega, v))
        self.point = problem.at(best_x)
        return Outcome()
