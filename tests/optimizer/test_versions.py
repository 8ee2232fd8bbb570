"""A rule's version stands for the steps that it takes.

If this fails, the change has altered a rule. Raise its version in `nltgcr_torch/versions.py`, and
store the new trajectory with `python -m tests.optimizer.test_versions`. Stored ones never change.
"""

import json
from functools import partial

import pytest
import torch

import nltgcr_torch
from nltgcr_torch import NLTGCR
from nltgcr_torch.versions import RULE_VERSIONS
from tests.helpers import batches, closure_of, network, train
from tests.processes import ROOT


def losses(make, full, steps):
    model = network()
    return train(model, make(model.parameters()), batches(steps, full=full))


def saddle_losses():
    """On the way out of the saddle the window restarts, and the direction turns."""
    x = torch.tensor([1e-3, 2e-3, 1e-3], dtype=torch.float64, requires_grad=True)
    optimizer = NLTGCR([x], lr=0.3, full_batch=True)

    def loss():
        return (x[0] ** 2 - 1) ** 2 + 30 * (x[1] - x[0] ** 2) ** 2 + (x[2] * x[1] - 1) ** 2

    return [optimizer.step(closure_of(optimizer, loss)).item() for _ in range(30)]


def solver_residuals():
    c = torch.linspace(1, 2, 6, dtype=torch.float64)
    start = torch.ones_like(c)
    results = [
        nltgcr_torch.tgcr(torch.outer(c, c.flip(0)) / 9 + c.diag(), c),
        nltgcr_torch.root(lambda x: x**3 + x.roll(1) - 4 * c, start),
        nltgcr_torch.root(lambda x: x**3 + x.roll(1) - 4 * c, start, method="nltgcr"),
        nltgcr_torch.fixed_point(lambda x: (c * x.roll(1)).cos(), start),
        nltgcr_torch.minimize(lambda x: (x**4 - c * x * x.roll(1)).sum(), start),
        nltgcr_torch.least_squares(lambda p: (-p[0] * c).exp() * p[1] - c.cos(), start[:2]),
    ]
    return [residual for result in results for residual in result.residuals[:4]]


TRAJECTORIES = {
    "default": lambda: losses(NLTGCR, False, 64) + losses(NLTGCR, True, 20),
    "window": lambda: losses(partial(NLTGCR, window=True, m=2), False, 64),
    "full-batch": saddle_losses,
    "paper": lambda: losses(partial(NLTGCR.paper, lr=0.5, m=2, momentum=0.5), False, 8),
    "solvers": solver_residuals,
}


def path_of(rule):
    return ROOT / "tests" / "fixtures" / f"trajectory-{rule}-{RULE_VERSIONS[rule]}.json"


@pytest.mark.parametrize("rule", RULE_VERSIONS)
def test_each_rule_takes_the_steps_of_its_version(rule):
    assert TRAJECTORIES[rule]() == pytest.approx(json.loads(path_of(rule).read_text()), rel=1e-4)


if __name__ == "__main__":
    for rule, trajectory in TRAJECTORIES.items():
        if not path_of(rule).exists():
            path_of(rule).write_text(json.dumps(trajectory(), indent=0) + "\n")
