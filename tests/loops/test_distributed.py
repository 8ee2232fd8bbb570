import os
import subprocess
import sys

import pytest
import torch

from tests.helpers import batches, identical, trained, weights
from tests.loops.ranks import CASES, STEPS, WRAPPERS, model_of
from tests.processes import LOOPBACK, ROOT

every_wrapper = pytest.mark.parametrize("wrapper", WRAPPERS)
every_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, command = tmp_path_factory.mktemp("ranks"), [sys.executable, "-m", "tests.loops.ranks"]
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
    expected = weights(trained(build, batches(STEPS, full=full), model_of(case)))
    torch.testing.assert_close(first["weights"], expected, rtol=0, atol=1e-6)
    assert first["skipped"] == second["skipped"] == 2


@every_wrapper
@every_case
def test_a_distributed_checkpoint_resumes(ranks, wrapper, case):
    report = ranks[0][wrapper, case]
    identical(report["resumed"], report["weights"])
    assert report["state rows"] == (4 if wrapper == "fsdp" else 8)


@pytest.mark.parametrize(
    ("case", "usual", "most"),
    [("noisy", 1, 2), ("calm", 4, 4), ("paper", 3, 3), ("normalized", 5, 5)],
)
def test_all_reduces_are_as_documented(ranks, case, usual, most):
    assert set(ranks[0]["ddp", case]["all-reduces"]) == {1}
    counts = ranks[0]["fsdp", case]["all-reduces"]
    assert (sorted(counts)[STEPS // 2], max(counts)) == (usual, most)


@every_wrapper
def test_what_cannot_be_distributed_is_refused(ranks, wrapper):
    assert "finite-difference" in ranks[0][wrapper, "exact"]
    assert "'diagonal'" in ranks[0]["fsdp", "kronecker"]
