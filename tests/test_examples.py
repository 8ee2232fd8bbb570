import runpy
import sys

import pytest

from tests.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
GOALS = {
    "cnn": lambda names: names["accuracy"] > 0.9,
    "curves": lambda names: abs(names["speed"] - 1.25) < 0.03 and abs(names["excess"]) < 1e-4,
    "finetune": lambda names: names["accuracy"] > 0.9,
    "pinn": lambda names: names["error"] < 0.01 and names["optimizer"].stats.calm,
    "equilibrium": lambda names: names["loss"] < 0.1 and names["model"][0].weight.grad.any(),
}


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_learns(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert GOALS[path.stem](runpy.run_path(str(path)))
