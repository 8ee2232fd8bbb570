"""M, which scales each coordinate by the recent size of its gradient, in one of three systems."""

from nltgcr_torch.rules.preconditioners.diagonal import Diagonal
from nltgcr_torch.rules.preconditioners.frame import Frame
from nltgcr_torch.rules.preconditioners.kronecker import Kronecker

PRECONDITIONERS = {"low-rank": Frame, "diagonal": Diagonal, "kronecker": Kronecker}
