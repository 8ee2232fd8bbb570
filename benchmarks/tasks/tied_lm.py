"""A small GPT-2, whose output layer is its embedding, on the words of Python's help topics."""

import re
from collections import Counter

import torch
from torch import Tensor, nn

from ..data.source import DataSource
from ..data.text import help_topics
from ..task import Task, split, supervised

CONTEXT, VOCABULARY = 16, 1000


class LanguageModel(nn.Module):
    def __init__(self) -> None:
        from transformers import GPT2Config, GPT2LMHeadModel

        super().__init__()
        sizes = {"vocab_size": VOCABULARY, "n_positions": CONTEXT, "n_embd": 64, "n_layer": 2}
        config = GPT2Config.from_dict(sizes | {"n_head": 2, "bos_token_id": 0, "eos_token_id": 0})
        self.gpt = GPT2LMHeadModel(config)

    def forward(self, words: Tensor) -> Tensor:
        return self.gpt(words, use_cache=False).logits.transpose(1, 2)


def build(data: DataSource, device: torch.device, batch_size: int = 16) -> Task:
    words = re.findall(r"\w+|[^\w\s]", help_topics().lower())
    index = {word: i for i, (word, _) in enumerate(Counter(words).most_common(VOCABULARY - 1), 1)}
    text = torch.tensor([index.get(word, 0) for word in words])
    rows = text.unfold(0, CONTEXT + 1, CONTEXT + 1).unique(dim=0)
    parts = split((rows[:, :-1], rows[:, 1:]), validation=256, test=256)
    return supervised("Python's help topics", LanguageModel, parts, device, batch_size)
