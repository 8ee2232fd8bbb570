import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

from nltgcr_torch import fixed_point, least_squares, minimize, root, tgcr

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


def ones(c):
    return torch.ones(c.shape, dtype=c.dtype)


# Each gives c^(1/3), but where a bound holds it at c / 10.
CUBE_ROOTS = {
    "tgcr": lambda c: tgcr(torch.diag(c ** (2 / 3)), c, **TIGHT),
    "tgcr of a function": lambda c: tgcr(lambda x: c ** (2 / 3) * x, c, **TIGHT),
    "root": lambda c: root(lambda x: x**3 - c, ones(c), **TIGHT),
    "batch": lambda c: root(lambda x: x**3 - c, ones(c), batched=True, **TIGHT),
    "fixed_point": lambda c: fixed_point(lambda x: (c / x).sqrt(), ones(c), **TIGHT),
    "minimize": lambda c: minimize(lambda x: (x**4 / 4 - c * x).sum(), ones(c), **TIGHT),
    "least_squares": lambda c: least_squares(
        lambda x: torch.cat([x**3 - c + 1, x**3 - c - 1]), ones(c)
    ),
    "gauss-newton": lambda c: least_squares(
        lambda x: x**3 - c, ones(c), method="gauss-newton", **TIGHT
    ),
    "bounded minimize": lambda c: minimize(
        lambda x: (x**4 / 4 - c * x).sum(), ones(c), bounds=(c / 10, None), **TIGHT
    ),
    "bounded fit": lambda c: least_squares(lambda x: x**3 - c, ones(c), bounds=(c / 10, 9)),
}


def solution_and_formula(name):
    def formula(c):
        return (c ** (1 / 3)).maximum(c / 10 * ("bounded" in name)).square()

    c = torch.tensor([2.0, 50.0], dtype=torch.float64)
    return (lambda c: CUBE_ROOTS[name](c).x.square()), formula, c


@pytest.mark.parametrize("name", CUBE_ROOTS)
def test_every_solver_passes_gradcheck_and_gradgradcheck(name):
    solve, _, c = solution_and_formula(name)
    assert gradcheck(solve, c.requires_grad_(), check_forward_ad=True)
    assert gradgradcheck(solve, c, check_fwd_over_rev=True, fast_mode=True)


def dual(f):
    def derivative(c):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(c, ones(c)))).tangent

    return derivative


def by_autograd(f, order):
    def derivative(c):
        value = f(c := c.clone().requires_grad_())
        for left in reversed(range(order)):
            (value,) = torch.autograd.grad(value.sum(), c, create_graph=bool(left))
        return value

    return derivative


def summed(f):
    return lambda c: f(c).sum()


DERIVATIVES = {
    "jacrev": jacrev,
    "jacfwd": jacfwd,
    "jvp": lambda f: lambda c: jvp(f, (c,), (ones(c),))[1],
    "dual": dual,
    "without gradients": lambda f: torch.no_grad()(jacrev(f)),
    "hessian": lambda f: hessian(summed(f)),
    "forward twice": lambda f: jacfwd(jacfwd(f)),
    "reverse over forward": lambda f: jacrev(jacfwd(f)),
    "autograd over jacfwd": lambda f: by_autograd(jacfwd(f), 1),
    "autograd thrice": lambda f: by_autograd(f, 3),
}


@pytest.mark.parametrize("how", DERIVATIVES)
@pytest.mark.parametrize("name", CUBE_ROOTS)
def test_every_way_to_differentiate_gives_the_formulas_derivative(name, how):
    solve, formula, c = solution_and_formula(name)
    found, expected = (DERIVATIVES[how](f)(c) for f in (solve, formula))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-9)


def test_torch_func_goes_to_any_order_and_autograd_says_where_it_stops():
    solve, formula, c = solution_and_formula("root")
    with pytest.raises(RuntimeError, match="3 orders.*torch.func"):
        by_autograd(solve, 4)(c)
    for _ in range(4):
        solve, formula = grad(summed(solve)), grad(summed(formula))
    torch.testing.assert_close(solve(c), formula(c))


@pytest.mark.parametrize(
    "name", ["tgcr", "tgcr of a function", "root", "minimize", "least_squares"]
)
def test_vmap_names_the_batched_form(name):
    with pytest.raises(ValueError, match="batched=True"):
        vmap(lambda c: CUBE_ROOTS[name](c).x)(torch.ones(3, 2, dtype=torch.float64))


@pytest.mark.parametrize(
    "F",
    [lambda x, c: x.detach() - c, lambda x, c: (x.sum() - c.sum()).expand(2)],
    ids=["cut", "singular"],
)
def test_a_derivative_that_does_not_exist_raises(F):
    c = torch.ones(2, dtype=torch.float64, requires_grad=True)
    result = root(lambda x: F(x, c), torch.zeros(2, dtype=torch.float64))
    assert result.converged
    with pytest.raises(RuntimeError, match="no derivative"):
        result.x[0].backward()


def test_a_first_derivative_costs_one_solve():
    c, passes = torch.tensor([2.0, 5.0], requires_grad=True), []

    def F(x):
        if x.requires_grad:
            x.register_hook(lambda _: passes.append(None))
        return 2 * x - c

    root(F, torch.zeros(2)).x.sum().backward()
    assert c.grad.tolist() == pytest.approx([0.5, 0.5]) and len(passes) <= 6


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", ["coalesce", "to_sparse_csr"])
def test_the_gradient_of_a_sparse_matrix_costs_its_entries(form):
    n = 300_000  # n × n numbers would be 720 GB
    entries = torch.full((n,), 2.0, dtype=torch.float64)
    A = torch.sparse_coo_tensor(torch.arange(n).expand(2, n), entries, check_invariants=True)
    A = getattr(A, form)().requires_grad_()
    tgcr(A, torch.ones_like(entries)).x.sum().backward()
    torch.testing.assert_close(A.grad.to_sparse_coo().coalesce().values(), -entries / 8)
