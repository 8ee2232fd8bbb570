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

HEADS = 4
CONTEXT = 64
INITIAL_STD = 0.02


def linear(fan_in: int, fan_out: int, std: float = INITIAL_STD) -> nn.Linear:
    layer = nn.Linear(fan_in, fan_out, bias=False)
    nn.init.normal_(layer.weight, std=std)
    return layer


class Block(nn.Module):
    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        residual_std = INITIAL_STD / math.sqrt(2 * layers)
        self.attend = nn.Sequential(nn.LayerNorm(width, bias=False), linear(width, 3 * width))
        self.mix = linear(width, width, residual_std)
        up = linear(width, 4 * width)
        down = linear(4 * width, width, residual_std)
        self.feed = nn.Sequential(nn.LayerNorm(width, bias=False), up, nn.GELU(), down)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.attend(x).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        heads = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.mix(heads.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class GPT(nn.Module):
    def __init__(self, vocabulary: int, layers: int, width: int) -> None:
        super().__init__()
        self.characters = nn.Parameter(INITIAL_STD * torch.randn(vocabulary, width))
        self.positions = nn.Parameter(INITIAL_STD * torch.randn(CONTEXT, width))
        blocks = [Block(layers, width) for _ in range(layers)]
        self.body = nn.Sequential(*blocks, nn.LayerNorm(width, bias=False))

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.body(F.embedding(text, self.characters) + self.positions)
        return F.linear(hidden, self.characters).transpose(1, 2)


def build(
    data: DataSource, device: torch.device, batch_size: int = 12, layers: int = 4, width: int = 128
) -> Task:
    text = characters(data)
    model = partial(GPT, int(text.max()) + 1, layers, width)
    return next_token(model, text, CONTEXT, batch_size, (256, None), device)
