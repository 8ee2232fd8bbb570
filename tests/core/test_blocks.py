"""A CPU works on a large stack a block at a time, which must not change the step."""

import math

import torch
from torch import nn

from nltgcr_torch import NLTGCR
from nltgcr_torch.core import preconditioner
from nltgcr_torch.utils import tensors

COLUMNS = 400
ROWS = 2 * tensors.CPU_TEMPORARY // COLUMNS + 50  # two blocks and part of a third
FROZEN_ROWS = slice(100, None, 7)


def change_after_steps():
    torch.manual_seed(0)
    weight = nn.Parameter(torch.randn(ROWS, COLUMNS, dtype=torch.float64) / 20)
    start = weight.detach().clone()
    optimizer = NLTGCR([weight])
    for _ in range(4):
        weight.grad = torch.randn_like(weight) * torch.linspace(1, 9, COLUMNS)
        weight.grad[FROZEN_ROWS] = 0
        optimizer.step()
    return weight.detach() - start


def test_blocks_give_the_step_of_the_whole_stack(monkeypatch):
    in_blocks = change_after_steps()
    monkeypatch.setattr(tensors, "CPU_TEMPORARY", math.inf)
    monkeypatch.setattr(preconditioner, "MAX_STRIDED_NORM", math.inf)
    torch.testing.assert_close(in_blocks, change_after_steps(), rtol=0, atol=1e-10)
    assert not in_blocks[FROZEN_ROWS].any()
    assert in_blocks[-1].all()
