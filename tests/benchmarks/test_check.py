"""The `check` command."""

import re
from dataclasses import replace
from functools import partial

import pytest
import torch

from benchmarks import check, iterations, networks
from benchmarks.__main__ import main
from benchmarks.stand_in import IdleGraph, RecordedGraph, graphs_on_the_cpu


def test_check_reports_agreement_and_cost(capsys):
    assert main(["check", "--device", "cpu", "--width", "16"]) == 0
    out = capsys.readouterr().out
    assert (
        out.count("| yes |") == len(check.SCENARIOS)
        and "| NLTGCR | " in out
        and "| AdamW, fused | " in out
    )


def test_check_fails_where_the_devices_step_differs(capsys, monkeypatch):
    def faulty(scenario, device, dtype, is_reference=False):
        return torch.full((3,), 1.1 if dtype == torch.float32 else 1.0)

    monkeypatch.setattr(check, "moved", faulty)
    assert main(["check", "--device", "cpu", "--width", "16"]) == 1
    assert "**no**" in capsys.readouterr().out


class RefusingGraph(IdleGraph):
    def capture_begin(self, *args, **kwargs):
        raise RuntimeError("operation not permitted")


@pytest.mark.parametrize("graph", [RecordedGraph, IdleGraph, RefusingGraph])
@pytest.mark.parametrize("name", check.FUSED_SCENARIOS)
def test_a_fused_step_agrees_only_if_it_is_captured_and_replayed(name, graph):
    scenario = replace(check.FUSED_SCENARIOS[name], steps=12)
    with graphs_on_the_cpu(graph):
        agrees = check.disagreement(scenario, torch.device("cpu")) < scenario.tolerance
    assert agrees == (graph is RecordedGraph)


def test_whole_iterations_are_timed_on_images_and_on_text(capsys, monkeypatch):
    small = {
        "images": iterations.Workload(partial(networks.cifar_resnet, 1), (2, 3, 8, 8), 10),
        "text": iterations.Workload(partial(networks.GPT, 9, 1, 8, 2, 4, True), (2, 4), 9, True),
    }
    monkeypatch.setattr(iterations, "WORKLOADS", small)
    monkeypatch.setattr(iterations, "WARM_UP", 1)
    monkeypatch.setattr(iterations, "TIMED", 2)
    iterations.print_table(list(small), torch.device("cpu"), fused=True)
    rows = re.findall(r"^\| (\w+)(?: \| \d+\.\d\d){6} \|$", capsys.readouterr().out, re.MULTILINE)
    assert rows == list(small)
