"""The step of a trust region on a whole Jacobian, and the rule for its radius."""

import torch
from torch import Tensor

from nltgcr_torch.solvers import each
from nltgcr_torch.solvers.each import Each

FIRST_RADIUS = 100  # times ‖x‖: the first step is Newton's, unless that is absurd
POOR, GOOD = 0.1, 0.5  # shares of the predicted fall, under and over which the radius changes


def hook_step(J: Tensor, r: Tensor, radius: Each) -> tuple[Tensor, Each]:
    """The d of at most about that length which minimises ‖r − Jd‖, and its length. J is square."""
    d = torch.linalg.solve_ex(J, r.unsqueeze(-1)).result.squeeze(-1)
    length = each.norm(d)
    if not each.anyone(long := each.no(length <= radius)):
        return d, length
    if d.ndim == 1:
        d = damped(J, r, radius)
    else:
        d[long] = damped(J[long], r[long], radius[long])
    return d, each.norm(d)


def damped(J: Tensor, r: Tensor, radius: Each) -> Tensor:
    """Levenberg and Marquardt's step, with the damping that gives it this length."""
    U, sigma, Vh = torch.linalg.svd(J.nan_to_num(0.0, 0.0, 0.0))
    top = sigma[..., :1].clamp_min(torch.finfo(J.dtype).tiny)
    sigma = sigma / top
    pull, squares = sigma * each.times(U.mT, r) / (top * each.column(radius)), sigma * sigma
    damping = each.most(each.number((pull.abs() - squares).amax(-1)), torch.finfo(J.dtype).eps ** 2)
    for _ in range(5):  # Newton's method on 1/‖d‖, which is nearly linear in the damping
        d = pull / (bends := squares + each.column(damping))
        dd = each.dot(d, d)
        if each.everyone(dd < 1.02):
            break
        step = each.ratio((each.root(dd) - 1) * dd, each.dot(d, d / bends))
        damping = damping + each.most(step, 0.0)
    return each.times(Vh.mT, d * each.column(radius)).nan_to_num_(0.0, 0.0, 0.0)
