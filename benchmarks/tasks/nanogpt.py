"""The network of nanoGPT's CPU recipe on Tiny Shakespeare (Karpathy), from its published settings.

Four layers of width 128 with four heads, a context of 64 characters, batches of 12, no biases and
no dropout. The output layer is the embedding.
"""

from functools import partial

import torch

from ..data.shakespeare import characters, next_token
from ..data.source import DataSource
from ..networks import GPT
from ..task import Task

HEADS = 4
CONTEXT = 64


def build(
    data: DataSource, device: torch.device, batch_size: int = 12, layers: int = 4, width: int = 128
) -> Task:
    text = characters(data)
    model = partial(GPT, int(text.max()) + 1, layers, width, HEADS, CONTEXT, bias=False)
    return next_token(model, text, CONTEXT, batch_size, (256, None), device)
