"""`capturable=True`. Without a GPU, a recording of one step's operations stands in for a graph."""

import copy
from functools import partial

import pytest
import torch
from torch import nn

from benchmarks.stand_in import RecordedGraph
from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, linear, mse, network, never_pausing, train, weights


def record(optimizer):
    """Take a step, and return a function that takes another without running any of our Python."""
    if optimizer.param_groups[0]["params"][0].is_cuda:
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            optimizer.step()
    else:
        graph = RecordedGraph()
        graph.capture_begin()
        optimizer.step()
        graph.capture_end()
    graph.replay()
    return graph.replay


def model_of(dtype):
    torch.manual_seed(0)
    return network(dtype, nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 8))


def run(make, captured, dtype=torch.float64, last=torch.nan, **options):
    """104 steps under a warm-up, decay and cut of a tensor `lr`. `last` scales the last loss."""
    model, lr = model_of(dtype), torch.tensor(1.0, dtype=torch.float64)
    optimizer = make(model.parameters(), lr=lr, **options)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    step = optimizer.step
    for t, batch in enumerate(batches(104, dtype)):
        lr.fill_(min(1, (t + 1) / 10) * 0.99**t * (0.3 if t > 80 else 1))
        optimizer.zero_grad(set_to_none=False)
        (mse(model, batch) * (last if t == 103 else 1)).backward()
        if captured and t == 3:
            step = record(optimizer)
        else:
            step()
    return model, optimizer


@pytest.mark.filterwarnings("ignore:NLTGCR skipped")
@pytest.mark.parametrize(
    "options",
    [
        {"weight_decay": 0.5, "max_grad_norm": 0.5},
        {"weight_decay": 1e-3, "decoupled_weight_decay": False},
        {"weight_decay": 5.0, "dtype": torch.bfloat16},
    ],
    ids=str,
)
def test_a_hundred_replays_equal_ordinary_steps(options, device):
    model, optimizer = run(NLTGCR, captured=True, capturable=True, **options)
    twin, ordinary = run(never_pausing, captured=False, **options)
    close(model, twin, 1e-9)
    assert optimizer.stats.steps == 103 and optimizer.stats.skipped == 1
    assert vars(optimizer.stats) == pytest.approx(vars(ordinary.stats))
    assert (weights(model) - weights(model_of(weights(model).dtype))).abs().max() > 0.1


@pytest.mark.filterwarnings("ignore:NLTGCR skipped")
@pytest.mark.parametrize("capturable", [False, True])
def test_a_checkpoint_after_replays_resumes_either_way(capturable, device):
    model, optimizer = run(NLTGCR, captured=True, last=1, capturable=True)
    twin, ordinary = run(never_pausing, captured=False, last=1)
    resumed = never_pausing(model.parameters(), capturable=capturable)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(model, resumed, batches(25), plain=True), train(twin, ordinary, batches(25), plain=True)
    close(model, twin, 1e-9)
    assert resumed.stats.steps == 129


def test_it_looks_for_no_full_batch_and_refuses_a_loss_closure(device):
    model = linear()
    optimizer = NLTGCR(model.parameters(), capturable=True)
    train(model, optimizer, batches(30, full=True))
    assert optimizer.stats.update == "one-gradient" and optimizer.stats.gradients == 30
    with pytest.raises(ValueError, match="capturable=True.*window=False"):
        optimizer.step(LossClosure(model, partial(mse, model, batches(1)[0])))


@pytest.mark.parametrize("change", ["momentum", "checkpoint"])
def test_a_capture_that_needs_a_copy_from_the_host_asks_for_another_warm_up(change, monkeypatch):
    model = linear()
    optimizer = NLTGCR(model.parameters(), capturable=True)
    train(model, optimizer, batches(3), plain=True)
    if change == "momentum":
        optimizer.param_groups[0]["momentum"] = 0.5
    else:
        optimizer.load_state_dict(optimizer.state_dict())
    before = weights(model)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="another warm-up"):
        optimizer.step()
    assert torch.equal(weights(model), before)


@pytest.mark.parametrize(
    "build", [NLTGCR.paper, partial(NLTGCR, window=True), partial(NLTGCR, full_batch=True)]
)
def test_an_update_that_cannot_be_captured_is_refused(build):
    with pytest.raises(ValueError, match="capturable"):
        build(linear().parameters(), capturable=True)


@pytest.mark.parametrize(("capturable", "remedy"), [(False, "capturable=True"), (True, "warm-up")])
def test_a_capture_whose_replays_would_be_wrong_is_refused(capturable, remedy, monkeypatch):
    model = linear()
    optimizer = NLTGCR(model.parameters(), capturable=capturable)
    mse(model, batches(1)[0]).backward()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=remedy):
        optimizer.step()
    close(model, linear(), 0)
