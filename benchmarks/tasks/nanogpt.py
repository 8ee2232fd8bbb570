"""The network of nanoGPT's CPU recipe on Tiny Shakespeare (Karpathy), from its published settings.

Four layers of width 128 with four heads, a context of 64 characters, batches of 12, no biases and
no dropout. The output layer is the embedding.
"""

import math
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.shakespeare import characters, next_token
from ..data.source import DataSource
from ..task import Task

LAYERS, HEADS, WIDTH, CONTEXT, DEVIATION = 4, 4, 128, 64, 0.02


def linear(fan_in: int, fan_out: int, residual: bool = False) -> nn.Linear:
    layer = nn.Linear(fan_in, fan_out, bias=False)
    nn.init.normal_(layer.weight, std=DEVIATION / (math.sqrt(2 * LAYERS) if residual else 1))
    return layer


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attend = nn.Sequential(nn.LayerNorm(WIDTH, bias=False), linear(WIDTH, 3 * WIDTH))
        self.mix = linear(WIDTH, WIDTH, residual=True)
        up, down = linear(WIDTH, 4 * WIDTH), linear(4 * WIDTH, WIDTH, residual=True)
        self.feed = nn.Sequential(nn.LayerNorm(WIDTH, bias=False), up, nn.GELU(), down)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.attend(x).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        heads = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.mix(heads.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class GPT(nn.Module):
    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        self.characters = nn.Parameter(DEVIATION * torch.randn(vocabulary, WIDTH))
        self.positions = nn.Parameter(DEVIATION * torch.randn(CONTEXT, WIDTH))
        blocks = [Block() for _ in range(LAYERS)]
        self.body = nn.Sequential(*blocks, nn.LayerNorm(WIDTH, bias=False))

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.body(F.embedding(text, self.characters) + self.positions)
        return F.linear(hidden, self.characters).transpose(1, 2)


def build(data: DataSource, device: torch.device, batch_size: int = 12) -> Task:
    text = characters(data)
    model = partial(GPT, int(text.max()) + 1)
    return next_token(model, text, CONTEXT, batch_size, (256, None), device)
