"""Fits and derivatives in the units, offsets and fill values that measured data has."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from nltgcr_torch import Status, fixed_point, least_squares, minimize, root, tgcr
from tests.emulation import tensor_cores

SINGLE = torch.float32
DOUBLE = torch.float64
T = torch.linspace(0, 6, 50, dtype=DOUBLE)


def decay(p, t=T):
    return p[..., :1] * (-p[..., 1:2] * t.to(p)).exp()


def noisy_decay(dtype=DOUBLE, *batch):
    truth = decay(torch.tensor([4.0, 0.6], dtype=DOUBLE))
    return (truth + 0.01 * torch.randn(*batch, len(T), dtype=DOUBLE)).to(dtype)


def relative_error(found, wanted):
    return ((found.double() - wanted).norm() / wanted.norm()).item()


@pytest.mark.parametrize(("dtype", "height", "time"), [(DOUBLE, 1e5, 1e-7), (SINGLE, 1e3, 1e-4)])
def test_the_gradient_of_a_rate_does_not_depend_on_its_units(dtype, height, time):
    data = noisy_decay()

    def gradient(height, time, dtype):
        y = (data * height).to(dtype).requires_grad_()
        start = torch.tensor([3 * height, 1 / time], dtype=dtype)
        fit = least_squares(lambda p: decay(p, T * time) - y, start)
        return torch.autograd.grad(fit.x[1], y)[0].double() * height * time

    assert relative_error(gradient(height, time, dtype), gradient(1.0, 1.0, DOUBLE)) < 1e-3


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize(("dtype", "fill"), [(SINGLE, -1e8), (DOUBLE, 1e30)])
def test_a_robust_fit_sees_past_a_fill_value(loss, dtype, fill):
    y = noisy_decay(dtype)
    y[11] = fill
    start = torch.tensor([3.0, 1.0], dtype=dtype)
    fit = least_squares(lambda p: decay(p) - y, start, loss=loss, f_scale=0.1)
    assert fit.converged and fit.x.tolist() == pytest.approx([4, 0.6], rel=0.02)


def test_a_huge_residual_that_no_unknown_moves_changes_nothing():
    y = noisy_decay(SINGLE)
    constant = torch.tensor([1e7])
    fit = least_squares(lambda p: torch.cat([constant, decay(p) - y]), torch.ones(2))
    assert fit.converged and fit.x.tolist() == pytest.approx([4, 0.6], rel=0.02)


@pytest.mark.parametrize("jvp", [None, "finite-difference"])
@pytest.mark.parametrize("start", [0.0, 1e-20, 1e-9])
def test_a_fit_leaves_a_tiny_start(start, jvp):
    fit = least_squares(lambda x: x - 5, torch.tensor([start]), jvp=jvp)
    assert fit.converged and fit.x.item() == pytest.approx(5)


@pytest.mark.parametrize(
    ("origin", "span", "degree"), [(1.8e9, 20, 1), (2_461_000, 30, 2), (1950, 70, 3)]
)
def test_a_polynomial_in_raw_times_is_fitted_in_few_iterations(origin, span, degree):
    u = torch.linspace(-1, 1, 80, dtype=DOUBLE)
    y = (2 * u + 1).sin() + 0.01 * torch.randn_like(u)
    powers = torch.vander(origin + span * u / 2, degree + 1)
    fit = least_squares(lambda p: powers @ p - y, torch.ones(degree + 1, dtype=DOUBLE))
    least = np.polyfit(u.numpy(), y.numpy(), degree, full=True)[1][0]
    assert fit.converged and fit.iterations < 40
    assert fit.fun.square().sum().item() == pytest.approx(least, rel=1e-3)


def test_many_active_bounds_take_few_iterations():
    A = torch.rand(120, 50, dtype=DOUBLE).cumsum(1)
    b = A[:, ::9].sum(1) + torch.randn(120, dtype=DOUBLE)
    fit = least_squares(lambda x: A @ x - b, torch.ones(50, dtype=DOUBLE), bounds=(0, None))
    expected, _ = scipy.optimize.nnls(A.numpy(), b.numpy())
    assert fit.converged and fit.iterations < 30
    torch.testing.assert_close(fit.x, torch.tensor(expected), rtol=0, atol=1e-6)


def test_a_fit_too_large_for_a_jacobian_is_scaled_too():
    t = T[:8].float() * 1e-4
    y = 500 * (1 + torch.rand(200, 1)) * (-2e4 * t).exp() + torch.randn(200, 8)
    start = torch.cat([torch.tensor([1e4]), torch.full((200,), 500.0)])
    fit = least_squares(lambda p: p[1:, None] * (-p[0] * t).exp() - y, start, max_iter=40)
    assert fit.method == "gauss-newton" and fit.x[0].item() == pytest.approx(2e4, rel=0.01)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_robust_fits_deviations_match_the_scatter_of_repeated_fits(loss):
    y = noisy_decay(DOUBLE, 300)
    y[:, 3::9] += 5 * torch.randn(300, 6, dtype=DOUBLE)
    start = torch.tensor([4.0, 0.6], dtype=DOUBLE).repeat(300, 1)
    fits = least_squares(lambda p: decay(p) - y, start, batched=True, loss=loss, f_scale=0.02)
    deviations = fits.covariance.diagonal(dim1=1, dim2=2).sqrt().median(0).values
    assert (deviations / fits.x.std(0)).tolist() == pytest.approx([1, 1], abs=0.3)


def test_undetermined_unknowns_leave_the_others_their_variance():
    y = noisy_decay()
    plain = least_squares(lambda p: decay(p) - y, torch.ones(2, dtype=DOUBLE))
    split = least_squares(
        lambda p: (p[0] + p[2]) * (-p[1] * T).exp() - y, torch.ones(4, dtype=DOUBLE)
    )
    rate_variance = pytest.approx(plain.covariance[1, 1].item(), rel=1e-4)
    assert split.covariance.diag().tolist() == [math.inf, rate_variance, math.inf, math.inf]


def test_a_member_of_a_batch_gets_the_answer_and_the_covariance_that_it_gets_alone():
    t = 5890 + torch.linspace(-4, 4, 80)
    y = 3000 + 8 * (-((t - 5890.3) ** 2)).exp() + 0.1 * torch.randn(3, 80)
    y[2] = 0

    def line(p):
        return p[..., :1] + p[..., 1:2] * (-((t - p[..., 2:]) ** 2)).exp()

    start = torch.tensor([3000.0, 5.0, 5890.0])
    alone = least_squares(lambda p: line(p) - y[0], start)
    batch = least_squares(lambda p: line(p) - y, start.repeat(3, 1), batched=True)
    assert batch.statuses[:2] == (Status.CONVERGED,) * 2
    torch.testing.assert_close(batch.x[0], alone.x)
    torch.testing.assert_close(
        batch.covariance[0].diag(), alone.covariance.diag(), rtol=1e-3, atol=0
    )


def test_a_signal_of_zeros_is_a_perfect_fit():
    assert least_squares(decay, torch.ones(2, dtype=DOUBLE)).converged


def test_a_model_that_autograd_follows_in_part_is_fitted_but_has_no_derivative():
    y = noisy_decay().requires_grad_()
    fit = least_squares(
        lambda p: (decay(p) + decay(p.detach() * 1.0)) / 2 - y, torch.ones(2, dtype=DOUBLE)
    )
    assert fit.converged and fit.x.tolist() == pytest.approx([4, 0.6], rel=0.02)
    with pytest.raises(RuntimeError, match="only a part"):
        fit.x[0].backward()


def test_a_failed_member_keeps_a_finite_iterate_and_the_others_their_gradient():
    c = torch.tensor([4.0, math.nan], dtype=DOUBLE, requires_grad=True)
    result = root(lambda x: x * x - c, torch.ones(2, dtype=DOUBLE), batched=True)
    assert result.statuses[1] is Status.NON_FINITE and result.x.isfinite().all()
    with pytest.warns(RuntimeWarning, match="forward solve failed"):
        result.x[0].backward()
    assert c.grad[0].item() == pytest.approx(0.25)


def test_inference_mode_is_named():
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        minimize(lambda x: x.square().sum(), torch.ones(2))


@pytest.mark.parametrize("solver", ["tgcr", "fixed_point"])
def test_tf32_changes_neither_a_solution_nor_its_gradient_and_is_restored(solver):
    W = torch.randn(40, 40) / 20
    b = torch.randn(6, 40, requires_grad=True)

    def solve():
        if solver == "tgcr":
            result = tgcr(torch.eye(40) + W, b, batched=True)
        else:
            result = fixed_point(lambda z: (z @ W + b).tanh(), 0 * b.detach(), batched=True)
        assert result.converged
        return result.x, *torch.autograd.grad(result.x.sum(), b)

    expected = solve()
    with tensor_cores():
        found = solve()
        assert torch.get_float32_matmul_precision() == "high" and torch.backends.cudnn.allow_tf32
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
