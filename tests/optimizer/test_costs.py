"""Costs that can be counted: state, kernels, and transfers to the host."""

import gc
from collections import Counter
from functools import partial

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from nltgcr_torch import NLTGCR
from tests.helpers import batches, closure_of, mse, network, train, weights

READS = {"item", "tolist", "cpu", "numpy", "__bool__", "__float__", "__int__", "__index__"}
VARIANTS = {
    "default": partial(NLTGCR, m=3, weight_decay=0.1, max_grad_norm=0.1),
    "paper": partial(NLTGCR.paper, m=3, momentum=0.5, eta=0.99, restart_every=4, max_grad_norm=1),
    "normalized": partial(NLTGCR.paper, normalize=True),
}


class Kernels(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.__name__] += not (func.is_view or "empty" in func.__name__)
        return func(*args, **(kwargs or {}))


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts[func.__name__] += 1
        return func(*args, **(kwargs or {}))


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
    few, many = (
        max(c.total() for c in counts_outside_the_closure(Kernels(), VARIANTS[name], depth, full))
        for depth in (1, 60)
    )
    assert 0 < many < few + 20


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_a_step_reads_from_the_device_once(name, full, device):
    for counts in counts_outside_the_closure(Calls(), VARIANTS[name], 1, full):
        assert sum(counts[read] for read in READS) == 1
    for counts in counts_outside_the_closure(Kernels(), VARIANTS[name], 1, full):
        assert counts["_local_scalar_dense.default"] == counts["nonzero.default"] == 0


def live_bytes():
    gc.collect()
    tensors = [o for o in gc.get_objects() if type(o) is torch.Tensor]
    return sum(
        {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}.values()
    )


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(
    ("build", "vectors"),
    [
        (partial(NLTGCR, m=1), 5),
        (partial(NLTGCR, m=4), 11),
        (partial(NLTGCR.paper, m=4), 8),
        (partial(NLTGCR.paper, m=1, momentum=0.5), 3),
    ],
)
def test_lasting_memory_is_as_stated_and_stays_flat(build, vectors, full, device):
    model, data = network(), batches(40, full=full)
    size, before = weights(model).nbytes, live_bytes()
    optimizer = build(model.parameters())
    train(model, optimizer, data * 2)
    assert all(p.grad.grad_fn is None for p in model.parameters())
    optimizer.zero_grad()
    assert live_bytes() - before == vectors * size


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_no_tensor_is_made_on_the_default_device(name, full):
    """With "meta" as the default, such a tensor would fail as a CPU one does beside CUDA's."""
    model, data = network(), batches(12, full=full)
    expected = train(copy := network(), VARIANTS[name](copy.parameters()), data)
    with torch.device("meta"):
        assert train(model, VARIANTS[name](model.parameters()), data) == expected
