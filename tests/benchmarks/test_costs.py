"""Costs that can be counted: state, kernels, and transfers to the host."""

import gc
from collections import Counter
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from benchmarks.counting import Kernels, Operations, Reads, Traffic
from benchmarks.memory import torch_bytes
from benchmarks.studies.overhead import Loop, transformer
from nltgcr_torch import NLTGCR
from tests.helpers import batches, closure_of, mse, network, train, weights

VARIANTS = {
    "default": partial(NLTGCR, m=3, weight_decay=0.1, max_grad_norm=0.1),
    "window": partial(NLTGCR, window=True, m=3, weight_decay=0.1, decoupled_weight_decay=False),
    "paper": partial(NLTGCR.paper, m=3, momentum=0.5, eta=0.99, restart_every=4, max_grad_norm=1),
    "normalized": partial(NLTGCR.paper, normalize=True),
}


def counts_outside_the_closure(mode, make, depth, full):
    model = network(torch.float32, *(nn.Linear(8, 8) for _ in range(depth)), nn.BatchNorm1d(8))
    optimizer, steps = make(model.parameters()), []

    def closure(batch):
        before = mode.counts.copy()
        loss = closure_of(optimizer, lambda: mse(model, batch))()
        mode.counts = before
        return loss

    for batch in batches(12, torch.float32, full):
        mode.counts = Counter()
        with mode:
            optimizer.step(partial(closure, batch))
        steps.append(mode.counts)
    return steps


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_kernels_do_not_grow_with_the_count_of_parameters(name, full, device):
    runs = (counts_outside_the_closure(Kernels(), VARIANTS[name], n, full) for n in (2, 60))
    few, many = (max(c.total() for c in run[1:]) for run in runs)  # the first makes each entry
    assert 0 < many < few + 20


@pytest.mark.parametrize(
    ("name", "full"), [("paper", False), ("normalized", False), ("paper", True), ("default", True)]
)
def test_steps_that_decide_on_the_host_read_a_fixed_few_times(name, full, device):
    steps = counts_outside_the_closure(Reads(), VARIANTS[name], 1, full)[4:]
    usual, reads = 2 if name == "default" else 1, sorted(counts.total() for counts in steps)
    assert set(reads[:-1]) == {usual} and reads[-1] <= usual + 1  # once, to test the closure


@pytest.mark.parametrize("lr", [1.0, torch.tensor(1.0)])
@pytest.mark.parametrize(
    ("name", "plain"), [("default", True), ("default", False), ("window", False)]
)
def test_an_ordinary_minibatch_step_reads_nothing(name, plain, lr, device):
    model, reading = network(torch.float32), []
    optimizer = VARIANTS[name](model.parameters(), lr=lr)
    for step, batch in enumerate(batches(61, torch.float32), 1):
        closure = closure_of(optimizer, partial(mse, model, batch))
        closure()
        with Reads() as reads, Operations() as operations:
            optimizer.step(None if plain else closure)
        hidden = (
            operations.counts["_local_scalar_dense.default"] + operations.counts["nonzero.default"]
        )
        reading += [step] * bool(reads.counts.total() + hidden)
    # These read the count of skipped steps, from a copy on the host that has already arrived.
    assert [step for step in reading if step > 10] == [20, 40, 60]


def test_with_fused_a_scalers_step_reads_nothing_either():
    model = network(torch.float32)
    optimizer, scaler = NLTGCR(model.parameters(), fused=True), torch.amp.GradScaler("cpu", 8.0)
    for batch in batches(12, torch.float32):
        optimizer.zero_grad()
        scaler.scale(mse(model, batch)).backward()
        with Reads() as reads:
            scaler.step(optimizer)
        scaler.update()
    assert reads.counts.total() == 0


@pytest.mark.parametrize("distinct_rates", [False, True])
def test_many_groups_cost_about_the_operations_of_one(distinct_rates):
    def operations(grouped):
        params = list(torch.randn(200, 4, 4))
        groups = [{"params": [p], "lr": 1 - distinct_rates * i / 400} for i, p in enumerate(params)]
        optimizer = NLTGCR(groups if grouped else params)
        for _ in range(6):
            for p in params:
                p.grad = torch.randn(4, 4)
            with Operations() as counted:
                optimizer.step()
        return counted.counts.total()

    assert operations(grouped=True) <= operations(grouped=False) + 200 * distinct_rates


@pytest.mark.parametrize(("name", "most"), [("nltgcr", 3.5), ("nltgcr, full batch", 11)])
def test_state_and_peak_on_a_transformer(name, most, device):
    loop = Loop(transformer(2), name, device)
    size = sum(p.nbytes for p in loop.params)
    peak, state = torch_bytes(lambda: loop.start().run(10))
    assert 1 < state / size - (6 if "full" in name else 1) < 1.5 and peak / size < most


@pytest.mark.parametrize("m", [1, 3])
def test_the_window_adds_2m_copies_of_the_model_and_two_of_working_memory(m, device):
    def state(name):
        loop = Loop(transformer(1, 32), name, device)
        _, lasting = torch_bytes(lambda: loop.start().run(5))
        return lasting / sum(p.nbytes for p in loop.params)

    assert state(f"nltgcr-window:m={m}") - state("nltgcr") == pytest.approx(2 * m + 2, abs=0.01)


def test_operations_hardly_grow_with_depth(device):
    def operations(layers):
        loop = Loop(
            nn.Sequential(*(nn.TransformerEncoderLayer(16, 2, 32) for _ in range(layers))),
            "nltgcr",
            device,
        )
        loop.start().run(5)
        return loop.count(Operations())

    assert operations(8) <= operations(2) + 4 * 6  # a view of each further matrix


def live_bytes():
    """The entries' tensors lie inside shared buffers, so overlapping memory counts once."""
    gc.collect()
    storages = [o.untyped_storage() for o in gc.get_objects() if type(o) is torch.Tensor]
    total = end = 0
    for start, size in sorted((each.data_ptr(), each.nbytes()) for each in storages):
        total += max(0, start + size - max(start, end))
        end = max(end, start + size)
    return total


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(
    ("build", "vectors"),
    [
        (partial(NLTGCR, m=1, preconditioner="diagonal"), (3, 8)),
        (partial(NLTGCR, m=4, preconditioner="diagonal"), (3, 14)),
        (partial(NLTGCR, m=1, preconditioner="diagonal", window=True), (7, 8)),
        (partial(NLTGCR, m=4, preconditioner="diagonal", window=True), (13, 14)),
        (partial(NLTGCR.paper, m=4), (8, 8)),
        (partial(NLTGCR.paper, m=1, momentum=0.5), (3, 3)),
    ],
)
def test_lasting_memory_is_as_stated_and_stays_flat(build, vectors, full, device):
    model = network(torch.float64, nn.Linear(8, 400), nn.Linear(400, 400), nn.Linear(400, 8))
    data = batches(15, full=full)
    size, before = weights(model).nbytes, live_bytes()
    stated = {"full_batch": full} if build.func is NLTGCR else {}
    optimizer = build(model.parameters(), **stated)
    train(model, optimizer, data * 2)
    assert all(p.grad.grad_fn is None for p in model.parameters())
    optimizer.zero_grad()
    assert 0 <= live_bytes() - before - vectors[full] * size < size / 3


def test_moving_the_entries_frees_all_but_a_few_indices(make):
    model = network(torch.float64, nn.Linear(8, 400), nn.Linear(400, 400), nn.Linear(400, 8))
    size, before = weights(model).nbytes, live_bytes()
    optimizer = make(model.parameters())
    train(model, optimizer, batches(5)), optimizer.zero_grad()
    assert live_bytes() > before + size
    for entry in optimizer.state.values():
        entry |= tree_map_only(torch.Tensor, lambda tensor: tensor.numpy().copy(), entry)
    assert live_bytes() < before + size / 10


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_no_tensor_is_made_on_the_default_device(name, full):
    """With "meta" as the default, such a tensor would fail as a CPU one does beside CUDA's."""
    model, data = network(), batches(12, full=full)
    expected = train(copy := network(), VARIANTS[name](copy.parameters()), data)
    with torch.device("meta"):
        assert train(model, VARIANTS[name](model.parameters()), data) == expected


def test_traffic_counts_what_is_read_and_written_but_no_views():
    x, y = torch.ones(2, 100)
    with Traffic() as traffic:
        (x + y).view(10, 10).mul_(2)
    assert traffic.counts.total() == (3 + 2) * x.nbytes
