"""What each of two gloo processes runs. test_distributed.py starts them and checks the results."""

import faulthandler
import sys
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullOptimStateDictConfig, StateDictType, fully_shard
from torch.distributed.fsdp import FullyShardedDataParallel as FSDP1
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

from benchmarks.stand_in import IdleGraph, graphs_on_the_cpu
from nltgcr_torch import NLTGCR, LossClosure, averaged
from tests.helpers import batches, closure_of, mse, network, train
from tests.processes import LOOPBACK

L2 = {"weight_decay": 1e-3, "decoupled_weight_decay": False}
CASES = {  # how to build each, and whether its batch is full
    "noisy": (partial(NLTGCR, max_grad_norm=1.0, weight_decay=0.1), False),
    "plain": (partial(NLTGCR, weight_decay=0.1), False),
    "window": (partial(NLTGCR, window=True, m=2, **L2), False),
    "calm": (partial(NLTGCR, m=3, full_batch=True), True),
    "paper": (partial(NLTGCR.paper, lr=0.5, m=2, momentum=0.3), False),
    "searching": (partial(NLTGCR.paper, line_search=True, eta=0.99), False),
    "normalized": (partial(NLTGCR.paper, lr=0.1, normalize=True), False),
}
WRAPPERS = ["ddp", "ddp-views", "fsdp"]
STEPS, FAULTY_STEP = 30, 7


def model_of(case):
    """The paper's finite differences magnify rounding, so it gets a convex problem."""
    torch.manual_seed(1)
    model = network(torch.float64, torch.nn.Linear(8, 11), torch.nn.Linear(11, 8))  # uneven shards
    model = model if case in ("noisy", "plain", "window", "calm") else network()
    return model[:1].append(torch.nn.AvgPool1d(4)) if case in ("paper", "searching") else model


def wrapped(wrapper, case):
    model = model_of(case)
    if wrapper != "fsdp":
        return DistributedDataParallel(model, gradient_as_bucket_view=wrapper == "ddp-views")
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def whole(model):
    parts = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([part.detach().flatten() for part in parts])


def run(wrapper, case, folder):
    (build, full), plain = CASES[case], case == "plain"
    data = [[t.chunk(2)[dist.get_rank()] for t in batch] for batch in batches(STEPS, full=full)]
    model = wrapped(wrapper, case)
    optimizer, report = build(model.parameters()), {"all-reduces": []}
    for step, batch in enumerate(data):
        if step == FAULTY_STEP:
            closure = closure_of(optimizer, partial(mse, model, batch))
            bad = torch.nan if dist.get_rank() else 1.0
            optimizer.step(lambda c=closure, b=bad: c() * b)  # the loss alone
            train(model, optimizer, [[batch[0] * bad, batch[1]]], plain=plain)
        if step == STEPS // 2:
            model_state, state = get_state_dict(model, optimizer)
            dcp.save({"model": model_state, "optimizer": state}, checkpoint_id=folder)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            train(model, optimizer, [batch], plain=plain)
        report["all-reduces"].append(spy.call_count)
    report |= {"weights": whole(model), "skipped": optimizer.stats.skipped}
    entry = optimizer.state[next(model.parameters())]
    state = entry.get("p0", entry.get("average_offset"))
    report["state rows"] = len(state.to_local() if wrapper == "fsdp" else state)

    model = wrapped(wrapper, case)
    optimizer = build(model.parameters())
    saved = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(saved, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
    )
    train(model, optimizer, data[STEPS // 2 :], plain=plain)
    return report | {"resumed": whole(model)}


def refusal(wrapper, **options):
    model = wrapped(wrapper, "noisy")
    try:
        NLTGCR(model.parameters(), **options).step(
            LossClosure(model, lambda: mse(model, batches(1)[0]))
        )
    except (RuntimeError, ValueError) as error:
        return str(error)


def halves(count):
    return [[t.chunk(2)[dist.get_rank()] for t in batch] for batch in batches(count)]


def attempt(work):
    try:
        return work()
    except RuntimeError as error:
        return str(error)


def without_sync():
    model = DistributedDataParallel(network())
    optimizer = NLTGCR(model.parameters())
    for x, y in halves(STEPS):
        optimizer.zero_grad()
        with model.no_sync():
            (mse(model, (x[:4], y[:4])) / 2).backward()
        (mse(model, (x[4:], y[4:])) / 2).backward()
        optimizer.step()
    return whole(model)


def split(kind, plain, make=NLTGCR):
    """Each rank's optimizer holds a part of the weights, as plain tensors."""
    if kind == "fsdp1":
        model = FSDP1(network(), device_id=torch.device("cpu"), use_orig_params=True)
        optimizer = make(model.parameters())
    else:
        model = DistributedDataParallel(network())
        optimizer = ZeroRedundancyOptimizer(model.parameters(), optimizer_class=NLTGCR)
    losses = train(model, optimizer, halves(150), plain=plain)
    with FSDP1.summon_full_params(model):
        return whole(model), losses[-1] / losses[0]


def joined(plain, make=NLTGCR):
    model = DistributedDataParallel(network())
    optimizer = make(model.parameters())
    with model.join():
        train(model, optimizer, halves(3 + 22 * dist.get_rank()), plain=plain)
    return whole(model)


def held_gradients():
    model, batch = wrapped("fsdp", "noisy"), halves(1)[0]
    model.set_requires_gradient_sync(False)
    mse(model, batch).backward()
    model.set_requires_gradient_sync(True)
    NLTGCR.paper(model.parameters()).step(lambda: mse(model, batch).backward())


def asks_for_the_window(kind):
    """Return the update that ran and the weights, or the error."""
    model = DistributedDataParallel(model_of("noisy")) if kind not in LAYOUTS else laid_out(kind)
    options = {"window": True, "preconditioner": "diagonal", "adam_lr": 0.01, "full_batch": False}
    if kind == "zero":
        optimizer = ZeroRedundancyOptimizer(model.parameters(), NLTGCR, **options)
    else:
        optimizer = NLTGCR(model.parameters(), **options)
    own = torch.Generator()

    def loss(model, batch):
        noise = torch.randn(batch[0].shape, generator=own) * dist.get_rank()
        return mse(model, (batch[0] + noise * (kind == "own generator"), batch[1]))

    with model.join() if kind == "join" else nullcontext():
        data = batches(6) if kind == "some layers sharded" else halves(6)
        train(model, optimizer, data[: 3 if kind == "join" and dist.get_rank() else 6], loss)
    return optimizer.stats.update, whole(model)


REFUSALS = {  # and what the error says
    "fsdp1": "FSDP1",
    "zero": "ZeroRedundancyOptimizer",
    "own generator": "two different gradients",
}
WINDOWS = [*REFUSALS, "some layers sharded", "join"]


def at_the_average(wrapper):
    """Return the averaged model's outputs, and the last weights with and without that look."""
    results = []
    for evaluates in (True, False):
        model = network(torch.float64, torch.nn.BatchNorm1d(8))
        if wrapper == "ddp":
            model = DistributedDataParallel(model)
        elif wrapper == "fsdp":
            fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
        optimizer = NLTGCR(model.parameters(), window=True)
        train(model, optimizer, batches(12))
        if evaluates:
            with averaged(model, optimizer, batches(5)), torch.no_grad():
                results.append(model(batches(1)[0][0]))
        train(model, optimizer, halves(3) if wrapper else batches(3))
        results.append([whole(model), *model.buffers()])
    return results


def all_reduces(layers):
    model = fully_shard(
        network(torch.float64, *(torch.nn.Linear(8, 8) for _ in range(layers))),
        mesh=init_device_mesh("cpu", (2,)),
    )
    optimizer = NLTGCR(model.parameters())
    train(model, optimizer, halves(1), plain=True)  # which measures each matrix, once
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        train(model, optimizer, halves(2)[1:], plain=True)
    return spy.call_count


def version_1():
    """Whole tensors of version 1 load into shards."""
    model = fully_shard(network(), mesh=init_device_mesh("cpu", (2,)))
    saved = torch.load(Path(__file__).parents[1] / "fixtures" / "v1-noisy.pt")["optimizer"]
    optimizer = NLTGCR(model.parameters())
    optimizer.load_state_dict(saved)
    lead = optimizer.state[next(model.parameters())]["average_offset"].full_tensor()
    return torch.equal(lead, saved["state"][0]["p0"])


LAYOUTS = {  # the preconditioner of each
    "tensor parallel": "low-rank",
    "some layers sharded": "low-rank",
    "kronecker": "kronecker",
    "diagonal": "diagonal",
    "fsdp1": "diagonal",
}


def laid_out(name):
    model, mesh = model_of("noisy"), init_device_mesh("cpu", (2,))
    if name == "tensor parallel":
        return parallelize_module(model, mesh, {"0": ColwiseParallel(), "1": RowwiseParallel()})
    if name == "some layers sharded":
        fully_shard(model[1], mesh=mesh)
        return model
    if name == "fsdp1":
        return FSDP1(model, device_id=torch.device("cpu"), use_orig_params=True)
    return fully_shard(model, mesh=mesh)


def agrees(name, folder):
    """The weights after a whole run, and after one that is saved in the background and resumed."""
    data, results = batches(STEPS), []
    for resumed in (False, True)[: 1 + (name != "fsdp1")]:
        model = laid_out(name)
        options = {"preconditioner": LAYOUTS[name], "adam_lr": 0.01, "fused": True}
        optimizer = NLTGCR(model.parameters(), **options)
        if not resumed:
            train(model, optimizer, data[:10], plain=True)
        state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
        if resumed:
            dcp.load(state, checkpoint_id=folder)
            set_state_dict(
                model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"]
            )
        elif name != "fsdp1":
            dcp.async_save(state, checkpoint_id=folder).result()
        train(model, optimizer, data[10:], plain=True)
        with FSDP1.summon_full_params(model):
            results.append(whole(model))
    return results


def fsdp1_resumes(use_orig_params):
    def start():
        model = FSDP1(network(), device_id=torch.device("cpu"), use_orig_params=use_orig_params)
        return model, NLTGCR(model.parameters())

    (model, optimizer), (twin, resumed), data = start(), start(), halves(STEPS)
    train(model, optimizer, data[:10], plain=True)
    # Offloading from a CPU to the CPU makes no copy, and so spoils any optimizer's state.
    config = FullOptimStateDictConfig(offload_to_cpu=False)
    FSDP1.set_state_dict_type(model, StateDictType.FULL_STATE_DICT, None, config)
    shared = [FSDP1.optim_state_dict(model, optimizer)]
    dist.broadcast_object_list(shared)
    for p, source in zip(twin.parameters(), model.parameters(), strict=True):
        p.data.copy_(source.data)
    resumed.load_state_dict(FSDP1.optim_state_dict_to_load(twin, resumed, shared[0]))
    losses = [train(*run, data[10:], plain=True) for run in ((model, optimizer), (twin, resumed))]
    FSDP1.optim_state_dict(twin, resumed)  # it fails if the ranks' numbers have parted
    return losses


def broadcast():
    """Rank 0 alone has the checkpoint."""
    model, twin, data = wrapped("fsdp", "noisy"), wrapped("fsdp", "noisy"), halves(STEPS)
    optimizer, resumed = NLTGCR(model.parameters()), NLTGCR(twin.parameters())
    train(model, optimizer, data[:10], plain=True)
    options = StateDictOptions(full_state_dict=True, cpu_offload=True)
    saved = get_optimizer_state_dict(model, optimizer, options=options)
    twin.load_state_dict(model.state_dict())
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_optimizer_state_dict(twin, resumed, saved, options=options)
    return train(model, optimizer, data[10:], plain=True), train(
        twin, resumed, data[10:], plain=True
    )


class GlooWithOneWorker(dist.ProcessGroupGloo):
    """Gloo's two workers record a finished collective's name in one string, without a lock.

    A long name, such as that of `full_tensor`'s all-gather, is on the heap. If both workers finish
    at once, they free it twice, and the rank crashes. Torch 2.14 does so without NLTGCR.
    """

    def __init__(self, store, rank, size, timeout, **_):
        options = self._Options()
        options._devices = [self.create_device(interface=LOOPBACK["GLOO_SOCKET_IFNAME"])]
        options._threads = 1
        options._timeout = timeout
        super().__init__(store, rank, size, options)


def connect(rank, folder):
    timeout = timedelta(seconds=40)
    with mock.patch.object(dist.distributed_c10d, "ProcessGroupGloo", GlooWithOneWorker):
        dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    assert dist.group.WORLD._get_backend(torch.device("cpu")).options._threads == 1


if __name__ == "__main__":
    faulthandler.enable()
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    connect(rank, folder)
    reports = {(w, c): run(w, c, folder / f"{w}-{c}") for w in WRAPPERS for c in CASES}
    reports |= {(w, "exact"): refusal(w, jvp="double-backward") for w in WRAPPERS}
    with graphs_on_the_cpu(IdleGraph):  # shards must step eagerly, as its replay would do nothing
        reports |= {name: agrees(name, folder / name) for name in LAYOUTS}
    reports |= {("fsdp1", "resumes", kept): fsdp1_resumes(kept) for kept in (False, True)}
    reports |= {("window", kind): attempt(partial(asks_for_the_window, kind)) for kind in WINDOWS}
    reports |= {("averaged", wrapper): at_the_average(wrapper) for wrapper in ("ddp", "fsdp")}
    reports["broadcast"] = broadcast()
    reports["paper on fsdp1"] = attempt(partial(split, "fsdp1", False, NLTGCR.paper))
    reports["paper under join"] = attempt(partial(joined, False, NLTGCR.paper))
    for plain in (False, True):
        reports |= {(k, plain): attempt(partial(split, k, plain)) for k in ("fsdp1", "zero")}
        reports["join", plain] = joined(plain)
    reports |= {"no_sync": without_sync(), "depths": [all_reduces(n) for n in (1, 6)]}
    reports |= {"version 1": version_1(), "held": attempt(held_gradients)}
    torch.save(reports, folder / f"{rank}.pt")
    dist.destroy_process_group()
