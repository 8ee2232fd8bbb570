"""A weak baseline is a defect, and so is a wrong instrument."""

import itertools
from functools import partial

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch import nn

from benchmarks.baselines.anderson import Anderson
from benchmarks.baselines.departures import DEPARTURES, flat
from benchmarks.baselines.krylov import measure
from benchmarks.baselines.line_search import LBFGS
from benchmarks.memory import torch_bytes
from benchmarks.methods import WINDOW, method
from benchmarks.protocol import tune
from benchmarks.studies.linear import system
from nltgcr_torch import LossClosure
from tests.helpers import batches, close, closure_of, mse, network


def test_anderson_is_one_fixed_point_step_past_gmres():
    linear = system("nonsymmetric", 30)
    A, b = torch.from_numpy(linear.A), torch.from_numpy(linear.b)
    x, mixer = 0 * b, Anderson(None, 1.0)
    x = mixer.next(x, b - A @ x)
    for k in range(1, 10):
        x = mixer.next(x, b - A @ x)
        best, _ = scipy.sparse.linalg.gmres(linear.A, linear.b, rtol=0, restart=k, maxiter=1)
        np.testing.assert_allclose(x, best + linear.b - linear.A @ best, atol=1e-9)


def test_lbfgs_is_charged_what_one_long_torch_step_costs():
    def run(model, optimizer, steps):
        calls, batch = [], batches(1)[0]
        for _ in range(steps):
            optimizer.step(closure_of(optimizer, lambda: calls.append(0) or mse(model, batch)))
        return len(calls)

    ours, theirs = network(), network()
    options = {"max_iter": 15, "max_eval": 99, "history_size": 10, "line_search_fn": "strong_wolfe"}
    assert run(ours, LBFGS(ours.parameters(), 1.0), 15) == run(
        theirs, torch.optim.LBFGS(theirs.parameters(), **options), 1
    )
    close(ours, theirs)


@pytest.mark.parametrize("best", [1e-5, 3e-3, 1.0])
def test_the_grid_grows_until_the_best_is_inside(best):
    tried = []
    assert tune(lambda lr: tried.append(lr) or abs(np.log(lr / best)), 3e-3, 5) == best
    assert len(tried) >= 5 and min(tried) < best < max(tried)


def test_solvers_that_are_equal_in_theory_measure_equal(monkeypatch):
    monkeypatch.setattr("benchmarks.baselines.krylov.TIMING_SECONDS", 0)
    names = "TGCR(1)", "MINRES", "GMRES", "TGCR(100)"
    rows = [measure(name, system("quadratic", 200), 1, 300, torch.device("cpu")) for name in names]
    assert {row["solved"] for row in rows} == {"1 of 1"}
    assert np.ptp([row["iterations"] for row in rows]) <= 1


def test_memory_counts_storages_while_they_live():
    def call():
        kept = torch.zeros(100)
        for _ in range(3):
            (kept + 1).view(10, 10).mul_(2)
        return kept

    assert torch_bytes(call) == (800, 400)


def path_of(optimizer_name, lr, steps):
    """Return how far these steps move a network with dropout and BatchNorm, and its statistics."""
    model = network(torch.float64, nn.Dropout(0.1), nn.BatchNorm1d(8))
    start = flat(model.parameters())
    optimizer = method(optimizer_name).build(list(model.parameters()), lr=lr)
    for batch in batches(steps, size=256):
        optimizer.step(LossClosure(model, partial(mse, model, batch)))
    return flat(model.parameters()) - start, flat(model.buffers())


def test_the_departures_start_from_the_printed_algorithm():
    ours = path_of("departing:up_to=none", 0.3, 4)
    torch.testing.assert_close(ours, path_of("paper", 0.3, 4), rtol=1e-4, atol=1e-6)


def test_each_departure_changes_the_steps():
    paths = [path_of(f"departing:up_to={name}", 1.0, 8)[0] for name in ("none", *DEPARTURES)]
    assert all((new - old).norm() > 1e-3 * old.norm() for old, new in itertools.pairwise(paths))


def test_without_pairs_the_window_update_stores_none():
    model = network()
    optimizer = method("nltgcr-window-no-pairs").build(list(model.parameters()), lr=1.0)
    for batch in batches(10):
        optimizer.step(LossClosure(model, partial(mse, model, batch)))
    assert optimizer.stats.update == "window" and optimizer.stats.gradients >= 20
    assert not any("p0" in entry for entry in optimizer.state.values())


@pytest.mark.parametrize("name", ["nltgcr-window-no-pairs", "nltgcr-window-no-sharpness"])
def test_each_part_of_the_window_update_changes_the_steps(name):
    whole, without = (path_of(each, 1.0, 30)[0] for each in (WINDOW, name))
    assert (whole - without).norm() > 1e-3 * whole.norm()
