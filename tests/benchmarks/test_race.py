import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import race, results
from benchmarks.racing import Race


def network():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1))


def error(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


@pytest.fixture
def entries(tmp_path):
    x = torch.randn(96, 4)
    y = x[:, :1] - x[:, 1:2]
    loader = DataLoader(TensorDataset(x[:64], y[:64]), 16, True, generator=torch.Generator())
    options = {"train": loader, "validation": [(x[64:], y[64:])], "out": tmp_path / "out"}
    return {"model": network, "loss": error, "steps": 20, "device": "cpu"} | options


def test_a_race_gives_the_table_and_the_plot_and_repeats_itself(entries, capsys):
    generator = torch.get_rng_state()
    first, second = race(**entries), race(**entries)
    assert "| nltgcr " in first.table and "| tuned Adam " in first.table
    assert first.plot.read_bytes().startswith(b"\x89PNG") and first.plot != second.plot
    assert 0 < first.loss == second.loss < math.inf and first.gradients > 0
    assert "| nltgcr-window " in first.table and first.loss != first.window_loss < math.inf
    assert "| final " in first.table and 0 < first.final_loss < math.inf
    assert " left" in capsys.readouterr().out and torch.equal(generator, torch.get_rng_state())


def test_a_race_takes_nesterov_and_each_methods_own_weight_decay(entries):
    decays = {"nltgcr": 0.3, "adam": 0.05, "nesterov": 5e-4}
    result = race(**entries, nesterov_lr=0.03, weight_decay=decays)
    assert "| Nesterov " in result.table and result.loss != race(**entries).loss
    setups = [results.read(path)["setup"] for path in result.plot.parent.glob("*.json")]
    given = {(x["optimizer"].split("-")[0], x["arguments"]["weight_decay"]) for x in setups}
    assert len(setups) == 5 and given == set(decays.items())


def test_a_race_says_when_its_win_needs_early_stopping(tmp_path):
    plain, overfitted = (Race("table", tmp_path, 0.5, 0.1, final) for final in (0.6, 4.0))
    assert "early stopping" in str(overfitted) and "early stopping" not in str(plain)


def test_a_race_takes_batches_that_are_dicts(entries):
    data = [{"x": x, "y": y} for x, y in entries["train"]]
    changes = {"train": data, "validation": data, "loss": lambda m, b: error(m, [*b.values()])}
    assert 0 < race(**entries | changes | {"steps": 3}).loss < math.inf


SHARED = network()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", SHARED),
        ("model", lambda: SHARED),
        ("model", lambda: None),
        ("loss", lambda model, batch: model(batch[0])),
        ("loss", lambda model, batch: error(model, batch) - 100),
        ("steps", 0),
        ("seeds", 1.5),
        ("adam_lr", -1),
        ("nesterov_lr", 0),
        ("weight_decay", 0.05),
        ("weight_decay", {"nesterov": 5e-4}),
        ("weight_decay", {"adam": -1}),
        ("train", iter([])),
        ("train", []),
        ("validation", []),
    ],
)
def test_a_races_bad_input_is_named_before_anything_is_written(entries, name, value):
    with pytest.raises(ValueError, match=f"Invalid {name}"):
        race(**entries | {name: value})
    assert not entries["out"].exists()
