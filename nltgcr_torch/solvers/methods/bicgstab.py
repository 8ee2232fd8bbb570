"""BiCGStab (van der Vorst, 1992), for one large sparse system that is not symmetric.

There a window must be wide, and its work outweighs the products. This needs none. Its residual
does not fall steadily, and it can break down, so `tgcr` takes over what it leaves.
"""

import math

import torch

from nltgcr_torch.solvers import transforms
from nltgcr_torch.solvers.each import dot, finite, norm, ratio, shifted
from nltgcr_torch.solvers.loop import Outcome
from nltgcr_torch.solvers.methods.tgcr import Cycles
from nltgcr_torch.solvers.stopping import Stall


class BiCGStab(Cycles):
    name = "bicgstab"

    def step(self) -> Outcome:
        problem, solve = self.problem, self.solve
        x, _, r, residual, _ = self.point
        # The usual shadow, r itself, is soon orthogonal to all that a flow has carried downstream.
        with transforms.outside():
            draws = torch.randn(len(r), generator=torch.Generator().manual_seed(0), device="cpu")
        shadow, p = draws.to(r), r
        # On a grid, nothing falls until the iterations have crossed it.
        stall = Stall(x, 200 + 2 * math.sqrt(len(x)), 0.99)
        rho, target, best = dot(shadow, r), solve.goal.target(), (residual, x)
        while residual > target and solve.left > 0 and not stall.after(residual):
            v = problem.called(first := problem.precondition(p))
            if not finite(alpha := ratio(rho, dot(shadow, v))) or not alpha:
                break
            s = shifted(r, -alpha, v)
            t = problem.called(second := problem.precondition(s))
            along, tt = dot(t, s), dot(t, t).real
            omega = along / tt if tt else 0.0
            x, r = shifted(shifted(x, alpha, first), omega, second), shifted(s, -omega, t)
            solve.iterated(x, residual := norm(r))
            best = (residual, x) if residual < best[0] else best
            last, rho = rho, dot(shadow, r)
            if not finite(beta := ratio(rho * alpha, last * omega)):
                break
            p = shifted(r, beta, shifted(p, -omega, v))
        self.point = problem.at(best[1])
        return Outcome()
