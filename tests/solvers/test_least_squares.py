import numpy as np
import pytest
import scipy.optimize
import torch

from nltgcr_torch import Status, least_squares

METHODS = ["levenberg-marquardt", "gauss-newton"]
T = torch.linspace(0, 4, 40, dtype=torch.float64)
START = torch.ones(3, dtype=torch.float64)


def curve(p):
    return p[..., :1] * (-p[..., 1:2] * T.to(p)).exp() + p[..., 2:]


def noisy(*batch, outliers=False):
    y = curve(torch.tensor([2.5, 1.3, 0.5]).double()) + 0.05 * torch.randn(*batch, len(T)).double()
    y[..., 5::13] += 2 * outliers
    return y


def by_scipy(y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    fit = scipy.optimize.least_squares(
        lambda p: (curve(torch.tensor(p)) - y).numpy(), START.numpy(), **tight, **options
    )
    return torch.tensor(fit.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.6, 2.0)])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_fits_agree_with_scipy_and_keep_within_bounds(loss, bounds, method):
    def residuals(p):
        assert bounds[0] <= p.min() and p.max() <= bounds[1]
        return curve(p) - y

    y, options = noisy(outliers=True), {"loss": loss, "f_scale": 0.3, "bounds": bounds}
    result = least_squares(residuals, START, method=method, **options)
    assert result.converged and result.method == method
    torch.testing.assert_close(result.x, by_scipy(y, **options), rtol=1e-5, atol=0)
    torch.testing.assert_close(result.fun, residuals(result.x))


def test_the_covariance_is_that_of_curve_fit_or_infinite():
    y = noisy()
    _, expected = scipy.optimize.curve_fit(lambda _, *p: curve(torch.tensor(p)), T, y, START)
    found = least_squares(lambda p: curve(p) - y, START).covariance
    torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-4, atol=0)
    redundant = least_squares(lambda p: p.sum() * T - y, START)
    assert redundant.converged and redundant.covariance.isinf().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_equals_its_fits_one_by_one(dtype, method):
    y = noisy(4).to(dtype)
    y[3, 0] = torch.nan
    batch = least_squares(
        lambda p: curve(p) - y, torch.ones_like(y[:, :3]), batched=True, method=method
    )
    assert batch.statuses == (Status.CONVERGED,) * 3 + (Status.NON_FINITE,)
    for i in range(3):
        alone = least_squares(lambda p, i=i: curve(p) - y[i].double(), START)
        torch.testing.assert_close(batch.x[i].double(), alone.x, rtol=1e-3, atol=0)
        if method == METHODS[0]:
            torch.testing.assert_close(
                batch.covariance[i].double(), alone.covariance, rtol=0.02, atol=0
            )


@pytest.mark.parametrize("jvp", [None, "finite-difference", "forward"])
def test_unknowns_and_residuals_may_be_trees(jvp):
    def residuals(p):
        return {"curve": p["size"] * (-p["rate"] * T).exp() - 2 * (-T).exp(), "z": p["z"] - 1j}

    start = {"size": START[0], "rate": START[0] / 3, "z": torch.zeros(2, dtype=torch.complex128)}
    result = least_squares(residuals, start, jvp=jvp)
    assert result.converged and result.fun["curve"].abs().max() < 1e-9
    torch.testing.assert_close(result.x["z"], torch.full_like(start["z"], 1j))


def test_a_function_in_numpy_gets_differences():
    y = noisy()
    result = least_squares(lambda p: curve(torch.from_numpy(p.numpy())) - y, START)
    torch.testing.assert_close(result.x, by_scipy(y), rtol=1e-5, atol=0)


def test_an_unknown_that_runs_off_to_no_effect_is_no_success():
    y = torch.cat([torch.tensor([-1.0]), 1 + torch.arange(5.0) % 2]).double()
    t = torch.arange(6.0).double()
    y[1] = 3  # the best rate is infinite
    assert not least_squares(lambda p: p[0] * (1 - (-p[1] * t).exp()) - y, START[:2]).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [({"loss": "l1"}, "loss='l1'"), ({"f_scale": 0}, "f_scale=0"), ({"method": "trf"}, "'trf'")],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        least_squares(torch.sin, START, **options)
