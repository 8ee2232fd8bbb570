"""`tgcr`: linear systems, given as matrices or as functions."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.solvers import each, transforms
from nltgcr_torch.solvers.implicit import differentiable
from nltgcr_torch.solvers.loop import MethodFactory
from nltgcr_torch.solvers.methods.bicgstab import BiCGStab
from nltgcr_torch.solvers.methods.krylov import shows_asymmetry
from nltgcr_torch.solvers.methods.tgcr import TGCR, solve_linear
from nltgcr_torch.solvers.options import Options, full_precision
from nltgcr_torch.solvers.result import Result
from nltgcr_torch.solvers.unknowns import Tree, Unknowns
from nltgcr_torch.utils.checks import require

METHODS = ("auto", "tgcr", "nltgcr", "bicgstab")
LARGE_SPARSE = 10_000  # unknowns, from which a wide window costs more than it saves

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
    """Solve the linear system Ax = b by the paper's Algorithm 1.

    By default it stops once ‖b − Ax‖ is 1e-8 of ‖b‖ (1e-5 in single precision), or as small as
    rounding allows, and each equation is also small beside its own terms |b| + |A||x|.

    Args:
        A: A dense or sparse square matrix, or a linear function of tensors that are built like `b`.
            With `batched`, it may be a dense batch of matrices.
        b: The right-hand side, real or complex, in single or double precision. If A is a function,
            it may be a tuple, list or dict of tensors.
        x0: The first iterate. Default: zero.
        m: The pairs in the window at the start. One is enough when A is Hermitian. None keeps all,
            which is GCR and has the residuals of GMRES. Default: 1.
        max_m: The pairs to which the window may grow if A proves not to be Hermitian. `max_m=m`
            holds it at m, as the paper does. Default: 32, or up to 128 for a small problem.
        rtol: If given, the test is ‖b − Ax‖ ≤ max(rtol · ‖b‖, atol), and nothing else.
            Default: None, for the test described above.
        atol: A residual with a smaller norm is always a success. Default: 0.
        max_iter: The most iterations. Default: ten times the unknowns, and at least 2,000.
        callback: Called with the iterate after each iteration. Default: None.
        preconditioner: A matrix or a function that approximates A⁻¹. It may change between calls.
            Default: None.
        batched: Whether the first dimension of `b` counts independent systems. Default: False.
        method: "tgcr" (or "nltgcr") is the paper's, and "bicgstab" needs no window. Default:
            "auto", which is the paper's, but first tries BiCGStab on a large sparse matrix that is
            not Hermitian, unless `m`, `max_m` or a preconditioner is set.

    Returns:
        A `Result`. Its `x` is the solution, built like `b`, or the best finite iterate if
        `converged` is False; `status` then says why. `fun` is Ax. `x` is differentiable
        with respect to `b`, `A` and the tensors that `A` uses.

    Examples:
        >>> A = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
        >>> tgcr(A, torch.tensor([1.0, 2.0])).x.round()
        tensor([-2.,  1.])

    References:
        He, Zhao, Tang, Ho, Saad and Xi, "An Efficient Nonlinear Acceleration method that Exploits
        Symmetry of the Hessian", 2022, arXiv:2210.12573.
    """
    options = Options(m, max_m, rtol, atol, max_iter, callback, batched)
    unknowns = Unknowns("b", b, batched, real=False)
    right_side = unknowns.flat(b, "b")
    require(method in METHODS, "method", method, f"one of {METHODS}")
    require(method != "bicgstab" or not batched, "method", method, "'tgcr' with batched=True")
    transforms.refuse_vmap(right_side, "b")
    start = None if x0 is None else unknowns.flat(x0, "x0").detach().clone()
    multiply = _Product("A", A, unknowns)
    precondition = None
    if preconditioner is not None:
        precondition = _Product("preconditioner", preconditioner, unknowns)

    with full_precision(right_side.device):
        constant = right_side.detach()
        methods: list[MethodFactory] = [BiCGStab] if method == "bicgstab" else []
        all_default = method == "auto" and m == 1 and max_m is None and precondition is None
        is_large = multiply.is_sparse and not batched and len(constant) >= LARGE_SPARSE
        if all_default and is_large and multiply.is_asymmetric(constant):
            methods = [BiCGStab, TGCR]
        solve = solve_linear(multiply, unknowns, constant, options, precondition, start, methods)

        b_needs_gradient = transforms.plain(right_side).requires_grad
        solve.problem.uses_gradients = b_needs_gradient or multiply.uses_gradients
        solve.problem.evaluations = multiply.calls
        return differentiable(solve, solve.result(), lambda x: multiply.recorded(x) - right_side)


class _Product:
    """A matrix or a function as an operator on flat vectors."""

    def __init__(self, name: str, source: Linear, unknowns: Unknowns) -> None:
        self.name = name
        self.source = source
        self.unknowns = unknowns
        self.calls = 0
        self.matrix: Tensor | None = None
        self.uses_gradients = False
        self.is_sparse = False
        if isinstance(source, Tensor):
            transforms.refuse_vmap(source, name)
            self._check(source, unknowns.leaves[0])
            self.uses_gradients = transforms.plain(source).requires_grad
            self.is_sparse = source.layout != torch.strided
            self.matrix = _compressed(source.detach()) if self.is_sparse else source.detach()
        elif not callable(source):
            raise TypeError(f"{name} is a {type(source).__name__}. Pass a tensor or a function.")

    def _check(self, matrix: Tensor, b: Tensor) -> None:
        size = self.unknowns.sizes[0]
        batch = self.unknowns.batch_shape
        matrix_shapes = [(size, size)] + (
            [(*batch, size, size)] if matrix.layout == torch.strided else []
        )
        b_fits = self.unknowns.is_tensor and b.shape in ((*batch, size), (*batch, size, 1))
        if matrix.shape not in matrix_shapes or not b_fits:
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
        product = self.recorded(vector)
        if self.calls == 1:
            transforms.refuse_vmap(product, f"{self.name}(x)")
            self.uses_gradients = transforms.plain(product).requires_grad
        self.uses_gradients |= product.requires_grad
        return product.detach().clone()  # the function may use that memory again

    def recorded(self, vector: Tensor) -> Tensor:
        """Return the product, recorded by autograd."""
        if not isinstance(self.source, Tensor):
            product = self.source(self.unknowns.shaped(vector.clone()))
            return self.unknowns.flat(product, f"{self.name}(x)")
        if not self.is_sparse:
            return _times(self.source, vector)
        # torch's own sparse product has a dense gradient, of n × n numbers.
        rows, columns, entries = _entries(self.source)
        return torch.zeros_like(vector).index_add(-1, rows, entries * vector[..., columns])

    def is_asymmetric(self, like: Tensor) -> bool:
        """Return whether two products show that it is not Hermitian."""
        places = torch.arange(len(like), device=like.device)
        p = (places * places % len(like)).to(like.dtype).cos()  # as good as random
        q = self(p)
        return bool(shows_asymmetry(p, q, q, self(q), torch.finfo(like.dtype).eps ** 0.5))


def _compressed(matrix: Tensor) -> Tensor:
    """Return it as CSR with short indices, which has the fastest product."""
    with warnings.catch_warnings():  # of CSR's beta state
        warnings.simplefilter("ignore", UserWarning)
        matrix = matrix.to_sparse_csr()
        if max(matrix._nnz(), len(matrix)) >= 2**31:
            return matrix
        indices = matrix.crow_indices().int(), matrix.col_indices().int()
        return torch.sparse_csr_tensor(*indices, matrix.values(), matrix.shape)


def _entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, columns and values of a sparse matrix. The values keep their graph."""
    if matrix.layout == torch.sparse_csr:
        rows = torch.repeat_interleave(matrix.crow_indices().diff())
        return rows, matrix.col_indices(), matrix.values()
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
    return matrix.indices()[0], matrix.indices()[1], matrix.values()


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    if vectors.ndim == 1 or matrix.ndim == 3:
        return each.matvec(matrix, vectors)
    return (matrix @ vectors.T).T.contiguous()
