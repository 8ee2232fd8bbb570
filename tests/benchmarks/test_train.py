import shutil
import signal
from pathlib import Path

import pytest
import torch

from benchmarks.__main__ import main
from benchmarks.data.source import DataSource
from benchmarks.protocol import builder
from benchmarks.training import Training
from tests.helpers import identical
from tests.processes import ROOT

FOLDER = Path("digits/train/main")


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *flags: main(
        ["train", "digits", "--device", "cpu", "--batch-size", "128", *flags]
    )


def test_it_prints_each_epoch_and_the_test_and_draws_one_plot(train, capsys):
    assert train("--optimizer", "adam,nltgcr", "--lr", "0.02", "--epochs", "2", "--m", "2") == 0
    out = capsys.readouterr().out
    assert "adam, lr 0.02: 2 × 9 steps" in out and "nltgcr:m=2, lr 1:" in out
    assert out.count("epoch 2: training loss") == out.count("test: loss") == 2
    assert ("results" / FOLDER / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["nltgcr", "nltgcr-window:m=2", "adam-averaged", "muon"])
def test_ctrl_c_saves_and_the_same_command_ends_on_the_same_weights(train, name, monkeypatch):
    def interrupted(self, budget):
        if self.steps == 12:
            signal.raise_signal(signal.SIGINT)
        return step(self, budget)

    flags, step = ("--optimizer", name, "--epochs", "2"), Training.step
    assert train(*flags, "--out", "whole") == 0
    monkeypatch.setattr(Training, "step", interrupted)
    assert (train(*flags), train(*flags)) == (130, 0)
    whole, resumed = (torch.load(next((out / FOLDER).glob("*.pt"))) for out in ("whole", "results"))
    identical(resumed["model"], whole["model"])
    assert resumed["curve"]["train"] == whole["curve"]["train"]


@pytest.mark.parametrize(
    ("name", "flags"),
    [("nltgcr-window:jvp=forward:momentum=0.5", ["--m", "3"]), ("nltgcr-window", ["--fp16"])],
)
def test_the_window_update_runs_under_its_own_name_and_is_charged(train, name, flags):
    assert train("--optimizer", name, "--steps", "27", *flags) == 0
    saved = torch.load(next(("results" / FOLDER).glob("*.pt")))
    run = saved["optimizer"]["param_groups"][0]["run"]
    assert run["update"] == "window" and saved["counts"][1] == run["gradients"] > 30
    assert saved["curve"]["train"][-1] < saved["curve"]["validation"][0] / 2


def test_fused_reaches_each_optimizer_that_has_it(train):
    assert train("--optimizer", "nltgcr,sgd,adam-averaged", "--epochs", "2", "--fused") == 0
    saved = [torch.load(path) for path in ("results" / FOLDER).glob("*-fused*.pt")]
    assert [each["optimizer"]["param_groups"][0]["fused"] for each in saved] == [True] * 3
    assert all(each["curve"]["validation"][-1] < each["curve"]["validation"][0] for each in saved)


def test_a_run_that_diverges_fails_and_claims_no_checkpoint(train, capsys):
    assert train("--optimizer", "sgd", "--lr", "1e30", "--epochs", "1") == 1
    printed = capsys.readouterr()
    assert "lower --lr" in printed.err and "Checkpoints" not in printed.out
    assert not list(Path("results").rglob("*.pt"))


def test_a_version_1_checkpoint_resumes(train, capsys):
    """This file stands for what users have stored: never write it anew."""
    ("results" / FOLDER).mkdir(parents=True)
    shutil.copy(
        ROOT / "tests/fixtures/v1-train.pt", "results" / FOLDER / "sgd-lr0.3-seed1-batch128.pt"
    )
    assert train("--optimizer", "sgd", "--epochs", "2") == 0
    out = capsys.readouterr().out
    assert "resumed at step 9" in out and "epoch 1:" not in out and "epoch 2:" in out


def test_a_full_batch_prints_few_lines_and_saves_its_best_weights(tmp_path, capsys):
    assert main(["train", "pinn", "--steps", "250", "--device", "cpu", "--out", str(tmp_path)]) == 0
    assert 10 < capsys.readouterr().out.count("training loss") <= 20
    saved = torch.load(next(tmp_path.rglob("*.pt")))
    task = builder("pinn")(DataSource(), torch.device("cpu"))
    model = task.model()
    model.load_state_dict(saved["best_model"])
    best = min(saved["curve"]["validation"])
    assert task.evaluate(model, "validation")["loss"] == pytest.approx(best, rel=1e-3)
    assert saved["counts"][0] == 250


@pytest.mark.parametrize("name", ["nltgcr", "adam", "paper-normalized"])
def test_fp16_trains(train, name):
    assert train("--fp16", "--optimizer", name, "--epochs", "3") == 0
    curve = torch.load(next(("results" / FOLDER).glob("*fp16.pt")))["curve"]["validation"]
    assert curve[-1] < curve[0]


def test_a_damaged_checkpoint_or_one_of_other_data_is_refused(train, capsys, monkeypatch):
    assert train("--epochs", "1") == 0
    (path,) = Path("results").rglob("*.pt")
    whole = path.read_bytes()
    weights = torch.load(path)["model"]["1.weight"].numpy().tobytes()
    path.write_bytes(whole.replace(weights, bytes(len(weights)), 1))
    assert train("--epochs", "2") == 1 and "damaged" in capsys.readouterr().err

    path.write_bytes(whole)
    monkeypatch.setattr("benchmarks.task.digest", lambda *tensors: "other")
    assert train("--epochs", "2") == 1 and "data_digest" in capsys.readouterr().err
    assert path.read_bytes() == whole


def test_a_full_disk_gives_a_message_and_leaves_no_partial_file(train, capsys, monkeypatch):
    def write_half(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert train("--epochs", "1") == 1 and "No space left" in capsys.readouterr().err
    assert not list(Path("results").rglob("*.*"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--optimizer", "adan"], "Unknown optimizer 'adan'"),
        (["--optimizer", "adam", "--m", "2"], "no window"),
        (["--lr", "1,2"], "2 rates"),
        (["--device", "cuda:99"], "--device cuda:99: torch finds"),
        (["--case", "other"], "choose from main"),
    ],
)
def test_bad_input_is_named_before_any_work(train, capsys, flags, message):
    assert train(*flags) == 1
    assert message in capsys.readouterr().err and not Path("results").exists()
