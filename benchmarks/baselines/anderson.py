"""Anderson acceleration, as section 2.1 of the paper defines it."""

from collections import deque
from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters


class Anderson:
    """x ← x + βF − (𝒳 + βℱ)θ, where θ minimises ‖F − ℱθ‖ and 𝒳, ℱ hold the last m differences."""

    def __init__(self, m: int | None, beta: float) -> None:
        self.beta = beta
        self.dx: deque[Tensor] = deque(maxlen=m)
        self.df: deque[Tensor] = deque(maxlen=m)
        self.last: tuple[Tensor, Tensor] | None = None

    def next(self, x: Tensor, f: Tensor) -> Tensor:
        """The iterate after x, where f = H(x) − x."""
        if self.last is not None:
            # Unit columns, so that the rank cut-off of lstsq drops only dependent ones.
            length = (f - self.last[1]).norm().clamp_min(torch.finfo(f.dtype).tiny)
            self.dx.append((x - self.last[0]) / length)
            self.df.append((f - self.last[1]) / length)
        self.last = x, f
        if not self.df:
            return x + self.beta * f
        dx, df = torch.stack(list(self.dx), 1), torch.stack(list(self.df), 1)
        if not df.isfinite().all():
            return torch.full_like(x, torch.nan)
        fit = torch.linalg.lstsq(df.cpu().double(), f.cpu().double()[:, None], driver="gelsd")
        theta = fit.solution.squeeze(1).to(x)
        return x + self.beta * f - (dx + self.beta * df) @ theta


class AndersonOptimizer(torch.optim.Optimizer):
    """Anderson acceleration of gradient descent; on minibatches, stochastic Anderson."""

    def __init__(self, params: Iterable[Tensor], lr: float, m: int = 10) -> None:
        super().__init__(params, {"lr": lr})
        self.mixer = Anderson(m, lr)

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        loss = closure()
        params = self.param_groups[0]["params"]
        with torch.no_grad():
            residual = -parameters_to_vector(p.grad for p in params)
            vector_to_parameters(self.mixer.next(parameters_to_vector(params), residual), params)
        return loss
