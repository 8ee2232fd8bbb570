import pytest
import torch
from torch.autograd import gradcheck

from nltgcr_torch import fixed_point, root, tgcr

pytestmark = pytest.mark.usefixtures("device")
TIGHT = {"rtol": 1e-13}


def inputs(dtype=torch.float64):
    A = torch.randn(4, 4, dtype=dtype) / 4
    return A.requires_grad_(), torch.randn(4, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "solve",
    [
        lambda A, b: tgcr(A + 2 * torch.eye(4), b, **TIGHT),
        lambda A, b: tgcr(lambda x: A @ x + 2 * x, b, m=None, **TIGHT),
        lambda A, b: root(lambda x: 2 * x + A @ x.sin() - b, 0 * b.detach(), **TIGHT),
        lambda A, b: fixed_point(lambda x: (A @ x + b / 4).tanh(), 0 * b.detach(), **TIGHT),
    ],
)
def test_gradcheck(solve, dtype):
    assert gradcheck(lambda A, b: solve(A, b).x, inputs(dtype), fast_mode=True)


def test_gradcheck_through_a_sparse_matrix():
    def solve(A, b):
        return tgcr((A + 2 * torch.eye(4)).to_sparse(), b, **TIGHT).x

    assert gradcheck(solve, inputs())


def test_what_autograd_keeps_does_not_grow_with_the_iterations():
    def nodes(node):
        return 0 if node is None else 1 + sum(nodes(child) for child, _ in node.next_functions)

    A, b = inputs()
    short, long = (
        fixed_point(lambda x: (A @ x + b).tanh(), 0 * b.detach(), rtol=rtol)
        for rtol in (0.1, 1e-12)
    )
    assert long.iterations > 3 * short.iterations
    assert nodes(long.x.grad_fn) == nodes(short.x.grad_fn) > 0


def test_the_gradient_of_a_failed_solve_warns():
    A, b = inputs()
    with pytest.warns(RuntimeWarning, match="forward solve failed"):
        tgcr(A + 2 * torch.eye(4), b, max_iter=1).x.sum().backward()


def test_no_graph_is_made_without_need():
    A, b = inputs()
    with torch.no_grad():
        assert not tgcr(A, b, m=None).x.requires_grad
    assert not root(lambda x: x - 1, b).x.requires_grad
