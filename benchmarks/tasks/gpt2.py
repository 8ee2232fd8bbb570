"""Fine-tuning every layer of a pretrained GPT-2 on Tiny Shakespeare.

Its embedding, which is also its output layer, keeps only the rows that the text uses.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ..data.shakespeare import next_token, shakespeare
from ..data.source import DataSource
from ..task import Task

CONTEXT, CHARACTERS = 32, 100_000


class LanguageModel(nn.Module):
    def __init__(self, body: Any) -> None:
        super().__init__()
        self.body = copy.deepcopy(body).train()

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.body(tokens, use_cache=False).last_hidden_state
        return (hidden @ self.body.wte.weight.T).transpose(1, 2)


def build(
    data: DataSource,
    device: torch.device,
    pretrained: str = "distilbert/distilgpt2",
    batch_size: int = 3,
) -> Task:
    from transformers import AutoTokenizer, GPT2Model, logging

    logging.disable_progress_bar()
    tokenizer: Any = AutoTokenizer.from_pretrained(pretrained)
    ids = tokenizer(shakespeare(data)[:CHARACTERS], verbose=False).input_ids
    used, tokens = torch.tensor(ids).unique(return_inverse=True)
    body: Any = GPT2Model.from_pretrained(pretrained)
    body.wte = nn.Embedding.from_pretrained(body.wte.weight.detach()[used], freeze=False)
    return next_token(lambda: LanguageModel(body), tokens, CONTEXT, batch_size, (32, 48), device)
