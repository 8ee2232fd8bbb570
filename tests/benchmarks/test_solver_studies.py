import pytest
import torch

from benchmarks.memory import torch_bytes
from benchmarks.studies import nist
from nltgcr_torch import least_squares


def test_a_large_fit_never_forms_its_jacobian():
    n, results = 5000, []
    y = torch.rand(n, dtype=torch.float64)

    def residuals(x):
        return torch.cat([x + x**3 - y, x.diff()])

    peak, _ = torch_bytes(lambda: results.append(least_squares(residuals, 0 * y)))
    slope = torch.func.grad(lambda x: residuals(x).square().sum())(results[0].x)
    assert results[0].converged and slope.abs().max() < 1e-6 and peak < 200 * y.nbytes


@pytest.mark.parametrize("name", ["BoxBOD", "Eckerle4", "Hahn1", "Lanczos3", "MGH09", "Rat43"])
def test_nists_hard_regressions_get_their_certified_digits(name):
    row = nist.measure(name, start=0)
    assert row["digits"] >= 5 and row["digits of the deviations"] >= 4
