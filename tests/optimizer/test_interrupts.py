"""Wherever Ctrl-C strikes in a step, the run can be saved, loaded and trained on."""

from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode

from nltgcr_torch import NLTGCR
from tests.checkpoint.test_checkpoints import through_a_file
from tests.helpers import MAKERS, batches, linear, train, weights

UPDATES = MAKERS | {"full-batch": partial(NLTGCR, full_batch=True)}
EDGE = 12  # calls at each end of a step, which are all tried
SPREAD = 25  # further calls, evenly spaced


class Interrupting(TorchFunctionMode):
    """Counts the calls of torch, and raises KeyboardInterrupt in place of one of them."""

    def __init__(self, at=None):
        super().__init__()
        self.at = at
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += 1
        if self.count == self.at:
            raise KeyboardInterrupt
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("earlier_steps", [0, 2])
@pytest.mark.parametrize("update", UPDATES)
def test_an_interrupted_step_leaves_a_state_that_saves_and_loads(update, earlier_steps):
    (batch,) = batches(1)

    def start():
        model = linear()
        optimizer = UPDATES[update](model.parameters())
        train(model, optimizer, [batch] * earlier_steps)
        return model, optimizer

    model, optimizer = start()
    with Interrupting() as counter:
        train(model, optimizer, [batch])
    calls = range(1, counter.count + 1)

    for call in {*calls[:EDGE], *calls[:: len(calls) // SPREAD], *calls[-EDGE:]}:
        model, optimizer = start()
        try:
            with Interrupting(call):
                train(model, optimizer, [batch])
        except KeyboardInterrupt:
            pass
        assert torch.is_grad_enabled(), call

        resumed = UPDATES[update](model.parameters())
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
        before = weights(model)
        train(model, resumed, [batch] * 3)
        assert weights(model).isfinite().all() and not torch.equal(weights(model), before), call
