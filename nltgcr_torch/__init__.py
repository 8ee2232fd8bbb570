"""The nonlinear truncated generalized conjugate residual method (nlTGCR) for PyTorch."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from nltgcr_torch.closure import exact
from nltgcr_torch.closure.loss_closure import LossClosure
from nltgcr_torch.evaluation import averaged
from nltgcr_torch.optimizer import NLTGCR
from nltgcr_torch.stats import Stats

if TYPE_CHECKING:
    from nltgcr_torch.solvers.fitting import least_squares
    from nltgcr_torch.solvers.linear import tgcr
    from nltgcr_torch.solvers.nonlinear import fixed_point, minimize, root
    from nltgcr_torch.solvers.result import Result, Status

__version__ = "0.6.0"
__all__ = [
    "NLTGCR",
    "LossClosure",
    "Result",
    "Stats",
    "Status",
    "averaged",
    "fixed_point",
    "least_squares",
    "minimize",
    "root",
    "tgcr",
]

# The solvers use private modules of torch. They are imported on first use, so that a change in
# those cannot break the optimizer.
_SOLVER_MODULES = {
    "Result": "result",
    "Status": "result",
    "fixed_point": "nonlinear",
    "least_squares": "fitting",
    "minimize": "nonlinear",
    "root": "nonlinear",
    "tgcr": "linear",
}

# Pickles of earlier releases name these two classes by their former modules.
sys.modules[f"{__name__}.rules.step"] = sys.modules[Stats.__module__]
sys.modules[f"{__name__}.probes.exact"] = exact


def __getattr__(name: str) -> Any:
    if name not in _SOLVER_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.solvers.{_SOLVER_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
