"""Forecasts of a user's series keep its dates, and go on past its end."""

import csv

import pytest
import torch

from benchmarks.__main__ import main
from benchmarks.data.dates import following
from benchmarks.data.table import read_column
from benchmarks.tasks.lstm import Series


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("1990 1995 2000", "2005 2010"),
        ("2020-10 2020-11 2020-12", "2021-01 2021-02"),
        ("2020-04-01 2020-07-01 2020-10-01", "2021-01-01 2021-04-01"),
        ("2019-11-30 2019-12-31 2020-01-31", "2020-02-29 2020-03-31"),
        ("2020-02-12 2020-02-19 2020-02-26", "2020-03-04 2020-03-11"),
        ("2020-01-01T22:00 2020-01-01T23:00", "2020-01-02T00:00 2020-01-02T01:00"),
    ],
)
def test_equal_steps_go_on(times, expected):
    assert following(times.split(), 2) == expected.split()


@pytest.mark.parametrize(
    "times",
    ["01/02/2020 01/03/2020", "2020-01-02 2020-01-03 2020-01-06", "2020-02-30 2020-02-31", "a b"],
)
def test_other_labels_are_counted_from_the_last(times):
    last = times.split()[-1]
    assert following(times.split(), 2) == [f"{last} + 1", f"{last} + 2"]


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("sales\n5\n3\n9\n", None),
        ("t,sales\n2020-03,9\n2020-02,3\n2020-01,5\n", ["2020-01", "2020-02", "2020-03"]),
        ("sales;Datum\n5;1.2.20\n3;2.2.20\n9;3.2.20\n", ["1.2.20", "2.2.20", "3.2.20"]),
        (",day,sales\n0,Mon,5\n1,Tue,3\n2,Wed,9\n", ["Mon", "Tue", "Wed"]),
        ("shop,year,sales\nA,2001,5\nA,2002,3\nA,2003,9\n", ["2001", "2002", "2003"]),
        ("year,quarter,sales\n20,1,5\n20,3,3\n21,1,9\n", ["20 1", "20 3", "21 1"]),
    ],
)
def test_the_labels_of_the_rows_are_found(text, times, tmp_path):
    (tmp_path / "sales.csv").write_text(text)
    column = read_column(tmp_path / "sales.csv")
    assert (column.values, column.times) == ([5, 3, 9], times)


@pytest.mark.parametrize("differencing", [False, True])
def test_each_forecast_of_the_future_feeds_the_next(differencing):
    extrapolating = torch.nn.Linear(1, 1)
    extrapolating.forward = lambda inputs: 3 * inputs[:, -1] - 3 * inputs[:, -2] + inputs[:, -3]
    series = Series([float(t * t) for t in range(30)], history=3, differencing=differencing)
    future = series.predict_future(extrapolating, 3).tolist()
    assert future == pytest.approx([900, 961, 1024], abs=0.01)


def forecast(folder, length, *flags):
    """Returns the exit code, and the rows of forecast.csv."""
    months = [f"{2000 + t // 12}-{t % 12 + 1:02},{50 + 2 * t + 9 * (t % 3)}" for t in range(length)]
    (folder / "sales.csv").write_text("\n".join(["Month,Sales", *months]))
    command = ["train", "lstm", "--csv", str(folder / "sales.csv"), "--steps", "100"]
    code = main([*command, "--device", "cpu", "--out", str(folder), *flags])
    texts = [path.read_text() for path in folder.rglob("forecast.csv")]
    return code, [row for text in texts for row in csv.DictReader(text.splitlines())]


def test_by_default_it_follows_a_trend_past_the_last_row(tmp_path):
    code, rows = forecast(tmp_path, 60, "--horizon", "3", "--history", "6")
    assert code == 0 and rows[0]["time"] == "2000-08" and rows[-4]["part"] == "test"
    future = [(row["time"], row["part"], row["actual"]) for row in rows[-3:]]
    assert future == [(f"2005-0{month}", "future", "") for month in (1, 2, 3)]
    values = [float(row["nltgcr, lr 1"]) for row in rows[-3:]]
    assert values == pytest.approx([170, 181, 192], abs=1)


def test_a_short_series_gets_a_shorter_history_unless_one_is_given(tmp_path, capsys):
    assert forecast(tmp_path, 16, "--history", "4") == (1, [])
    assert "For a history of 4, give at least 17" in capsys.readouterr().err
    code, rows = forecast(tmp_path, 16)
    assert code == 0 and len(rows) == 12 + 12


def test_the_flags_of_a_series_need_its_file(tmp_path, capsys):
    assert main(["train", "lstm", "--horizon", "3", "--out", str(tmp_path)]) == 1
    assert "--horizon 3 is for a series of your own" in capsys.readouterr().err
