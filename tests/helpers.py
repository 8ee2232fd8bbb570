import copy
import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR

MAKERS = {
    "default": NLTGCR,
    "window": partial(NLTGCR, window=True),
    "paper": partial(NLTGCR.paper, lr=0.5),
}
CALLS = [("default", 1), ("window", 1), ("window", 2), ("paper", 1), ("paper", 2)]  # of a closure


class Changed(NLTGCR):
    """Takes the names of the rule's settings as further options."""

    def __init__(self, params, **options):
        changes = {name: options.pop(name) for name in vars(self._settings) if name in options}
        self._settings = replace(self._settings, **changes)
        super().__init__(params, **options)


never_pausing = partial(Changed, full_batch=False)


def is_paper(make):
    return make is MAKERS["paper"]


def network(dtype=torch.float64, *middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Linear(8, 2)).to(dtype)


def linear(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Linear(4, 2).to(dtype)


def batches(count, dtype=torch.float64, full=False, size=16):
    """Batches of a linear problem; the same one each time if `full`."""
    generator = torch.Generator("cpu").manual_seed(1)
    x = torch.randn(count, size, 4, generator=generator, device="cpu", dtype=torch.float64)
    x = (x[:1].expand_as(x) if full else x).to(torch.get_default_device())
    y = x @ x.new_tensor([[1.0, -1], [0.5, 0], [0, 2], [-1, 0.5]]) / 2
    return list(zip(x.to(dtype), y.to(dtype), strict=True))


def mse(model, batch):
    output = model(batch[0])
    if output.dtype == torch.bfloat16 and torch.__version__ < "2.6":  # its CPU has no such kernel
        return (output - batch[1]).square().mean()
    return F.mse_loss(output, batch[1])


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def train(model, optimizer, data, loss=mse, plain=False):
    """With a closure, or in a `plain` loop."""
    losses = []
    for batch in data:
        closure = closure_of(optimizer, partial(loss, model, batch))
        losses.append((closure() if plain else optimizer.step(closure)).item())
        if plain:
            optimizer.step()
    return losses


def trained(make, data, model=None, loss=mse, plain=False, **options):
    """The model must move, or any two runs that a test compares would agree."""
    model = network(data[0][0].dtype) if model is None else model
    start = weights(model)
    train(model, make(model.parameters(), **options), data, loss, plain)
    assert not torch.equal(weights(model), start)
    return model


def weights(model):
    parts = [p.detach().flatten() for p in model.parameters()]
    return torch.cat([part.to(parts[0].device) for part in parts])


def identical(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def close(first, second, tolerance=1e-6):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=tolerance)


def snapshot(model, optimizer):
    """All that a failed step must leave alone; it may count its gradients and its failures."""
    state = copy.deepcopy(optimizer.state_dict()["state"])
    for entry in state.values():
        entry.pop("host_step", None)  # the host does not wait to learn of a skipped step
        entry.pop("skipped_in_a_row", None)
    with warnings.catch_warnings(action="ignore"):
        steps = optimizer.stats.steps
    return [p.detach().clone() for p in model.parameters()], state, steps


def failing(closure, call, fault):
    """`closure`, with `fault(loss)` applied to its result on that call, counted from 1."""
    calls = []

    def wrapped():
        calls.append(None)
        loss = closure()
        return fault(loss) if len(calls) == call else loss

    return wrapped
