"""`tgcr`: linear systems, given as matrices or as functions."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.checks import require
from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.loop import Attempt
from nltgcr_torch.solvers.methods.bicgstab import BiCGStab
from nltgcr_torch.solvers.methods.krylov import mismatch
from nltgcr_torch.solvers.methods.tgcr import TGCR, solve_linear
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.settings import Settings
from nltgcr_torch.solvers.unknowns import Tree, Unknowns

METHODS = ("auto", "tgcr", "nltgcr", "bicgstab")
LARGE = 10_000  # unknowns of a sparse matrix, from which a wide window costs more than it saves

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
    method: str = "auto",
) -> Result:
    """Solve Ax = b, until ‖b − Ax‖ ≤ max(rtol ‖b‖, atol).

    Without `rtol`, each equation must also be solved in its own scale, and a solution that is as
    good as rounding allows is a success.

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
        method: "tgcr" (or "nltgcr") is the paper's. "auto" is too, but it first tries "bicgstab" on
            a large sparse matrix that is not Hermitian, unless m, max_m or a preconditioner is set.

    The solution is differentiable with respect to `b`, `A` and the tensors that `A` uses.

    >>> tgcr(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.tensor([1.0, 2.0])).x.round()
    tensor([-2.,  1.])
    """
    settings = Settings(m, max_m, rtol, atol, max_iter, callback, batched)
    unknowns = Unknowns("b", b, batched, real=False)
    right = unknowns.flat(b, "b")
    require(method in METHODS, "method", method, f"one of {METHODS}")
    require(method != "bicgstab" or not batched, "method", method, "'tgcr' with batched=True")
    tracked = transforms.plain(right, "b").requires_grad
    start = None if x0 is None else unknowns.flat(x0, "x0").detach().clone()
    multiply = _Product("A", A, unknowns)
    precondition = (
        None if preconditioner is None else _Product("preconditioner", preconditioner, unknowns)
    )
    with torch.autocast(right.device.type, enabled=False):
        attempts: list[Attempt] = [BiCGStab] * (method == "bicgstab")
        untouched = (method, m, max_m, precondition, batched) == ("auto", 1, None, None, False)
        if untouched and multiply.sparse and len(right) >= LARGE and multiply.skew(right.detach()):
            attempts = [BiCGStab, TGCR]
        solve = solve_linear(
            multiply, unknowns, right.detach(), settings, precondition, start, attempts
        )
        solve.problem.tracked, solve.problem.evaluations = (
            tracked or multiply.tracked,
            multiply.calls,
        )
        return differentiable(solve, solve.result(), lambda x: multiply.graph(x) - right)


class _Product:
    """A matrix or a function as an operator on flat vectors."""

    def __init__(self, name: str, source: Linear, unknowns: Unknowns) -> None:
        self.name, self.source, self.unknowns, self.calls = name, source, unknowns, 0
        self.matrix: Tensor | None = None
        self.tracked = isinstance(source, Tensor) and transforms.plain(source, name).requires_grad
        self.sparse = isinstance(source, Tensor) and source.layout != torch.strided
        if isinstance(source, Tensor):
            self._check(source, unknowns.leaves[0])
            self.matrix = _compressed(source.detach()) if self.sparse else source.detach()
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
            return _times(self.matrix, vector)
        image = self.graph(vector)
        if self.calls == 1:
            self.tracked = transforms.plain(image, f"{self.name}(x)").requires_grad
        self.tracked = self.tracked or image.requires_grad
        return image.detach().clone()  # the function may use that memory again

    def graph(self, vector: Tensor) -> Tensor:
        """The product, recorded by autograd."""
        if not isinstance(self.source, Tensor):
            image = self.source(self.unknowns.shaped(vector.clone()))
            return self.unknowns.flat(image, f"{self.name}(x)")
        if not self.sparse:
            return _times(self.source, vector)
        # torch's own sparse product has a dense gradient, of n × n numbers.
        rows, columns, entries = _entries(self.source)
        return torch.zeros_like(vector).index_add(-1, rows, entries * vector[..., columns])

    def skew(self, like: Tensor) -> bool:
        """Whether two products show that it is not Hermitian."""
        places = torch.arange(len(like), device=like.device)
        q = self(p := (places * places % len(like)).to(like.dtype).cos())
        return bool(mismatch(p, q, q, self(q), torch.finfo(like.dtype).eps ** 0.5))


def _compressed(matrix: Tensor) -> Tensor:
    """As CSR with short indices, which has the fastest product."""
    with warnings.catch_warnings():  # of CSR's beta state
        warnings.simplefilter("ignore", UserWarning)
        matrix = matrix.to_sparse_csr()
        if max(matrix._nnz(), len(matrix)) >= 2**31:
            return matrix
        indices = matrix.crow_indices().int(), matrix.col_indices().int()
        return torch.sparse_csr_tensor(*indices, matrix.values(), matrix.shape)


def _entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of a sparse matrix. The values keep their graph."""
    if matrix.layout == torch.sparse_csr:
        rows = torch.repeat_interleave(matrix.crow_indices().diff())
        return rows, matrix.col_indices(), matrix.values()
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
    return matrix.indices()[0], matrix.indices()[1], matrix.values()


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    if vectors.ndim == 1 or matrix.ndim == 3:
        return each.times(matrix, vectors)
    return (matrix @ vectors.T).T.contiguous()
