"""A small Llama from `transformers`, from scratch, on the characters of Tiny Shakespeare."""

from functools import partial

import torch
from torch import Tensor, nn

from ..data.shakespeare import characters, next_token
from ..data.source import DataSource
from ..task import Task

LAYERS, HEAD_WIDTH, CONTEXT = 2, 16, 32


class Llama(nn.Module):
    def __init__(self, vocabulary: int, width: int) -> None:
        from transformers import LlamaConfig, LlamaForCausalLM

        super().__init__()
        sizes = {"vocab_size": vocabulary, "hidden_size": width, "intermediate_size": 3 * width}
        sizes |= {"num_hidden_layers": LAYERS, "num_attention_heads": width // HEAD_WIDTH}
        self.llama = LlamaForCausalLM(LlamaConfig.from_dict(sizes))

    def forward(self, text: Tensor) -> Tensor:
        return self.llama(text, use_cache=False).logits.transpose(1, 2)


def build(data: DataSource, device: torch.device, width: int = 64, batch_size: int = 8) -> Task:
    text = characters(data)
    model = partial(Llama, int(text.max()) + 1, width)
    return next_token(model, text, CONTEXT, batch_size, (384, 1000), device)
