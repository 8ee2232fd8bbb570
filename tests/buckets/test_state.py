"""Libraries treat `optimizer.state` as theirs, and mix dtypes and devices."""

import copy
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.utils._pytree import tree_leaves

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, is_paper, mse, network, train, trained


def tensors(optimizer):
    return [t for t in tree_leaves(list(optimizer.state.values())) if torch.is_tensor(t)]


def twins(make, full=False):
    model, data = network(torch.float64, nn.Linear(8, 8), nn.Linear(8, 8)), batches(30, full=full)
    optimizer, start = make(model.parameters()), mse(model, data[0])
    train(model, optimizer, data[:10])
    assert mse(model, data[0]) != start
    twin = copy.deepcopy(model)
    twin.zero_grad()
    return model, optimizer, twin, make(twin.parameters()), data[10:]


@pytest.fixture
def group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("full", [False, True])
def test_each_tensor_of_a_checkpoint_has_memory_of_its_own(make, full):
    found = [t for t in tree_leaves(twins(make, full)[1].state_dict()) if torch.is_tensor(t)]
    assert len({t.untyped_storage().data_ptr() for t in found}) == len(found)
    assert all(t.untyped_storage().nbytes() == t.nbytes and not t.is_inference() for t in found)


@pytest.mark.parametrize("full", [False, True])
def test_an_entry_holds_tensors_and_numbers_alone(make, full):
    for entry in twins(make, full)[1].state.values():
        assert all(isinstance(value, torch.Tensor | int | float) for value in entry.values())


@pytest.mark.parametrize("full", [False, True])
def test_state_whose_data_is_replaced_is_what_trains_and_is_saved(make, full):
    model, optimizer, twin, resumed, data = twins(make, full)
    for tensor in tensors(optimizer):
        tensor.data = tensor.data.clone()
    train(model, optimizer, data[:5])
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    assert train(model, optimizer, data[5:]) == train(twin, resumed, data[5:])


@pytest.mark.parametrize("how", ["flattened", "nested"])
@pytest.mark.parametrize("full", [False, True])
def test_torchs_distributed_checkpoints_resume(make, how, full, group, tmp_path):
    if full and not is_paper(make):  # it loads only the keys that a fresh optimizer has
        make = partial(make, full_batch=True)
    model, optimizer, twin, resumed, data = twins(make, full)
    options = StateDictOptions(flatten_optimizer_state_dict=how == "flattened")
    saving = dcp.async_save(
        get_optimizer_state_dict(model, optimizer, options=options), checkpoint_id=tmp_path
    )
    expected = train(model, optimizer, data)
    saving.result()
    dcp.load(
        state := get_optimizer_state_dict(twin, resumed, options=options), checkpoint_id=tmp_path
    )
    set_optimizer_state_dict(twin, resumed, state, options=options)
    assert train(twin, resumed, data) == expected


@pytest.mark.parametrize("window", [None, True])
@pytest.mark.parametrize("full", [False, True])
def test_a_distributed_checkpoint_whose_window_is_not_expected_begins_a_new_one(
    window, full, group, tmp_path
):
    def fit(model, optimizer, data):
        return [optimizer.step(LossClosure(model, partial(mse, model, x))).item() for x in data]

    model, twin, data = network(), network(), batches(60, full=full)
    optimizer, resumed = (NLTGCR(each.parameters(), window=window) for each in (model, twin))
    before = fit(model, optimizer, data[:20])
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    dcp.load(state := get_optimizer_state_dict(twin, resumed), checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state)
    twin.load_state_dict(model.state_dict())
    assert fit(twin, resumed, data[20:])[-1] < before[-1] / 2
    assert resumed.stats.update == optimizer.stats.update and resumed.stats.steps == 60


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_gradient_decides_what_moves_and_not_requires_grad(noise):
    x = torch.zeros(5)
    optimizer = NLTGCR([x])
    for _ in range(300):
        x.grad = x - 1 + noise * torch.randn(5)
        optimizer.step()
    assert (x - 1).abs().max() < 0.2


@pytest.mark.parametrize("full", [False, True])
def test_each_parameters_state_has_its_own_precision(make, full):
    model = network(torch.float32)
    model.scale = nn.Parameter(torch.ones((), dtype=torch.float64))
    optimizer = make(model.parameters())
    losses = train(
        model, optimizer, batches(40, torch.float32, full), lambda m, b: mse(m, b) + m.scale**2
    )
    assert losses[-1] < losses[0] * 0.8
    for p, entry in optimizer.state.items():
        assert {t.dtype for t in tree_leaves(entry) if torch.is_tensor(t)} == {p.dtype}


def test_a_bfloat16_model_keeps_its_rounding_errors_in_bfloat16():
    model = nn.Sequential(nn.Linear(4, 256), nn.Linear(256, 256), nn.Linear(256, 2)).bfloat16()
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, batches(2, torch.bfloat16), plain=True)
    entry = optimizer.state[model[1].weight]
    assert entry["rounding_error"].dtype == torch.bfloat16 and entry["rounding_error"].any()
    assert entry["average_offset"].dtype == torch.float32


def test_steps_that_bfloat16_would_round_away_add_up():
    x = torch.ones(64, dtype=torch.bfloat16)  # its neighbours are 0.004 away
    optimizer = NLTGCR([x], adam_lr=1e-3, adapt=False)
    for _ in range(100):
        x.grad = torch.ones_like(x)
        optimizer.step()
    assert 0.9 < x.min() <= x.max() < 0.96


def test_a_model_that_is_cast_in_mid_run_keeps_its_state(make):
    model, data = network(torch.float32), batches(20)
    optimizer = make(model.parameters())
    train(model, optimizer, [(x.float(), y.float()) for x, y in data[:10]])
    train(model.double(), optimizer, data[10:])
    close(model, trained(make, data, network(torch.float32).double()), 0.02)
    assert {t.dtype for t in tensors(optimizer)} == {torch.float64}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a second device")
@pytest.mark.parametrize("full", [False, True])
def test_parameters_may_lie_on_several_devices(make, full):
    def loss(model, batch):
        return mse(lambda x: model[2](model[:2](x).cuda()).cpu(), batch)

    model, data = network(), batches(12, full=full)
    model[2].cuda()
    close(trained(make, data, model, loss).cpu(), trained(make, data))
