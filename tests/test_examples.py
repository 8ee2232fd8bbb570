import runpy
import sys

import pytest

from tests.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
GOALS = {
    "cnn": lambda names: names["accuracy"] > 0.9,
    "curves": lambda names: abs(names["speed"] - 1.25) < 0.03 and abs(names["excess"]) < 1e-4,
    "finetune": lambda names: names["accuracy"] > 0.9,
    "pinn": lambda names: names["error"] < 0.01 and names["optimizer"].stats.full_batch,
    "equilibrium": lambda names: names["loss"] < 0.1 and names["model"][0].weight.grad.any(),
}


def marked(path):
    marks = [pytest.mark.download] if path.stem == "finetune" else []
    return pytest.param(path, marks=marks, id=path.stem)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("path", [marked(path) for path in sorted(ROOT.glob("examples/*.py"))])
def test_an_example_learns(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert GOALS[path.stem](runpy.run_path(str(path)))
