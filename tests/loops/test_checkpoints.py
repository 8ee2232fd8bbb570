import copy
import io
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch

from nltgcr_torch import NLTGCR
from tests.helpers import batches, close, identical, linear, network, snapshot, train, weights

FIXTURES = Path(__file__).parent.parent / "fixtures"
KINDS = {  # how to build each, and whether its batch is full
    "noisy": (NLTGCR, False),
    "calm": (partial(NLTGCR, m=2), True),
    "kronecker": (partial(NLTGCR, preconditioner="kronecker"), False),
    "paper": (partial(NLTGCR.paper, lr=0.5, m=2, momentum=0.5), False),
}


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


def started(kind, steps, dtype=torch.float64):
    build, full = KINDS[kind]
    model, data = network(dtype), batches(steps + 12, dtype, full)
    optimizer = build(model.parameters())
    train(model, optimizer, data[:steps])
    return model, optimizer, data[steps:]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("steps", [0, 1, 7, 13])
@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumes_bit_for_bit(kind, steps, dtype, device):
    model, optimizer, rest = started(kind, steps, dtype)
    twin = copy.deepcopy(model)
    resumed = KINDS[kind][0](twin.parameters(), m=3, lr=0.1)  # the checkpoint's options win
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert train(twin, resumed, rest) == train(model, optimizer, rest)
    assert resumed.stats == optimizer.stats


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_steps_identically(kind, duplicate, device):
    model, optimizer, rest = started(kind, 7)
    twin, copied = duplicate((model, optimizer))
    assert train(twin, copied, rest) == train(model, optimizer, rest)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", KINDS)
def test_version_1_checkpoints_resume_on_any_device_and_dtype(kind, dtype, device):
    """These files stand for what users have stored: never write them anew."""
    saved = torch.load(FIXTURES / f"v1-{kind}.pt", weights_only=True)
    model = network(dtype)
    model.load_state_dict(saved["model"])
    optimizer = KINDS[kind][0](model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.stats.steps == 11
    state = optimizer.state[model[0].weight]["p0"]
    identical(state, saved["optimizer"]["state"][0]["p0"].to(device, dtype))
    train(model, optimizer, [[t.to(device, dtype) for t in saved["batch"]]])
    tolerance = 1e-7 if dtype == torch.float64 else 2e-3
    torch.testing.assert_close(weights(model).double().cpu(), saved["next"], rtol=0, atol=tolerance)


def newer(state):
    state["param_groups"][0]["version"] = 2


def reshaped(state):
    state["state"][3]["v0"] = torch.zeros(5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (newer, "version 2.*Upgrade"),
        (reshaped, r"shape \(5,\).*'v0' of parameter 3"),
        (lambda state: state["state"][0].pop("pushed"), "lacks 'pushed'"),
        (lambda state: state["param_groups"][0].update(lr=-1), "lr=-1"),
        (lambda state: state.pop("state"), "has the keys"),
        (
            lambda s: s.update(torch.optim.Adam(network().parameters()).state_dict()),
            "another optim",
        ),
        (lambda s: s["param_groups"][0].update(params=[0, 1]), r"groups of \[2\]"),
        (lambda s: s["param_groups"][0].update(method="other"), "method='other'"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(make, damage, message):
    model, other = network(), network()
    optimizer, donor = make(model.parameters()), make(other.parameters(), lr=0.3)
    train(model, optimizer, batches(3)), train(other, donor, batches(6))
    before, saved = snapshot(model, optimizer), through_a_file(donor.state_dict())
    damage(saved)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)
    identical(snapshot(model, optimizer), before)
    assert optimizer.param_groups[0]["lr"] != 0.3


def test_loading_shares_no_memory_with_the_source(make):
    model, twin = linear(), linear()
    optimizer, other = make(model.parameters()), make(twin.parameters())
    train(model, optimizer, batches(5))
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(optimizer.state_dict())
    train(model, optimizer, batches(5)), train(twin, other, batches(5))
    close(model, twin, 0)
