"""`fused=True`, with the real compiler. All tests share one set of shapes, as compiling is slow."""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.utils import counters
from torch._inductor import config

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, linear, mse, train, trained


@pytest.fixture
def device(device):
    """The compiler cannot see through a default device, so these tests name theirs."""
    with torch.device("cpu"):
        yield device


def compiled_graphs():
    return counters["stats"]["unique_graphs"]


def eventful_run(device, step_of=lambda optimizer: optimizer.step, window=False, **options):
    """A scheduler, a skipped step, a parameter that sits out, and a loaded checkpoint."""
    model = linear().to(device)
    optimizer = NLTGCR(model.parameters(), weight_decay=0.1, max_grad_norm=1.0, **options)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 70, max_momentum=0.9)
    step, graphs = step_of(optimizer), []
    for t, (x, y) in enumerate(batches(65)):
        batch = (x * (torch.nan if t == 12 else 1)).to(device), y.to(device)
        closure = LossClosure(model, partial(mse, model, batch))
        if window:
            step(closure)
        else:
            closure()
            model.bias.grad = None if t in (22, 23) else model.bias.grad
            step()
        scheduler.step()
        if t == 30:
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        graphs.append(compiled_graphs())
    assert optimizer.stats.skipped == 1
    assert optimizer._stepper.memory.planner.plan.is_fused == (
        step_of is torch_compiled or bool(options)
    )
    return model, graphs


def torch_compiled(optimizer):
    return torch.compile(optimizer.step)


@pytest.mark.filterwarnings("ignore:NLTGCR skipped")
@pytest.mark.parametrize("window", [False, True])
def test_it_takes_the_eager_steps_and_compiles_only_at_the_first(window, device):
    before = compiled_graphs()
    model, graphs = eventful_run(device, window=window, fused=True)
    close(model, eventful_run(device, window=window)[0], 1e-9)
    assert graphs[0] == graphs[-1] == before + (2 if window else 1)
    assert not counters["inductor"]["cudagraph_skips"]


@pytest.mark.filterwarnings("ignore")
def test_compiling_the_step_gives_the_same(device):
    model, _ = eventful_run(device, torch_compiled)
    close(model, eventful_run(device, fused=True)[0], 0)


def test_without_a_compiler_it_warns_once_and_runs_eagerly(monkeypatch, tmp_path):
    def build():
        torch.manual_seed(0)
        return nn.Linear(4, 2, bias=False).double()

    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    model, data = build(), batches(8)
    with (
        config.patch({"cpp.cxx": ("no-such-compiler",)}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        train(model, NLTGCR(model.parameters(), fused=True), data, plain=True)
    (message,) = (str(each.message) for each in caught if "NLTGCR" in str(each.message))
    assert "runs eagerly" in message and "compiler" in message
    close(model, trained(NLTGCR, data, build(), plain=True), 1e-12)


def test_a_checkpoint_does_not_set_how_the_step_is_run():
    model = linear()
    optimizer = NLTGCR(model.parameters(), fused=True, capturable=True)
    optimizer.load_state_dict(NLTGCR(model.parameters()).state_dict())
    assert optimizer.param_groups[0]["fused"] and optimizer.param_groups[0]["capturable"]
