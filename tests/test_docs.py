"""Runs every example of the README, the docs and the docstrings."""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sys
from functools import partial

import pytest

from nltgcr_torch import __version__
from tests.processes import ROOT, torchrun

pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page):
    """The Python blocks, each under the heading that it follows."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return {
        section.partition("\n")[0]: "".join(re.findall(r"```python\n(.*?)```", section, re.S))
        for section in text.split("\n## ")
        if "```python" in section
    }


def error_left(names):
    """The model's squared error, as a share of that of predicting the mean."""
    x, y = names["x"], names["y"]
    return (names["model"].to(x.device)(x) - y).square().mean() / y.var()


@pytest.mark.parametrize(
    "module",
    [
        "optimizer",
        "evaluation",
        "closure.loss_closure",
        "solvers.linear",
        "solvers.nonlinear",
        "solvers.fitting",
    ],
)
def test_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"nltgcr_torch.{module}"))
    assert attempted and not failed


def test_the_optimizer_page():
    names = {}
    for code in blocks("docs/optimizer.md").values():
        exec(code, names)
        assert error_left(names) < 1e-4


def readmes_loop():
    """Return it as a whole program, which ends by validating."""
    (loop,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    setting = "model, criterion = network(), nn.MSELoss()"
    validate = "def validate(model): print((criterion(model(x), y) / y.var()).item())"
    return "\n".join([SETTING, setting, validate, loop])


def test_the_readmes_loop(capsys):
    exec(readmes_loop(), names := {})
    assert float(capsys.readouterr().out) < 0.05
    assert names["optimizer"].stats.update == "window"


def test_the_algorithms_page_quotes_the_code():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("nltgcr_torch/**/*.py"))
    text = (ROOT / "docs/algorithms.md").read_text("utf-8")
    rows = [line for line in text.splitlines() if re.match(r"\| \d", line)]
    quoted = [code for row in rows for code in re.findall(r"`([^`]*)`", row)]
    assert len(quoted) > 15 and not [code for code in quoted if code not in source]


def test_the_solvers_page():
    exec("".join(blocks("docs/solvers.md").values()), names := {})
    assert names["roots"].converged and names["boxed"].converged


def test_the_benchmarks_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = blocks("docs/benchmarks.md").values()
    exec(code.replace("nltgcr_bench", "benchmarks"), names := {})
    assert names["result"].plot.exists()
    loss = re.search(r"one-gradient +\| untuned +\| \d+ +\| (\S+)", names["result"].table)[1]
    assert float(loss) < 0.05  # predicting the mean gives about 1


RECIPES = blocks("docs/tutorial.md")
SETTING, DISTRIBUTED = RECIPES.pop("A setting for the other examples"), RECIPES.pop("Several GPUs")


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_trains(recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(SETTING + RECIPES[recipe], names := {})
    assert error_left(names) < 0.05


def test_the_distributed_recipe_trains(tmp_path):
    check = "assert loss < 0.05 * y.var()\ndist.destroy_process_group()\n"
    (tmp_path / "train.py").write_text(SETTING + DISTRIBUTED + check)
    torchrun("train.py", cwd=tmp_path)
    assert (tmp_path / "checkpoint" / ".metadata").exists()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readmes_example_and_the_benchmarks_run_when_installed(source, tmp_path):
    def run(*command, **variables):
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    project, site = tmp_path / "project", tmp_path / "site"
    for folder in ("nltgcr_torch", "benchmarks", "configs"):
        unwanted = shutil.ignore_patterns("__pycache__", "results")
        shutil.copytree(ROOT / folder, project / folder, ignore=unwanted)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, project)
    pip = sys.executable, "-m", "pip"
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    if source == "wheel":
        run(*pip, "wheel", *offline, project)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@localhost")
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add"]):
            run(*git, *command)
        package = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, package)
    installed = {"bin", "nltgcr_bench", "nltgcr_torch", f"nltgcr_torch-{__version__}.dist-info"}
    assert set(os.listdir(site)) == installed
    homes = {"benchmarks": "nltgcr_bench", "configs": "nltgcr_bench/configs"}
    for folder, home in (homes | {"nltgcr_torch": "nltgcr_torch"}).items():
        for file in (project / folder).rglob("*.*"):
            assert (site / home / file.relative_to(project / folder)).exists(), file
    if source == "git":  # pip has built the same wheel
        return

    code = "import nltgcr_torch; print(nltgcr_torch.__file__)\n" + readmes_loop()
    output = run(sys.executable, "-c", code, PYTHONPATH=str(site))
    assert output.startswith(str(site)) and float(output.split()[-1]) < 0.05

    shutil.rmtree(project)
    bench = partial(run, sys.executable, site / "bin" / "nltgcr-bench", PYTHONPATH=str(site))
    assert "nanogpt" in bench("list")
    readme = (ROOT / "README.md").read_text("utf-8")
    bench(*re.search(r"python -m benchmarks (train .*)", readme)[1].split())
    assert list(tmp_path.glob("results/digits/train/**/*.png"))
    bench("run", "digits", "--optimizers", "nltgcr-cosine", "--seeds", "1")
    bench("report")
    assert "| nltgcr-cosine " in (tmp_path / "results/results/tasks.md").read_text("utf-8")


def test_the_readmes_figures_are_those_of_the_results_page():
    def rows(text):
        return {re.sub(r"[ -]", "", line) for line in text.splitlines() if line.startswith("|")}

    sections = (ROOT / "README.md").read_text("utf-8").split("\n## ")
    (readme,) = (section for section in sections if section.startswith("The paper's four"))
    page = (ROOT / "docs/results/networks.md").read_text("utf-8")
    assert len(rows(readme)) > 5 and rows(readme) <= rows(page)


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))], ids=os.path.basename
)
def test_links_lead_somewhere(page):
    page = ROOT / page
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in (re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings)
