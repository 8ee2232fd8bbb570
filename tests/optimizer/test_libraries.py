"""Agreement with torch's own machinery, as GPU users run it."""

import subprocess
import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn

from nltgcr_torch import NLTGCR
from nltgcr_torch.utils.precision import without_tf32
from tests.emulation import tensor_cores
from tests.helpers import batches, close, identical, mse, network, train, trained
from tests.processes import ROOT


@pytest.mark.parametrize("full_batch", [False, True])
def test_tf32_does_not_change_the_step(full_batch):
    left, right = torch.randn(60, 2), torch.randn(2, 90)
    gradients = [left @ mixing @ right for mixing in torch.randn(20, 2, 2)]

    def run():
        weight = torch.ones(60, 90)
        optimizer = NLTGCR([weight], full_batch=full_batch)
        for weight.grad in gradients:
            optimizer.step()
        return weight

    expected = run()
    with tensor_cores():
        identical(run(), expected)
        assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_tf32_can_still_be_turned_off_globally_after_a_step():
    backends = torch.backends
    settings = backends, backends.cuda.matmul, backends.mkldnn.matmul
    try:
        for setting in settings:
            setting.fp32_precision = "none"
        backends.fp32_precision = "tf32"
        trained(NLTGCR, batches(1))
        assert backends.cuda.matmul.fp32_precision == "tf32"
        backends.fp32_precision = "ieee"
        assert backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        for setting in settings:
            setting.fp32_precision = "none"


def test_capturing_the_step_in_a_cuda_graph_is_refused(make, monkeypatch):
    optimizer = make(network().parameters())
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="cannot be captured"):
        optimizer.step(lambda: None)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fused", [False, True])  # with it, the scaler leaves the skip to us
def test_a_scalers_step_equals_the_plain_one_and_skips_an_overflow(fused, full):
    model = network(torch.float32)
    data = batches(25, torch.float32, full)
    optimizer = NLTGCR(model.parameters(), fused=fused)
    scaler = torch.amp.GradScaler("cpu", 1024.0)
    overflow = (data[0][0] * torch.inf, data[0][1])
    for batch in [*data[:10], overflow, *data[10:]]:
        optimizer.zero_grad()
        scaler.scale(mse(model, batch)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 512 and optimizer.stats.skipped == fused
    close(model, trained(NLTGCR, data, plain=True), 0)


def test_hooks_may_add_to_the_state_and_replace_the_state_dict(make):
    model = network()
    optimizer = make(model.parameters())
    train(model, optimizer, batches(2))
    optimizer.register_state_dict_pre_hook(lambda optimizer: optimizer.state.update(epoch=3))
    saved = optimizer.state_dict()
    optimizer.load_state_dict(saved)
    train(model, optimizer, batches(2))
    assert saved["state"]["epoch"] == optimizer.state["epoch"] == 3 and optimizer.stats.steps == 4
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    assert list(optimizer.state_dict()) == ["wrapped"]


@pytest.mark.filterwarnings("ignore")
def test_eval_and_train_reach_the_weights_that_fsdp2_has_gathered():
    pytest.importorskip("torch", minversion="2.6")
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import DeviceMesh

    def outputs(model):
        optimizer = NLTGCR(model.parameters())
        train(model, optimizer, batches(20), plain=True)
        found = []
        for switch in (optimizer.train, optimizer.eval, optimizer.train):
            switch()
            with torch.no_grad():
                found.append(model(batches(1)[0][0]))
        return found

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        sharded = outputs(fully_shard(network(), mesh=DeviceMesh("cpu", [0])))
    finally:
        dist.destroy_process_group()
    torch.testing.assert_close(sharded, outputs(network()))
    assert not torch.allclose(sharded[0], sharded[1])


def test_the_transformers_trainer_evaluates_the_average_and_then_saves_it(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = network(torch.float32)

        def forward(self, x, labels):
            return {"loss": mse(self.net, (x, labels))}

    ((x, y),) = batches(1, torch.float32, size=160)
    rows = [{"x": row, "labels": label} for row, label in zip(x, y, strict=True)]
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=30, lr_scheduler_type="constant", save_strategy="no", use_cpu=True
    )
    model = Model()
    trainer = transformers.Trainer(
        model, arguments, train_dataset=rows, optimizer_cls_and_kwargs=(NLTGCR, {})
    )
    trainer.train()
    as_trained = mse(model.net, (x, y)).item()
    evaluated = trainer.evaluate(rows)["eval_loss"]
    assert evaluated == pytest.approx(mse(model.net, (x, y)).item(), rel=1e-5)
    assert evaluated != pytest.approx(as_trained, rel=1e-3)


def test_the_optimizer_imports_neither_a_trainer_nor_the_solvers():
    names = {"lightning", "accelerate", "transformers", "skorch", "scipy", "nltgcr_torch.solvers"}
    code = f"import sys, nltgcr_torch; assert not {names} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", f"{code}; nltgcr_torch.root"], cwd=ROOT, check=True)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_global_precision_still_reaches_convolutions_after_a_solve_on_the_cpu():
    code = """
import torch, nltgcr_torch
nltgcr_torch.root(lambda x: x - 1, torch.zeros(2))
torch.backends.fp32_precision = "ieee"
assert torch.backends.cudnn.conv.fp32_precision == "ieee"
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_a_step_that_ends_does_not_turn_tf32_back_on_inside_another():
    """The two may run in different threads, so they need not end in the reverse order."""
    first, second = without_tf32(), without_tf32()
    with tensor_cores():
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        inside = torch.get_float32_matmul_precision()
        second.__exit__(None, None, None)
        assert (inside, torch.get_float32_matmul_precision()) == ("highest", "high")
