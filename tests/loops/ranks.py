"""What each of two gloo processes runs. test_distributed.py starts them and checks the results."""

import sys
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, closure_of, mse, network, train

CASES = {  # how to build each, and whether its batch is full
    "noisy": (partial(NLTGCR, max_grad_norm=1.0, weight_decay=0.1), False),
    "calm": (partial(NLTGCR, m=3), True),
    "paper": (partial(NLTGCR.paper, lr=0.5, m=2, momentum=0.3), False),
    "searching": (partial(NLTGCR.paper, line_search=True, eta=0.99), False),
    "normalized": (partial(NLTGCR.paper, lr=0.1, normalize=True), False),
}
WRAPPERS = ["ddp", "ddp-views", "fsdp"]
STEPS, FAULTY_STEP = 30, 7


def model_of(case):
    """The paper's finite differences magnify rounding, so it gets a convex problem."""
    model = network()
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
    build, full = CASES[case]
    data = [[t.chunk(2)[dist.get_rank()] for t in batch] for batch in batches(STEPS, full=full)]
    model = wrapped(wrapper, case)
    optimizer, report = build(model.parameters()), {"all-reduces": []}
    for step, batch in enumerate(data):
        if step == FAULTY_STEP:
            closure = closure_of(optimizer, partial(mse, model, batch))
            bad = torch.nan if dist.get_rank() else 1.0
            optimizer.step(lambda c=closure, b=bad: c() * b)  # the loss alone
            train(model, optimizer, [[batch[0] * bad, batch[1]]])
        if step == STEPS // 2:
            model_state, state = get_state_dict(model, optimizer)
            dcp.save({"model": model_state, "optimizer": state}, checkpoint_id=folder)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            train(model, optimizer, [batch])
        report["all-reduces"].append(spy.call_count)
    report |= {"weights": whole(model), "skipped": optimizer.stats.skipped}
    state = optimizer.state[next(model.parameters())]["p0"]
    report["state rows"] = len(state.to_local() if wrapper == "fsdp" else state)

    model = wrapped(wrapper, case)
    optimizer = build(model.parameters())
    saved = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(saved, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
    )
    train(model, optimizer, data[STEPS // 2 :])
    return report | {"resumed": whole(model)}


def refusal(wrapper, **options):
    model = wrapped(wrapper, "noisy")
    try:
        NLTGCR(model.parameters(), **options).step(
            LossClosure(model, lambda: mse(model, batches(1)[0]))
        )
    except (RuntimeError, ValueError) as error:
        return str(error)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    timeout = timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    reports = {(w, c): run(w, c, folder / f"{w}-{c}") for w in WRAPPERS for c in CASES}
    reports |= {(w, "exact"): refusal(w, jvp="double-backward") for w in WRAPPERS}
    reports["fsdp", "kronecker"] = refusal("fsdp", preconditioner="kronecker")
    torch.save(reports, folder / f"{rank}.pt")
    dist.destroy_process_group()
