"""The state lies in lasting buffers, and users can still treat each tensor as their own."""

import copy
import pickle
import random

import pytest
import torch
from torch import nn

from benchmarks.counting import Kernels, Operations
from benchmarks.memory import torch_bytes
from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, mse, network, never_pausing, train
from tests.reference import Parameter


def deep():
    return network(torch.float64, *(nn.Linear(8, 8) for _ in range(12)))


def addresses(optimizer):
    entries = optimizer.state.values()
    return [x.data_ptr() for entry in entries for x in entry.values() if torch.is_tensor(x)]


def test_the_state_stays_where_it_is_under_a_scheduler_and_a_parameter_that_sits_out(device):
    model = deep()
    optimizer = NLTGCR(model.parameters())
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 50)
    for step, batch in enumerate(batches(45)):
        optimizer.zero_grad()
        mse(model, batch).backward()
        model[3].weight.grad = None if step % 3 == 1 else model[3].weight.grad
        optimizer.step(), scheduler.step()
        if step == 0:
            first = addresses(optimizer)
    assert addresses(optimizer) == first


def test_a_pickle_is_no_larger_than_that_of_separate_tensors(make):
    model = deep()
    train(model, optimizer := make(model.parameters()), batches(2))
    state = list(optimizer.state.values())
    separate = len(
        pickle.dumps(torch.utils._pytree.tree_map_only(torch.Tensor, torch.clone, state))
    )
    assert len(pickle.dumps(list(optimizer.state_dict()["state"].values()))) < 1.05 * separate
    optimizer.zero_grad()
    assert len(pickle.dumps(optimizer)) < 1.05 * (separate + len(pickle.dumps(model)))


EDITS = {
    "in place": lambda entry: entry["average_offset"].zero_(),
    "replaced": lambda entry: entry.update(average_offset=entry["average_offset"] * 0),
    "data": lambda entry: setattr(entry["input_rows"], "data", entry["input_rows"] * 2),
    "deleted": lambda entry: entry.pop("output_basis"),
    "cleared": lambda entry: entry.clear(),
    "host value": lambda entry: entry.update(resting_step_size=1e-4),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("window", [False, True])
def test_an_edit_of_an_entry_acts_as_it_does_on_a_copy_of_the_optimizer(edit, window, device):
    model, data = deep(), batches(12)
    train(model, optimizer := NLTGCR(model.parameters(), window=window), data[:6])
    unedited, untouched = copy.deepcopy((model, optimizer))
    EDITS[edit](optimizer.state[model[3].weight])
    twin, copied = copy.deepcopy((model, optimizer))
    losses = train(model, optimizer, data[6:])
    assert losses == train(twin, copied, data[6:]) != train(unedited, untouched, data[6:])


def test_an_option_that_changes_in_mid_run_acts(device):
    model, data = deep(), batches(12)
    train(model, optimizer := NLTGCR(model.parameters()), data[:6])
    changes = {"maximize": True, "adam_lr": 1e-3, "momentum": 0.3, "preconditioner": "diagonal"}
    for name, value in changes.items():
        optimizer.param_groups[0][name] = value
        twin, copied = copy.deepcopy((model, optimizer))
        assert train(model, optimizer, data[6:]) == train(twin, copied, data[6:])


@pytest.mark.parametrize("frozen", [False, True])
def test_a_matrix_that_sits_out_keeps_its_own_counts_beside_the_others(frozen, device):
    """With a fixed step size and no average, each step is the reference's for its own gradients."""
    params = [torch.zeros(6, 5, dtype=torch.float64, requires_grad=not frozen) for _ in range(3)]
    references, counts = [Parameter(param.detach().clone()) for param in params], [0, 0, 0]
    optimizer = never_pausing(params, adam_lr=1.0, adapt=False, momentum=0.0)
    for step in range(40):  # later on, all update their bases whenever one is due
        for place, (param, reference) in enumerate(zip(params, references, strict=True)):
            param.grad = None
            if step % (place + 1) == 0:
                param.grad = torch.randn_like(param) * torch.arange(1, 6)
                counts[place] += 1
                reference.weight -= reference.update(param.grad, counts[place])
        optimizer.step()
    torch.testing.assert_close(params, [each.weight for each in references], rtol=0, atol=1e-6)


def test_layers_that_sit_out_share_their_kernels():
    def kernels(drop):
        draws = random.Random(0)
        layers = [nn.Linear(4, 4) for _ in range(12)]
        optimizer = never_pausing(nn.Sequential(*layers).parameters())
        for step in range(30):
            optimizer.zero_grad()
            for layer in layers:
                for param in () if step and draws.random() < drop else layer.parameters():
                    param.grad = torch.randn_like(param)
            with Kernels() as counted:
                optimizer.step()
        return counted.counts.total()

    assert kernels(drop=0.3) < 1.2 * kernels(drop=0.0)


class Arguments(Operations):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls.append((func.overloadpacket.__name__, args))
        return func(*args, **(kwargs or {}))


def calls_of_a_first_step(params):
    for param in params:
        param.grad = torch.ones_like(param)
    with Arguments() as seen:
        NLTGCR(params).step()
    return seen.calls


def test_a_channels_last_weight_does_not_send_other_tensors_down_cudas_slow_path():
    model = nn.Sequential(nn.Conv2d(2, 2, 3), *(nn.BatchNorm2d(2) for _ in range(20)))
    calls = calls_of_a_first_step(list(model.to(memory_format=torch.channels_last).parameters()))
    lists = [args[:2] for name, args in calls if name in ("_foreach_copy_", "_foreach_add_")]
    slow = [a for a, b in lists if [x.stride() for x in a] != [x.stride() for x in b]]
    assert {len(each) for each in slow} == {1}


def test_a_long_side_never_reaches_the_triangular_solve():
    """Beyond 524,280 columns, CUDA's gets a batch wrong."""
    calls = calls_of_a_first_step([torch.empty(600_000, 16, device="meta") for _ in range(2)])
    widths = {args[1].shape[-1] for name, args in calls if name == "linalg_solve_triangular"}
    assert widths == {8, 16}


def test_zero_grad_frees_the_gradients(make):
    model = deep()
    train(model, optimizer := make(model.parameters()), batches(3))
    gradient = torch.utils.weak.TensorWeakRef(model[3].weight.grad)
    optimizer.zero_grad()
    assert gradient() is None


def test_freezing_layers_one_by_one_frees_their_part():
    model = nn.Sequential(*(nn.Linear(256, 256) for _ in range(8)))  # too wide to be copied

    def run():
        optimizer = NLTGCR(model.parameters(), m=2, preconditioner="diagonal")
        for layer in model:
            optimizer.step(LossClosure(model, lambda: model(torch.ones(4, 256)).square().mean()))
            layer.requires_grad_(False)
        model.zero_grad()
        return optimizer

    # Each layer keeps its offset, its second moment and a sample. The last also has its window,
    # and three copies of working memory.
    assert torch_bytes(run)[1] / sum(param.nbytes for param in model.parameters()) < 3.5


def test_the_usual_loop_that_moves_a_state_finds_all_of_it(make):
    model = deep()
    train(model, optimizer := make(model.parameters()), batches(3))
    for entry in optimizer.state.values():
        assert all(isinstance(value, torch.Tensor | int | float) for value in entry.values())
        assert all(x.untyped_storage().resizable() for x in entry.values() if torch.is_tensor(x))
