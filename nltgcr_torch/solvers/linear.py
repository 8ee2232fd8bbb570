"""`tgcr`: linear systems, given as matrices or as functions."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.system import solve_linear
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

Linear = Tensor | Callable[[Tree], Tree]


def tgcr(
    A: Linear,
    b: Tree,
    x0: Tree = None,
    *,
    m: int | None = 1,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callable[[Tree], object] | None = None,
    preconditioner: Linear | None = None,
    max_m: int | None = None,
    batched: bool = False,
) -> Result:
    """Solve Ax = b, until ‖b − Ax‖ ≤ max(rtol ‖b‖, atol).

    Args:
        A: a dense or sparse square matrix, or a linear function of tensors shaped like `b`.
        b: the right-hand side, real or complex. If A is a function, it may be a tuple or a dict.
        x0: the first iterate; zero by default.
        m: pairs in the window. One is enough when A is Hermitian; None keeps all, which is GCR and
            has the residuals of GMRES.
        rtol: by default 1e-8 in double precision and 1e-5 in single.
        atol: an absolute tolerance.
        max_iter: by default ten times the unknowns, and at least 2,000.
        callback: called with the iterate after each iteration.
        preconditioner: a matrix or function that approximates A⁻¹. It may change between calls.
        max_m: the pairs to which the window may grow if A proves not to be Hermitian; by default
            32, or up to 128 for a small problem. `max_m=m` holds it at m, as printed.
        batched: whether the first dimension of `b` counts independent systems.

    The solution is differentiable with respect to `b`, `A` and the tensors that `A` uses.

    >>> tgcr(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.tensor([1.0, 2.0])).x.round()
    tensor([-2.,  1.])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    unknowns = Unknowns("b", b, batched, real=False)
    right = unknowns.flat(b, "b")
    start = torch.zeros_like(right) if x0 is None else unknowns.flat(x0, "x0")
    multiply = _Product("A", A, unknowns)
    precondition = (
        None if preconditioner is None else _Product("preconditioner", preconditioner, unknowns)
    )
    with torch.autocast(right.device.type, enabled=False):
        progress = solve_linear(
            multiply, right.detach(), start.detach(), settings, precondition, unknowns.shaped
        )
        result = progress.result(multiply.calls, unknowns.shaped(progress.value))
        if not (torch.is_grad_enabled() and (right.requires_grad or multiply.tracked)):
            return result
        return differentiable(
            result, unknowns, lambda x: multiply.graph(x) - right, settings, precondition
        )


class _Product:
    """A matrix or a function as an operator on flat vectors."""

    def __init__(self, name: str, source: Linear, unknowns: Unknowns) -> None:
        self.name, self.source, self.unknowns, self.calls = name, source, unknowns, 0
        self.matrix: Tensor | None = None
        self.tracked = isinstance(source, Tensor) and source.requires_grad
        if isinstance(source, Tensor):
            self._check(source, unknowns.leaves[0])
            self.matrix = source.detach()
            if source.layout != torch.strided:
                with warnings.catch_warnings():  # of CSR's beta state; it has the fast product
                    warnings.simplefilter("ignore", UserWarning)
                    self.matrix = self.matrix.to_sparse_csr()
        elif not callable(source):
            raise TypeError(f"{name} is a {type(source).__name__}. Pass a tensor or a function.")

    def _check(self, matrix: Tensor, b: Tensor) -> None:
        size, batch = self.unknowns.sizes[0], (len(b),) if self.unknowns.batched else ()
        dense = batch if matrix.layout == torch.strided else ()
        square = matrix.shape in ((size, size), (*dense, size, size))
        if not (self.unknowns.single and square and b.shape in ((*batch, size), (*batch, size, 1))):
            raise ValueError(
                f"{self.name} has shape {tuple(matrix.shape)} and b {tuple(b.shape)}. Pass an "
                "n × n matrix and one vector of n values; or, with batched=True, one matrix or a "
                "dense batch of them, and a batch of vectors; or a function."
            )
        if (matrix.dtype, matrix.device) != (b.dtype, b.device):
            raise ValueError(
                f"{self.name} is {matrix.dtype} on {matrix.device}, but b is {b.dtype} on "
                f"{b.device}. Convert one of them with .to()."
            )

    def __call__(self, vector: Tensor) -> Tensor:
        self.calls += 1
        if self.matrix is not None:
            return (
                torch.mv(self.matrix, vector) if vector.ndim == 1 else _times(self.matrix, vector)
            )
        image = self.graph(vector)
        self.tracked = self.tracked or image.requires_grad
        return image.detach()

    def graph(self, vector: Tensor) -> Tensor:
        """The product, recorded by autograd."""
        if isinstance(self.source, Tensor):
            return _times(self.source, vector)
        image = self.source(self.unknowns.shaped(vector))
        return self.unknowns.flat(image, f"{self.name}(x)").view_as(vector)


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    if matrix.ndim == 3:
        return (matrix @ rows.unsqueeze(2)).squeeze(2)
    multiply = torch.mm if matrix.layout == torch.strided else torch.sparse.mm
    return multiply(matrix, rows.T).T.contiguous()
