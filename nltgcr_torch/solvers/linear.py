"""`tgcr`: linear systems, given as matrices or as functions."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers.algorithm1 import solve_linear
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.krylov import Operator
from nltgcr_torch.solvers.progress import Settings, check_like, check_vector
from nltgcr_torch.solvers.result import Result


def tgcr(
    A: Tensor | Callable[[Tensor], Tensor],
    b: Tensor,
    x0: Tensor | None = None,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tensor], object] | None = None,
    preconditioner: Tensor | Callable[[Tensor], Tensor] | None = None,
) -> Result:
    """Solve Ax = b, until ‖b − Ax‖ ≤ max(rtol ‖b‖, atol).

    Args:
        A: a dense or sparse square matrix, or a linear function of tensors shaped like `b`.
        b: the right-hand side, real or complex.
        x0: the first iterate; zero by default.
        m: pairs in the window. One is enough when A is Hermitian or skew-Hermitian; None keeps all,
            which is GCR and has the residuals of GMRES.
        rtol: by default 1e-8 in double precision and 1e-5 in single.
        atol: an absolute tolerance.
        max_iter: by default ten times the unknowns, and at least 2,000.
        callback: called with the iterate after each iteration.
        preconditioner: a matrix or function that approximates A⁻¹. It may change between calls.

    The solution is differentiable with respect to `b`, `A` and the tensors that `A` uses.

    >>> tgcr(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.tensor([1.0, 2.0])).x.round()
    tensor([-2.,  1.])
    """
    settings = Settings(m, rtol, atol, max_iter, callback)
    check_vector("b", b)
    if x0 is not None:
        check_like("x0", x0, "b", b)
    multiply = _Product("A", A, b)
    precondition = None if preconditioner is None else _Product("preconditioner", preconditioner, b)
    start = (torch.zeros_like(b) if x0 is None else x0.detach()).reshape(-1)
    with torch.autocast(b.device.type, enabled=False):
        result = solve_linear(multiply, b.detach(), start, settings, precondition)
        if not (torch.is_grad_enabled() and (b.requires_grad or multiply.tracked)):
            return result
        return differentiable(
            result, lambda x: multiply.graph(x.reshape(-1)) - b.reshape(-1), settings, precondition
        )


class _Product:
    """A matrix or a function as an operator on flat vectors."""

    def __init__(self, name: str, source: Tensor | Operator, b: Tensor) -> None:
        self.name, self.source, self.b = name, source, b
        self.matrix: Tensor | None = None
        self.tracked = isinstance(source, Tensor) and source.requires_grad
        if isinstance(source, Tensor):
            size = b.numel()
            if source.shape != (size, size) or b.shape not in ((size,), (size, 1)):
                raise ValueError(
                    f"{name} has shape {tuple(source.shape)} and b {tuple(b.shape)}. "
                    "Pass an n × n matrix and one vector of n values."
                )
            if (source.dtype, source.device) != (b.dtype, b.device):
                raise ValueError(
                    f"{name} is {source.dtype} on {source.device}, but b is {b.dtype} on "
                    f"{b.device}. Convert one of them with .to()."
                )
            self.matrix = source.detach()
            if source.layout != torch.strided:
                with warnings.catch_warnings():  # of CSR's beta state; it has the fast product
                    warnings.simplefilter("ignore", UserWarning)
                    self.matrix = self.matrix.to_sparse_csr()
        elif not callable(source):
            raise TypeError(f"{name} is a {type(source).__name__}. Pass a tensor or a function.")

    def __call__(self, vector: Tensor) -> Tensor:
        if self.matrix is not None:
            return torch.mv(self.matrix, vector)
        image = self.graph(vector)
        self.tracked = self.tracked or image.requires_grad
        return image.detach()

    def graph(self, vector: Tensor) -> Tensor:
        """The product, recorded by autograd."""
        if isinstance(self.source, Tensor):
            multiply = torch.mm if self.source.layout == torch.strided else torch.sparse.mm
            return multiply(self.source, vector.unsqueeze(1)).squeeze(1)
        image = self.source(vector.view(self.b.shape))
        check_like(f"{self.name}(x)", image, "b", self.b)
        return image.reshape(-1)
