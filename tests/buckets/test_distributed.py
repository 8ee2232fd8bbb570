import os
import subprocess
import sys

import pytest
import torch

from nltgcr_torch import NLTGCR
from tests.buckets.ranks import CASES, LAYOUTS, REFUSALS, STEPS, WRAPPERS, at_the_average, model_of
from tests.helpers import batches, identical, never_pausing, trained, weights
from tests.processes import LOOPBACK, ROOT

every_wrapper = pytest.mark.parametrize("wrapper", WRAPPERS)
every_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, command = (
        tmp_path_factory.mktemp("ranks"),
        [sys.executable, "-m", "tests.buckets.ranks"],
    )
    processes = [
        subprocess.Popen([*command, str(rank), folder], cwd=ROOT, env=os.environ | LOOPBACK)
        for rank in range(2)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@every_wrapper
@every_case
def test_two_ranks_match_one_process_despite_nans_on_one(ranks, wrapper, case):
    first, second = (rank[wrapper, case] for rank in ranks)
    identical(first["weights"], second["weights"])
    build, full = CASES[case]
    expected = weights(
        trained(build, batches(STEPS, full=full), model_of(case), plain=case == "plain")
    )
    torch.testing.assert_close(first["weights"], expected, rtol=0, atol=1e-6)
    assert first["skipped"] == second["skipped"] == 2


@every_wrapper
@every_case
def test_a_distributed_checkpoint_resumes(ranks, wrapper, case):
    report = ranks[0][wrapper, case]
    identical(report["resumed"], report["weights"])
    assert report["state rows"] == (4 if wrapper == "fsdp" else 8)


@pytest.mark.parametrize("case", ["plain", "noisy", "calm", "paper", "normalized"])
def test_ddp_adds_at_most_one_all_reduce_to_an_ordinary_step(ranks, case):
    usual = sorted(ranks[0]["ddp", case]["all-reduces"])[STEPS // 2]
    assert usual == (0 if case == "plain" else 1)


def test_all_reduces_do_not_grow_with_depth(ranks):
    assert ranks[0]["depths"][0] == ranks[0]["depths"][1] > 0


def test_no_sync_equals_the_whole_batch(ranks):
    expected = weights(trained(NLTGCR, batches(STEPS), plain=True))
    torch.testing.assert_close(ranks[0]["no_sync"], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["fsdp1", "zero"])
def test_split_weights_train_and_the_papers_method_is_refused(ranks, kind, plain):
    (first, fall), (second, _) = (rank[kind, plain] for rank in ranks)
    identical(first, second)
    assert fall < 0.05 and all("FSDP1" in rank["paper on fsdp1"] for rank in ranks)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_matches_one_process_and_resumes(ranks, name):
    options = {"preconditioner": LAYOUTS[name], "adam_lr": 0.01}
    make = NLTGCR if name in ("kronecker", "diagonal") else never_pausing  # the others cannot
    expected = weights(trained(make, batches(STEPS), model_of("noisy"), plain=True, **options))
    torch.testing.assert_close(ranks[0][name][0], expected, rtol=0, atol=1e-6)
    identical(ranks[0][name][-1], ranks[1][name][0])


@pytest.mark.parametrize(
    "how", ["broadcast", ("fsdp1", "resumes", False), ("fsdp1", "resumes", True)]
)
def test_a_checkpoint_of_whole_tensors_resumes_exactly(ranks, how):
    for rank in ranks:
        assert rank[how][0] == rank[how][1]


@pytest.mark.parametrize("kind", REFUSALS)
def test_all_ranks_refuse_the_window_update_together(ranks, kind):
    assert all(REFUSALS[kind] in rank["window", kind] for rank in ranks)


def test_the_window_update_runs_under_join(ranks):
    (update, first), (_, second) = (rank["window", "join"] for rank in ranks)
    identical(first, second)
    assert update == "window" and not torch.equal(first, weights(model_of("noisy")))


def test_the_window_update_runs_if_only_some_layers_are_sharded(ranks):
    options = {"window": True, "preconditioner": "diagonal", "adam_lr": 0.01}
    expected = weights(trained(never_pausing, batches(6), model_of("noisy"), **options))
    torch.testing.assert_close(ranks[0]["window", "some layers sharded"][1], expected)


@pytest.mark.parametrize("wrapper", ["ddp", "fsdp"])
def test_the_average_is_that_of_one_process_and_leaves_no_trace(ranks, wrapper):
    expected, *_ = at_the_average(None)
    for rank in ranks:
        outputs, after_a_look, without = rank["averaged", wrapper]
        torch.testing.assert_close(outputs, expected)
        identical(after_a_look, without)


def test_join_lets_one_rank_go_on(ranks, plain):
    identical(ranks[0]["join", plain], ranks[1]["join", plain])
    assert not torch.equal(ranks[0]["join", plain], weights(trained(NLTGCR, batches(3))))


def test_version_1_loads_into_shards_and_held_gradients_are_refused(ranks):
    assert ranks[0]["version 1"] and "set_requires_gradient_sync" in ranks[0]["held"]


@every_wrapper
def test_what_cannot_be_distributed_is_refused(ranks, wrapper):
    assert "finite-difference" in ranks[0][wrapper, "exact"]


def test_the_papers_method_is_refused_under_join(ranks):
    assert all("DDP's join" in rank["paper under join"] for rank in ranks)
