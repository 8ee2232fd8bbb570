import json
from pathlib import Path

import pytest

from benchmarks import config, results
from benchmarks.__main__ import main
from benchmarks.report.summary import Summary
from benchmarks.studies import nist
from benchmarks.time_left import TimeLeft
from benchmarks.training import Training
from nltgcr_torch.versions import RULE_VERSIONS
from tests.processes import ROOT, torchrun

TINY = """version = 1
task = "digits"
optimizers = ["nltgcr", "adam"]
sweep = ["nltgcr:m=2"]
cpu = { gradients = 12, seeds = 2, points = 3, grid = 3 }
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a config, and returns the exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*flags, text=TINY):
        Path("tiny.toml").write_text(text)
        return main(["run", "tiny.toml", "--device", "cpu", *flags])

    return run


def stored(name, folder="results"):
    return json.loads(Path(folder, "tiny/cpu/main", f"{name}.json").read_text())


def losses(name, folder="results"):
    return [(r["lr"], r["seed"], r["curve"]["validation"]) for r in stored(name, folder)["runs"]]


def test_list_names_every_experiment(capsys):
    assert main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == config.names()
    assert config.names()[:5] == ["networks", "mnist-cnn", "cifar10-resnet32", "lstm", "cora-gcn"]


def test_with_epochs_all_take_the_same_steps_and_their_own_arguments(run):
    text = TINY + "\n[arguments]\nnltgcr-window = { weight_decay = 0.25 }\n"
    assert run("--epochs", "1", "--optimizers", "nltgcr,nltgcr-window", text=text) == 0
    plain, window = stored("nltgcr"), stored("nltgcr-window")
    epoch = plain["setup"]["steps_per_epoch"]
    curves = [result["runs"][-1]["curve"] for result in (plain, window)]
    assert [curve["steps"][-1] for curve in curves] == [epoch, epoch]
    assert [curve["gradients"][-1] for curve in curves] == [epoch, 2 * epoch + 1]
    assert [x["setup"]["arguments"] for x in (plain, window)] == [{}, {"weight_decay": 0.25}]


def test_the_first_half_of_a_window_run_is_a_run_of_half_the_epochs(run):
    flags = ("--optimizers", "nltgcr-window,paper-cosine", "--seeds", "1", "--no-tuning")
    run("--epochs", "2", *flags, text=TINY.replace("points = 3", "points = 4"))
    run("--epochs", "1", *flags, "--out", "half", text=TINY.replace("points = 3", "points = 2"))
    (whole,), (half,) = (stored("nltgcr-window", out)["runs"] for out in ("results", "half"))
    assert whole["test_at_half"] == half["test"] != whole["test"]
    assert "test_at_half" not in stored("paper-cosine")["runs"][0]  # its rate has not yet decayed


def test_a_run_prints_a_table_saves_a_plot_and_is_reported(run, capsys):
    assert run() == 0
    out = capsys.readouterr().out
    assert (
        "| nltgcr:m=2 " in out and "3 or more runs to tune rates, then 6" in out and " left" in out
    )
    assert Path("results/tiny/cpu/main/plot.png").read_bytes().startswith(b"\x89PNG")
    result = stored("adam")
    assert result["version"] == 1 and "torch" in result["runs"][0]["environment"]["versions"]
    assert [run["seed"] for run in result["runs"] if "test" in run] == [1, 2]
    assert run("--optimizers", "nltgcr,paper") == 0
    steps = [stored(name)["runs"][-1]["curve"]["steps"][-1] for name in ("nltgcr", "paper")]
    assert steps == [12, 6]  # probes are charged
    assert main(["report"]) == 0
    assert "(results/claims.md)" in Path("results/results.md").read_text()
    assert "| not tested at this budget" in Path("results/results/claims.md").read_text()


def test_the_estimate_runs_out_with_the_last_run_though_the_grid_grows(run, monkeypatch):
    left = []
    finish = TimeLeft.finish

    def recorded(self, case, gradients):
        finish(self, case, gradients)
        left.append(self.cases[case].gradients_left)

    monkeypatch.setattr(TimeLeft, "finish", recorded)
    assert run("--optimizers", "adam", text=TINY + "centres = { adam = 1e-5 }\n") == 0
    assert len(left) > 3 + 2
    assert left[-3:] == [24, 12, 0]


def test_an_interrupted_run_resumes_without_repeating_itself(run, monkeypatch):
    assert run("--out", "whole") == 0
    original, calls = Training.run, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(Training, "run", interrupted)
    assert (run(), run()) == (130, 0)
    names = "nltgcr", "nltgcr_m=2", "adam"
    assert [losses(name) for name in names] == [losses(name, "whole") for name in names]
    assert len(calls) == 1 + sum(len(losses(name)) for name in names)


def test_a_preempted_run_goes_on_from_its_middle(run, monkeypatch, capsys):
    def preempted(self, budget):
        if self.steps == 9 and not calls:
            calls.append(None)
            raise KeyboardInterrupt
        return step(self, budget)

    assert run("--optimizers", "nltgcr", "--out", "whole") == 0
    step, calls = Training.step, []
    monkeypatch.setattr(Training, "step", preempted)
    monkeypatch.setattr("benchmarks.protocol.SECONDS_BETWEEN_SAVES", 0)
    assert run("--optimizers", "nltgcr", "--redo") == 130
    assert "without --redo" in capsys.readouterr().err
    assert run("--optimizers", "nltgcr") == 0
    assert "resumed after 8 gradients" in capsys.readouterr().out
    assert losses("nltgcr") == losses("nltgcr", "whole") and not list(Path("results").rglob("*.pt"))
    assert stored("nltgcr")["runs"][0]["test"] == stored("nltgcr", "whole")["runs"][0]["test"]


def test_the_test_is_taken_at_the_best_validation_loss(run, monkeypatch):
    def ruinous(self, budget):
        if self.steps == 10:
            next(self.model.parameters()).data.normal_()
        return step(self, budget)

    step = Training.step
    monkeypatch.setattr(Training, "step", ruinous)
    assert run("--optimizers", "nltgcr") == 0
    first = stored("nltgcr")["runs"][0]
    assert (
        first["test"]["loss"] < first["curve"]["validation"][0] < first["curve"]["validation"][-1]
    )


def test_tuning_can_be_skipped_and_an_exact_product_is_charged(run):
    text = TINY + "known_rates = { adam = 0.02 }"
    assert run("--no-tuning", "--optimizers", "adam,paper:jvp=forward", text=text) == 0
    assert [(lr, seed) for lr, seed, _ in losses("adam")] == [(0.02, 1), (0.02, 2)]
    assert stored("paper_jvp=forward")["runs"][0]["curve"]["steps"][-1] == 6


def test_several_experiments_end_in_one_table_and_one_figure(run, data_dir, capsys):
    Path("digits.toml").write_text(TINY)
    Path("series.toml").write_text(TINY.replace("digits", "lstm"))
    text = 'version = 1\nexperiments = ["digits.toml", "series.toml"]'
    assert run("--no-tuning", "--data-dir", str(data_dir), text=text) == 0
    table = Path("results/tiny/cpu/table.md").read_text()
    assert table in capsys.readouterr().out + "\n" and "| repeat the last value" in table
    assert "digits: accuracy" in table and "series: RMS error" in table
    for folder in ("tiny/cpu", "digits/cpu/main"):  # of all networks, and of one
        assert Path("results", folder, "figure.png").read_bytes().startswith(b"\x89PNG")
        assert Path("results", folder, "figure.pdf").read_bytes().startswith(b"%PDF")
    assert "part,actual,nltgcr," in Path("results/series/cpu/main/forecast.csv").read_text()


def test_results_of_other_data_or_of_the_wrong_shape_are_refused(run, capsys, monkeypatch):
    assert run("--optimizers", "nltgcr") == 0
    with monkeypatch.context() as patch:
        patch.setattr("benchmarks.task.digest", lambda *tensors: "other")
        assert run("--optimizers", "nltgcr") == 1 and "data_digest" in capsys.readouterr().err
    results.write(Path("results/tiny/cpu/main/nltgcr.json"), stored("nltgcr") | {"runs": [3]})
    assert main(["report"]) == 1 and "nltgcr.json" in capsys.readouterr().err


def test_finished_runs_are_replaced_only_on_request(run, capsys):
    run()
    before, longer = stored("nltgcr"), TINY.replace("12", "15")
    assert run(text=longer) == 1 and "gradients 12, not 15" in capsys.readouterr().err
    assert stored("nltgcr") == before
    adam = stored("adam")
    assert run("--redo", "--optimizers", "nltgcr") == 0
    assert stored("adam") == adam and stored("nltgcr") != before


def test_stale_runs_are_marked_by_report_and_named_and_made_again_by_run(run, capsys):
    def marked():
        assert main(["report"]) == 0
        rows = Path("results/results/tasks.md").read_text().splitlines()
        return [row.split("|")[2].strip() for row in rows if row.startswith("|") and "†" in row]

    assert run() == 0 and not marked()
    fresh, old = stored("adam"), stored("nltgcr")
    del old["runs"][0]["versions"]  # as the earlier releases wrote it
    old["runs"][1]["versions"]["default"] = RULE_VERSIONS["default"] - 1
    results.write(Path("results/tiny/cpu/main/nltgcr.json"), old)
    assert marked() == ["nltgcr"]
    assert run() == 0 and capsys.readouterr().out.count("stale") == 2
    assert not marked() and stored("adam") == fresh and len(stored("nltgcr")["runs"]) == 2


def test_only_the_run_that_lacks_its_test_result_is_made_again(run, capsys):
    assert run() == 0
    whole, old = stored("adam"), stored("adam")
    old["runs"][-1]["test"] = {}
    results.write(Path("results/tiny/cpu/main/adam.json"), old)
    assert run() == 0 and capsys.readouterr().out.count("running it again") == 1
    assert stored("adam")["runs"][:-1] == whole["runs"][:-1]
    assert stored("adam")["runs"][-1]["test"] == whole["runs"][-1]["test"]


def test_a_diverged_run_is_recorded_as_such(run, capsys):
    assert run("--optimizers", "sgd", text=TINY + "paper_rates = { sgd = 1e30 }") == 0
    assert stored("sgd")["runs"][-1]["status"] == "diverged"
    assert "(2 of 2 diverged)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        (["--optimizers", "adam,adan"], TINY, "Unknown optimizer 'adan'"),
        (["--optimizers", "nltgcr:m=0"], TINY, "m=0"),
        (["--cases", "other"], TINY, "choose from main"),
        (["--csv", "x.csv"], TINY, "only lstm"),
        ([], TINY.replace("version = 1", "version = 2"), "version = 2"),
        ([], TINY + "seed = 3", "'seed'"),
        ([], TINY + "options = { size = 3 }", "'size'"),
        ([], TINY.replace("digits", "faces"), "task = 'faces'"),
    ],
)
def test_bad_input_is_named_before_any_work(run, capsys, flags, text, message):
    assert run(*flags, text=text) == 1
    assert message in capsys.readouterr().err and not Path("results").exists()


def test_lstm_takes_a_users_series(run, data_dir, capsys):
    series = str(data_dir / "series" / "shampoo.csv")
    assert run("--csv", series, "--optimizers", "lbfgs", text=TINY.replace("digits", "lstm")) == 0
    (folder,) = Path("results/tiny/cpu").iterdir()
    assert Summary(folder).setup["data"] == "shampoo.csv"
    assert "36 values from column 'Value'" in capsys.readouterr().out


STUDIES = {
    "linear": '[[systems]]\nkind="poisson-3d"\nn=27\nstarts=2\nlimit=30\nsolvers=["TGCR(1)"]',
    "bilinear": 'n = 4\nstarts = 1\nlimit = 50\nsolvers = ["TGCR(1)"]',
    "bratu": "sides = [5]\nstrength = 0.5",
    "overhead": "optimizers = { nltgcr = 2 }\nmillions = [1]\nscaling_steps = 2",
    "pace": 'experiments = ["digits"]\noptimizers = ["sgd"]\nsteps = 2\nheavy = {}',
    "nist": "",
    "combinations": "count = 1",
    "solver_speed": "sizes = []\nside = 8\nbatches = [2]\nfits = 3\nturns = 1",
    "ablation": 'minibatch = []\nfull_batch = ["short.toml"]\nseeds = 1',
}
EXPECTED = {
    "linear": "2 of 2",
    "bilinear": "1 of 1",
    "overhead": "| nltgcr, 1 million",
}
EXPECTED |= {"pace": "| digits", "ablation": "| no window", "nist": "| Thurber, start 2"}
EXPECTED |= {"solver_speed": "| 3 fits", "combinations": "| seeds 0 to 0"}


@pytest.mark.parametrize("study", STUDIES)
def test_every_study_runs(run, study, capsys, monkeypatch):
    for module in ("baselines.krylov", "studies.bratu"):
        monkeypatch.setattr(f"benchmarks.{module}.TIMING_SECONDS", 0)
    for steps in ("FIRST_STEPS", "EARLY_STEPS"):
        monkeypatch.setattr(f"benchmarks.studies.overhead.{steps}", 1)
    one_fit = {"Thurber": nist.problems()["Thurber"]}
    monkeypatch.setattr(nist, "problems", lambda: one_fit)
    monkeypatch.setattr("benchmarks.studies.solver_speed.SMALL_FITS", tuple(one_fit))
    Path("short.toml").write_text(TINY.replace("digits", "pinn"))
    assert run(text=f'version = 1\nstudy = "{study}"\n{STUDIES[study]}') == 0
    assert EXPECTED.get(study, "newton_krylov") in capsys.readouterr().out


def test_torchrun_shares_out_the_jobs(run):
    run()
    command = ["-m", "benchmarks", "run", "tiny.toml", "--device", "cpu", "--out", "two"]
    assert torchrun(*command).count("Plot:") == 1
    for name in ("nltgcr", "adam"):
        assert losses(name, "two") == losses(name)


def test_version_1_results_and_configs_still_open():
    """These files stand for what users have stored: never write them anew."""
    folder = ROOT / "tests" / "fixtures"
    assert config.load(str(folder / "v1-config.toml"), "cpu").cases[0].gradients == 12
    summary = Summary(folder / "v1-results" / "v1-config" / "cpu" / "main")
    stored_runs = json.loads((folder / "v1-results/v1-config/cpu/main/nltgcr.json").read_text())[
        "runs"
    ]
    first, second = (run["curve"]["validation"] for run in stored_runs)
    best = min((a * b) ** 0.5 for a, b in zip(first, second, strict=True))
    assert summary.lines["nltgcr"].best == pytest.approx(best) and summary.lines["adam"].lr == 0.1
    assert summary.versus("nltgcr", "adam").best_loss == pytest.approx(
        best / summary.lines["adam"].best
    )


def test_a_study_that_does_not_exist_is_named(run, capsys):
    assert run(text='version = 1\nstudy = "stress"') == 1
    assert "study = 'stress': name a file" in capsys.readouterr().err
