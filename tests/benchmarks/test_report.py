"""The tables, on made-up results whose right values are known, and on the published ones."""

import math
from unittest.mock import patch

import pytest

from benchmarks import BenchmarkError, config, provenance, results
from benchmarks.methods import METHODS, method
from benchmarks.protocol import known_rate
from benchmarks.report import algorithm, claims, networks, tasks
from benchmarks.report.findings import Findings
from benchmarks.report.names import method_of
from benchmarks.report.page import write_page
from benchmarks.report.summary import Summary
from benchmarks.report.tables import case_table, describe
from tests.processes import ROOT

PUBLISHED = ROOT / "benchmarks" / "results"


def write(folder, name, *curves, accuracies=(), hardware="one", choice="tuned", **more):
    """Store a run of 100 steps for each validation curve, whose points are 50 steps apart."""
    steps = [0, 50, 100]
    gradients = [method(name).gradients_per_step * count for count in steps]
    runs = [
        {
            "lr": 1,
            "seed": seed,
            "budget": 100,
            "status": "finished",
            "curve": {"steps": steps, "gradients": gradients, "seconds": steps}
            | dict.fromkeys(("train", "validation"), curve),
            "test": {"accuracy": accuracies[seed - 1]} if accuracies else {},
            "versions": provenance.of_run(name),
            "environment": {"hardware": hardware},
            **more,
        }
        for seed, curve in enumerate(curves, 1)
    ]
    setup = {"optimizer": name, "data": "made up", "gradients": 100, "bf16": False}
    setup |= {"unit": "steps", "steps_per_epoch": 50}
    folder.mkdir(parents=True, exist_ok=True)
    result = {"version": 1, "setup": setup, "runs": runs, "rates": {choice: 1}}
    results.write(folder / f"{name.replace(':', '_')}.json", result)


def cells(text):
    """Return the rows of the Markdown tables in a text."""
    lines = [line for line in text.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_the_cost_of_a_target_is_interpolated_on_the_seeds_that_both_ran(tmp_path):
    write(tmp_path, "nltgcr", [16, 4, 1])
    write(tmp_path, "sgd", [16, 3, 8])
    write(tmp_path, "adam-warmup-cosine", [16, 8, 2], [16, 8, 0.5])
    write(tmp_path, "adam-averaged", [16, 8, 3], [16, 8, 3])
    ours, missed = (Summary(tmp_path).versus(name) for name in ("nltgcr", "sgd"))
    assert (ours.best_loss, ours.gradients) == pytest.approx((0.5, 0.75))
    assert (missed.best_loss, missed.final_loss, missed.gradients) == pytest.approx(
        (1.5, 4, math.inf)
    )


def test_seconds_come_from_the_pace_study_where_it_has_run(tmp_path):
    write(tmp_path, "nltgcr-window", [16, 2, 1], hardware="another")
    write(tmp_path, "adam-warmup-cosine", [16, 8, 2])
    write(tmp_path, "adam-averaged", [16, 8, 3])
    summary = Summary(tmp_path)
    assert math.isnan(summary.versus("nltgcr-window").seconds)
    assert "seconds do not compare" in describe(summary)

    summary.set_pace({"nltgcr-window": 10, "nltgcr-window, first 40": 20, "adam": 9})
    assert summary.lines["nltgcr-window"].spent("seconds") == pytest.approx(80 * 0.02 + 120 * 0.01)
    assert summary.versus("nltgcr-window").seconds == pytest.approx((1.6 + 0.2) / 0.9)
    assert "seconds do not compare" not in describe(summary)


def test_a_median_is_not_taken_over_only_the_tasks_that_were_timed(tmp_path):
    for task, curve in {"autoencoder": [16, 2, 1], "regression": [16, 8, 4]}.items():
        folder = tmp_path / task / "cpu" / "main"
        write(folder, "nltgcr", curve)
        write(folder, "adam-warmup-cosine", [16, 8, 2])
        write(folder, "adam-averaged", [16, 8, 3])
    findings = Findings(tmp_path, "cpu", None)
    findings.named("autoencoder")[0].set_pace({"nltgcr": 10, "adam": 10})

    header, *rows = cells("\n".join(tasks.page(findings)))[:4]
    seconds = {row[0]: row[header.index("seconds")] for row in rows}
    assert seconds == {"**median**": "", "autoencoder": "0.50", "regression": ""}


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        ([0.81, 0.81], "ties with Nesterov"),
        ([0.80, 0.88], "ties with Nesterov"),
        ([0.83, 0.83], "ahead of Nesterov"),
        ([0.77, 0.77], "behind Nesterov"),
        ([0.81], "ahead of Nesterov, on one seed"),
    ],
)
def test_a_difference_within_the_seeds_spread_is_called_a_tie(tmp_path, ours, expected):
    curve = [4, 2, 1]
    write(tmp_path, "nltgcr", *[curve] * len(ours), accuracies=ours)
    write(tmp_path, "nesterov", curve, curve, accuracies=[0.79, 0.81])
    write(tmp_path, "adam", curve, curve, accuracies=[0.7, 0.7])
    assert cells(networks.verdicts([Summary(tmp_path)]))[1] == [
        "NLTGCR, one-gradient update",
        expected,
    ]


def test_the_headline_has_one_row_of_adam_which_validation_has_chosen(tmp_path):
    write(tmp_path, "adam", [4, 2, 1], accuracies=[0.5])
    write(tmp_path, "adam-warmup-cosine", [4, 2, 2], accuracies=[0.6])
    write(tmp_path, "adam-averaged", [4, 2, 3], accuracies=[0.7])
    rows = cells(networks.overview([Summary(tmp_path)]))
    assert rows[1:] == [["Adam", "50.00%"], ["length", "2 epochs, 1 seed"]]


def test_the_headline_says_which_method_and_which_update_ran(tmp_path):
    more = {"update": "full-batch", "test_at_half": {"accuracy": 0.5}}
    write(tmp_path, "nltgcr-window", [4, 2, 1], accuracies=[0.9], **more)
    write(tmp_path, "paper", [4, 3, 3], accuracies=[0.2])
    write(tmp_path, "paper-cosine", [4, 2, 1], accuracies=[0.8])
    write(tmp_path, "sgd", [4, 2, 1], accuracies=[0.7])
    summary = Summary(tmp_path)
    assert cells(networks.overview([summary]))[1:5] == [
        ["NLTGCR, window update", "90.00% ‡"],
        ["NLTGCR, window update, half the epochs", "50.00% ‡"],
        ["Algorithm 2 as printed", "20.00%"],
        ["authors' normalised form", "80.00%"],
    ]
    verdicts = [row[1] for row in cells(networks.verdicts([summary]))[1:]]
    assert verdicts == ["ahead of SGD, on one seed", "behind SGD, on one seed"]
    assert "‡ Every step sees the same data" in networks.overview_key([summary])
    assert cells(case_table(summary))[1][:3] == [
        "NLTGCR, window update",
        "nltgcr-window",
        "full-batch",
    ]


def test_a_further_rival_gets_its_best_variant_and_a_table_of_its_own(tmp_path):
    folder = tmp_path / "cora-gcn/cpu/main"
    write(folder, "nltgcr", [4, 2, 1], accuracies=[0.7])
    write(folder, "sam-warmup-cosine", [4, 3, 2], accuracies=[0.9])
    write(folder, "sam-warmup-cosine:radius=0.15", [4, 2, 1], accuracies=[0.8])
    page = "\n".join(networks.page(Findings(tmp_path, "cpu", None)))
    headline, _, further = page.partition("## Further rivals")
    assert "SAM" not in headline and ["SAM", "80.00%"] in cells(further)
    assert ["NLTGCR, one-gradient update", "behind SAM, on one seed"] in cells(further)


def test_every_optimizer_has_a_plain_name():
    assert not [name for name in METHODS if method_of(name) == name]


def test_report_finds_the_budget_that_has_results(tmp_path):
    write(tmp_path / "digits/quick/main", "adam", [4, 2, 1])
    with patch.object(Findings, "machines", return_value="a machine"):
        assert "`quick` budget" in write_page(tmp_path, None, None, draw=False).read_text()
    with pytest.raises(BenchmarkError, match="Pass --budget quick"):
        write_page(tmp_path, "cpu", None, draw=False)


def test_the_headline_does_not_call_a_known_rate_tuned(tmp_path):
    write(tmp_path, "adam", [4, 2, 1])
    assert "has the rate" in networks.overview_key([Summary(tmp_path)])
    write(tmp_path, "sgd", [4, 2, 1], choice="known")
    caption = networks.overview_key([Summary(tmp_path)])
    assert "did not tune" in caption and "has the rate" not in caption


def test_a_claim_is_judged_at_equal_epochs_and_at_equal_gradients(tmp_path):
    folder = tmp_path / "cora-gcn/cpu/main"
    write(folder, "paper", [8, 4, 1])
    write(folder, "nesterov", [8, 6, 3])
    write(folder, "adam", [8, 5, 2])
    rows = cells("\n".join(claims.page(Findings(tmp_path, "cpu", None))))
    assert [
        "GCN: it beats Nesterov and Adam",
        "reproduced: 1 against Nesterov 3, Adam 2",
        "not reproduced: 4 against Nesterov 3, Adam 2",
    ] in rows


@pytest.mark.parametrize(
    ("ours", "verdict"), [((1, 1.2), "reproduced"), ((1.5, 2.2), "a tie"), ((3, 3.2), "not")]
)
def test_a_claim_within_the_seeds_spread_is_a_tie(tmp_path, ours, verdict):
    folder = tmp_path / "cora-gcn/cpu/main"
    write(folder, "paper", *([8, 4, last] for last in ours))
    write(folder, "nesterov", [8, 7, 6], [8, 7, 6])
    write(folder, "adam", [8, 5, 2], [8, 5, 2])
    rows = cells("\n".join(claims.page(Findings(tmp_path, "cpu", None))))
    (by_epoch,) = (row[1] for row in rows if row[0].startswith("GCN"))
    assert by_epoch.startswith(verdict)


def test_every_variant_and_departure_has_a_row_of_its_own(tmp_path):
    count = 0
    for experiment in algorithm.EXPERIMENTS:
        case = config.load(experiment, "cpu").cases[0]
        for name in case.optimizers:
            write(tmp_path / experiment / "cpu" / case.name, name, [8, 1, 2], [8, 4, 3])
            count += 1
    rows = cells("\n".join(algorithm.page(Findings(tmp_path, "cpu", None))))
    assert len({tuple(row) for row in rows if row[-1] == "2 ± 1.4"}) == count
    assert ["Algorithm 2 as printed", "3", "0.9", "torch.func.jvp", "2 ± 1.4"] in rows


def test_the_known_rates_are_those_that_the_stored_tuning_chose():
    stored = {}
    known = {}
    for experiment in config.load(config.NETWORKS, "cpu").parts:
        for case in config.load(experiment, "cpu").cases:
            for path in (PUBLISHED / experiment / "cpu" / case.name).glob("*.json"):
                result = results.read(path)
                if "tuned" in result.get("rates", {}):  # there are none while it is being tuned
                    stored[path] = result["rates"]["tuned"]
                    known[path] = known_rate(case, result["setup"]["optimizer"])
    assert stored and known == stored


def test_the_results_page_is_what_the_stored_results_give(tmp_path):
    write_page(PUBLISHED, "cpu", tmp_path / "results.md", draw=False)
    pages = {page.relative_to(tmp_path): page.read_bytes() for page in tmp_path.rglob("*.md")}
    assert len(pages) > 5 and pages == {name: (ROOT / "docs" / name).read_bytes() for name in pages}


@pytest.mark.parametrize("name", ["sam-warmup-cosine", "nltgcr-closure"])
def test_an_optimizer_that_pace_has_not_timed_has_no_seconds(name, tmp_path):
    """The second is a name that only stored results still have."""
    write(tmp_path, "nltgcr", [16, 2, 1])
    (path,) = tmp_path.glob("*.json")
    path.write_text(path.read_text().replace('"nltgcr"', f'"{name}"'))
    write(tmp_path, "adam", [16, 8, 2])
    summary = Summary(tmp_path)
    summary.set_pace({"adam": 9})
    table = case_table(summary)
    assert name in table and "seconds in all" in table and "nan" not in table
