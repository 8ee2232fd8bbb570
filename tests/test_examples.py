import re
import runpy
import sys

import numpy as np
import pytest
from PIL import Image

from tests.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
CIFAR = ROOT / "examples" / "cifar10.py"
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
@pytest.mark.parametrize(
    "path", [marked(x) for x in sorted(ROOT.glob("examples/*.py")) if x != CIFAR]
)
def test_an_example_learns(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert GOALS[path.stem](runpy.run_path(str(path)))


class Colours:
    """Stands in for CIFAR-10. An image's class is its strongest colour."""

    def __init__(self, root, train, transform, download):
        self.pixels = np.random.default_rng(train).integers(0, 200, (48, 32, 32, 3), np.uint8)
        self.pixels[np.arange(48), :, :, np.arange(48) % 3] += 50
        self.transform = transform

    def __len__(self):
        return len(self.pixels)

    def __getitem__(self, index):
        return self.transform(Image.fromarray(self.pixels[index])), index % 3


def before_the_port(script):
    """Undo each diff of the tutorial, which must therefore quote the example exactly."""
    diffs = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)
    for lines in (diff.splitlines(keepends=True) for diff in diffs):
        old, new = ("".join(x[1:] for x in lines if x[0] != sign) for sign in "+-")
        assert new in script
        script = script.replace(new, old)
    assert "NLTGCR(" not in script
    return script


@pytest.mark.parametrize("version", [str, before_the_port], ids=["ported", "original"])
def test_the_tutorials_script_learns_and_resumes(version, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchvision.datasets.CIFAR10", Colours)
    for epochs in ("10", "20"):
        monkeypatch.setattr(sys, "argv", ["cifar10.py", "--epochs", epochs])
        exec(version(CIFAR.read_text("utf-8")), names := {})
    assert re.findall(r"epoch (\d+)", capsys.readouterr().out) == [str(n) for n in range(1, 21)]
    assert min(names["train_accuracy"], names["test_accuracy"]) > 0.9
