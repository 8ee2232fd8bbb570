"""The nonlinear truncated generalized conjugate residual method (nlTGCR) for PyTorch."""

from nltgcr_torch.optimizer import NLTGCR
from nltgcr_torch.probes.exact import LossClosure
from nltgcr_torch.rules.step import Stats
from nltgcr_torch.solvers.fitting import least_squares
from nltgcr_torch.solvers.linear import tgcr
from nltgcr_torch.solvers.nonlinear import fixed_point, minimize, root
from nltgcr_torch.solvers.result import Result, Status

__version__ = "0.3.0"
__all__ = [
    "NLTGCR",
    "LossClosure",
    "Result",
    "Stats",
    "Status",
    "fixed_point",
    "least_squares",
    "minimize",
    "root",
    "tgcr",
]
