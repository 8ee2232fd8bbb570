"""Full-batch methods that search along a line: torch's L-BFGS and SciPy's nonlinear CG."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters


class LBFGS(torch.optim.LBFGS):
    """One iteration a step, with strong Wolfe search.

    torch begins each step by evaluating the point at which its last search ended. That
    evaluation is reused here, or L-BFGS would be charged twice the gradients that it needs.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, m: int = 10) -> None:
        limits: dict[str, Any] = {"max_iter": 1, "max_eval": 26}
        limits |= {"tolerance_grad": 0.0, "tolerance_change": 0.0}
        super().__init__(params, lr, history_size=m, line_search_fn="strong_wolfe", **limits)
        self.last: tuple[Tensor, Tensor] | None = None

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        reusable = self.last

        def evaluate() -> Tensor:
            nonlocal reusable
            x = parameters_to_vector(self.param_groups[0]["params"]).detach()
            known, reusable, self.last = reusable, None, None
            if known is not None and torch.equal(known[0], x):
                return known[1]
            self.last = x, closure().detach()
            return self.last[1]

        return super().step(evaluate)


class NonlinearCG(torch.optim.Optimizer):
    """SciPy's Polak-Ribière method. It drives its own loop, so the runner calls `run`."""

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    def run(self, closure: Callable[[], Tensor], finished: Callable[[float], bool]) -> None:
        """Iterate until `finished(loss)`, restarting wherever SciPy's search gives up."""
        params = self.param_groups[0]["params"]
        done = False

        def move(x: np.ndarray) -> None:
            vector_to_parameters(torch.tensor(x).to(params[0]), params)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            move(x)
            loss = closure().item()
            return loss, parameters_to_vector(p.grad for p in params).cpu().double().numpy()

        def after_iteration(intermediate_result: Any) -> None:
            nonlocal done
            move(intermediate_result.x)
            if done := finished(intermediate_result.fun):
                raise StopIteration

        while not done:
            start = parameters_to_vector(params).detach().cpu().double().numpy()
            result = scipy.optimize.minimize(
                evaluate, start, jac=True, method="CG", tol=0, callback=after_iteration
            )
            move(result.x)
            done = done or finished(result.fun)
