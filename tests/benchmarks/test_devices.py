"""Finding tensors on the wrong device, without a GPU.

Fake tensors have a device but no values, and refuse to mix devices as real ones do. Where a step
reads a value to decide on, it is told a plausible one.
"""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode

from benchmarks import BenchmarkError, networks
from benchmarks.devices import choose_device
from benchmarks.tasks import cora_gcn, lstm
from nltgcr_torch import NLTGCR

NETWORKS = {
    "mnist-cnn": networks.cnn,
    "resnet": lambda: networks.cifar_resnet(blocks_per_stage=2),  # all of ResNet32's shapes
    "lstm": lstm.Forecaster,
    "cora-gcn": lambda: cora_gcn.GCN(features=50, classes=7),
}
UPDATES = {
    "minibatch": lambda params: NLTGCR(params, weight_decay=0.1, max_grad_norm=1.0),
    "window": lambda params: NLTGCR(
        params, window=True, m=2, weight_decay=0.1, decoupled_weight_decay=False
    ),
    "full batch": lambda params: NLTGCR(params, m=2, full_batch=True),
    "paper": lambda params: NLTGCR.paper(params, m=2, momentum=0.5, normalize=True),
}


class PlausibleValues(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.equal:  # also of real tensors, such as the states of generators
            return True
        if args and isinstance(args[0], FakeTensor):
            answers = {"item": 1.0, "__bool__": False}
            if func.__name__ in answers:
                return answers[func.__name__]
        return func(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("name", NETWORKS)
def test_no_step_mixes_devices(name, update):
    shapes = [param.shape for param in NETWORKS[name]().parameters()]
    with FakeTensorMode(allow_non_fake_inputs=True), PlausibleValues():
        params = [torch.empty(shape, device="meta", requires_grad=True) for shape in shapes]
        with pytest.raises(RuntimeError, match="(?i)device"):  # or this test could not fail
            params[0].flatten()[:2] + torch.ones(2, device="cpu")
        optimizer = UPDATES[update](params)

        def closure():
            for param in params:
                param.grad = torch.empty_like(param)

        for _ in range(3):
            optimizer.step(closure)
        optimizer.eval()
        optimizer.train()
    assert optimizer.param_groups[0]["run"]["steps"] == 3
    assert optimizer.param_groups[0]["run"]["update"] == {"minibatch": "one-gradient"}.get(
        update, update.replace(" ", "-")
    )


def test_a_gpu_that_torch_counts_but_cannot_start_is_not_chosen(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device("auto").type != "cuda"
    with pytest.raises(BenchmarkError, match="--device cpu"):
        choose_device("cuda")


def test_a_model_on_the_meta_device_takes_steps():
    with torch.device("meta"):
        model = networks.cnn()
        optimizer = NLTGCR(model.parameters())
        for _ in range(3):
            model(torch.empty(2, 1, 28, 28)).sum().backward()
            optimizer.step()
    assert all(entry["average_offset"].is_meta for entry in optimizer.state.values())
