import copy
import io
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)

from nltgcr_torch import NLTGCR, LossClosure, Stats
from tests.helpers import batches, close, identical, linear, mse, network, snapshot, train, weights

FIXTURES = Path(__file__).parent.parent / "fixtures"
KINDS = {  # how to build each, and whether its batch is full
    "noisy": (NLTGCR, False),
    "calm": (partial(NLTGCR, m=2), True),
    "kronecker": (partial(NLTGCR, preconditioner="kronecker"), False),
    "paper": (partial(NLTGCR.paper, lr=0.5, m=2, momentum=0.5), False),
    "window": (
        partial(NLTGCR, window=True, m=2, weight_decay=1e-4, decoupled_weight_decay=False),
        False,
    ),
}
OLD_KINDS = ["noisy", "calm", "kronecker", "paper"]  # those of versions 1 to 4
UPDATES = {"calm": "full-batch", "paper": "paper", "window": "window"}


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
@pytest.mark.parametrize("kind", OLD_KINDS)
def test_version_1_checkpoints_resume_on_any_device_and_dtype(kind, dtype, device):
    """These files stand for what users have stored: never write them anew."""
    saved = torch.load(FIXTURES / f"v1-{kind}.pt", weights_only=True)
    model = network(dtype)
    model.load_state_dict(saved["model"])
    optimizer = KINDS[kind][0](model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.stats.steps == 11
    entry, old = optimizer.state[model[0].weight], saved["optimizer"]["state"][0]
    kept = [entry["p0" if kind == "paper" else "average_offset"]]
    if kind == "calm":
        kept = [entry["p0"], entry["p1"]]
    assert any(torch.equal(tensor, old["p0"].to(device, dtype)) for tensor in kept)
    start, batch = weights(model).double().cpu(), [t.to(device, dtype) for t in saved["batch"]]
    (before,) = train(model, optimizer, [batch])
    tolerance = 1e-7 if dtype == torch.float64 else 2e-3
    if kind != "paper":  # another preconditioner takes the step, which must be no jump
        assert 0 < (weights(model).cpu() - start).norm() < 1.5 * (saved["next"] - start).norm()
        assert mse(model, batch) < before
    else:
        torch.testing.assert_close(
            weights(model).double().cpu(), saved["next"], rtol=0, atol=tolerance
        )


@pytest.mark.parametrize(("kind", "own_loss"), [("noisy", 4.79e-3), ("kronecker", 6.25e-3)])
def test_a_run_of_release_0_1_0_keeps_the_pace_that_it_had(kind, own_loss):
    """`own_loss` is what that release reaches from the same pickle, on the same 60 batches."""
    model, optimizer = pickle.loads((FIXTURES / "v1-optimizers.pickle").read_bytes())[kind]
    data = batches(160)
    train(model, optimizer, data[60:120])
    assert mse(model, [torch.cat(column) for column in zip(*data, strict=True)]) < 1.2 * own_loss


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", OLD_KINDS)
def test_old_pickles_train_on_without_a_jump(kind, version):
    model, optimizer = pickle.loads((FIXTURES / f"v{version}-optimizers.pickle").read_bytes())[kind]
    data = batches(160, full=KINDS[kind][1])
    assert optimizer.stats.steps == (20 if kind == "calm" else 60)
    everything = [torch.cat(column) for column in zip(*data, strict=True)]
    losses = [mse(model, everything).item()]
    for batch in data[60:]:
        train(model, optimizer, [batch], plain=kind != "paper")
        losses.append(mse(model, everything).item())
    assert optimizer.state_dict()["param_groups"][0]["version"] == 6
    assert max(losses[:10]) < 2 * losses[0] and min(losses) < losses[0] * (
        1 if kind == "paper" else 0.7
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("version", "key"), [(1, "p0"), (4, "average_offset")])
def test_an_old_distributed_checkpoint_loads_as_the_changelog_says(version, key, tmp_path):
    saved = torch.load(FIXTURES / f"v{version}-noisy.pt")
    model, old = network(), saved["optimizer"]
    names = [name for name, _ in model.named_parameters()]
    state = {"state": {names[i]: entry for i, entry in old["state"].items()}}
    state["param_groups"] = [old["param_groups"][0] | {"params": names}]
    dcp.save({"optimizer": state}, checkpoint_id=tmp_path / "old")
    dcp_to_torch_save(tmp_path / "old", tmp_path / "whole.pt")
    optimizer = NLTGCR(model.parameters())
    set_optimizer_state_dict(model, optimizer, torch.load(tmp_path / "whole.pt")["optimizer"])
    assert optimizer.stats.steps == (11 if version == 1 else saved["stats"]["steps"])
    identical(optimizer.state[model[0].weight]["average_offset"], old["state"][0][key])


def resumed_from(version, kind, tolerance=1e-6):
    """These files stand for what users have stored: never write them anew."""
    saved = torch.load(FIXTURES / f"v{version}-{kind}.pt", weights_only=True)
    model = network()
    model.load_state_dict(saved["model"])
    optimizer = KINDS[kind][0](model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    stats = vars(optimizer.stats) | {"calm": optimizer.stats.full_batch}
    saved["stats"].pop("update", None)
    if version == 5 and kind == "window":  # its step size only reported the recent steps' lengths
        del saved["stats"]["step_size"]
    stats = {name: stats[name] for name in saved["stats"]}
    assert stats == pytest.approx(saved["stats"], rel=tolerance)
    assert optimizer.stats.update == UPDATES.get(kind, "one-gradient")
    start = weights(model)
    train(model, optimizer, [saved["batch"]])
    return start, weights(model), saved["next"]


@pytest.mark.parametrize(
    ("version", "kind"),
    [(2, "paper"), (3, "paper")]
    + [(4, kind) for kind in OLD_KINDS]
    + [(5, kind) for kind in OLD_KINDS]
    + [(6, kind) for kind in KINDS],
)
def test_checkpoints_of_the_same_rule_resume_exactly(version, kind):
    _, after, expected = resumed_from(version, kind)
    torch.testing.assert_close(after, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("version", "kind"), [(5, kind) for kind in OLD_KINDS] + [(6, kind) for kind in KINDS]
)
def test_pickles_of_the_same_rule_resume_exactly(version, kind):
    """Each was saved at the same step as the checkpoint of its kind."""
    model, optimizer = pickle.loads((FIXTURES / f"v{version}-optimizers.pickle").read_bytes())[kind]
    saved = torch.load(FIXTURES / f"v{version}-{kind}.pt", weights_only=True)
    train(model, optimizer, [saved["batch"]])
    torch.testing.assert_close(weights(model), saved["next"], rtol=0, atol=1e-7)


def test_the_window_of_version_5_loads_whole_and_trains_on():
    old = torch.load(FIXTURES / "v5-window.pt", weights_only=True)["optimizer"]["state"][0]
    model, optimizer = pickle.loads((FIXTURES / "v5-optimizers.pickle").read_bytes())["window"]
    (pairs,) = old["window"]
    identical({key: optimizer.state[model[0].weight][key] for key in pairs}, pairs)
    resumed_from(5, "window")

    data = batches(160)
    everything = [torch.cat(column) for column in zip(*data, strict=True)]
    losses = [mse(model, everything).item()]
    for batch in data[60:]:
        train(model, optimizer, [batch])
        losses.append(mse(model, everything).item())
    assert max(losses) < 2 * losses[0] and losses[-1] < 0.7 * losses[0]


def test_the_schedule_and_the_weight_decay_of_version_5_go_on_from_where_they_were():
    """Its `lr` had decayed to 0.3, which was compensated, and it passed `probes=False`."""
    saved = torch.load(FIXTURES / "v5-decayed.pt", weights_only=True)
    model = network()
    model.load_state_dict(saved["model"])
    optimizer = NLTGCR(model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    (group,) = optimizer.param_groups
    assert optimizer.stats.step_size == pytest.approx(saved["step_size"])
    resting = optimizer.state[model[0].weight]["resting_step_size"]
    assert resting * group["weight_decay"] == pytest.approx(1e-3 * 0.5)
    assert group["window"] is False and not {"probes", "schedule"} & group.keys()
    optimizer.eval()
    torch.testing.assert_close(weights(model), saved["average"])


def test_the_stats_of_an_earlier_release_unpickle():
    stats = Stats.__new__(Stats)
    stats.__setstate__({"steps": 3, "calm": True, "guesses": ()})
    assert stats == Stats(steps=3, full_batch=True)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_run_of_an_earlier_release_goes_on_with_the_window_update(version):
    pickled = (FIXTURES / f"v{version}-optimizers.pickle").read_bytes()
    model, optimizer = pickle.loads(pickled)["noisy"]
    data = batches(160)
    everything = [torch.cat(column) for column in zip(*data, strict=True)]
    losses = [mse(model, everything).item()]
    for batch in data[60:]:
        optimizer.step(LossClosure(model, partial(mse, model, batch)))
        losses.append(mse(model, everything).item())
    assert optimizer.stats.update == "window"
    assert max(losses) < 2 * losses[0] and losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ["noisy", "calm", "kronecker"])
def test_checkpoints_of_an_earlier_rule_go_on_in_its_direction_without_a_jump(kind, version):
    tolerance = 0.2 if version == 2 else 1e-6  # version 2 warmed its step size up
    start, after, expected = resumed_from(version, kind, tolerance)
    # The new preconditioner warms up, so its first step is the shorter.
    assert 0.4 < (after - start).norm() / (expected - start).norm() < 1.5
    assert (after - start) @ (expected - start) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_the_state_is_the_truth(kind):
    """It is empty until a step; clearing resets; moving keeps."""
    assert not started(kind, 0)[1].state
    model, optimizer, rest = started(kind, 2)
    train(model, optimizer, rest[:6])
    twin, copied = copy.deepcopy((model, optimizer))
    for entry in optimizer.state.values():
        entry |= {k: v.clone() for k, v in entry.items() if torch.is_tensor(v)}
    assert train(model, optimizer, rest) == train(twin, copied, rest)
    optimizer.state.clear()
    assert train(model, optimizer, rest) == train(twin, KINDS[kind][0](twin.parameters()), rest)


@pytest.mark.parametrize("kind", KINDS)
def test_a_distributed_checkpoint_survives_freezing_the_first_layer(kind):
    model, optimizer, rest = started(kind, 5)
    twin = network()
    model[0].requires_grad_(False), twin[0].requires_grad_(False)
    train(model, optimizer, rest[:5])
    saved, state = copy.deepcopy(get_state_dict(model, optimizer))
    resumed = KINDS[kind][0](twin.parameters())
    set_state_dict(twin, resumed, model_state_dict=saved, optim_state_dict=state)
    assert resumed.stats.steps == 10
    assert train(twin, resumed, rest) == train(model, optimizer, rest)


def newer(state):
    state["param_groups"][0]["version"] = 7


def reshaped(state):
    state["state"][3] |= dict.fromkeys(("v0", "average_offset"), torch.zeros(5))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (newer, "version 7.*Upgrade"),
        (reshaped, r"shape \(5,\).*'(v0|average_offset)' of parameter 3"),
        (lambda state: state["param_groups"][0].pop("run"), "lacks 'run'"),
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
