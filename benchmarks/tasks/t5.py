"""Fine-tuning every layer of a pretrained T5 on TREC: it answers a question with its class's word.

Its embedding keeps only the rows that TREC uses, and only the six words compete.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ..data.source import DataSource
from ..data.text import trec
from ..task import Task, split, supervised

LONGEST = 12  # tokens
WORDS = ["short", "description", "thing", "person", "place", "number"]  # in TREC's order


class Answerer(nn.Module):
    def __init__(self, body: Any, words: Tensor) -> None:
        super().__init__()
        self.body, self.words = copy.deepcopy(body).train(), nn.Buffer(words)

    def forward(self, tokens: Tensor) -> Tensor:
        start = torch.zeros_like(tokens[:, :1])
        output = self.body(tokens, tokens > 0, decoder_input_ids=start, use_cache=False)
        answers = self.body.shared(self.words) / self.body.config.d_model**0.5
        return output.last_hidden_state[:, 0] @ answers.T


def build(
    data: DataSource,
    device: torch.device,
    pretrained: str = "google-t5/t5-small",
    batch_size: int = 8,
) -> Task:
    from transformers import AutoTokenizer, T5Model, logging

    logging.disable_progress_bar()
    (questions, labels), (test_questions, test_labels) = trec(data, "train"), trec(data, "test")
    tokenizer: Any = AutoTokenizer.from_pretrained(pretrained)
    options = {"padding": "max_length", "truncation": True, "max_length": LONGEST}
    ids = tokenizer(questions + test_questions + WORDS, return_tensors="pt", **options).input_ids
    used, ids = ids.unique(return_inverse=True)
    known, unseen, words = ids.split([len(labels), len(test_labels), len(WORDS)])

    body: Any = T5Model.from_pretrained(pretrained)
    rows = body.shared.weight.detach()[used]
    body.set_input_embeddings(nn.Embedding.from_pretrained(rows, freeze=False))
    parts = *split((known, torch.tensor(labels)), 200)[:2], (unseen, torch.tensor(test_labels))
    return supervised("TREC", lambda: Answerer(body, words[:, 0]), parts, device, batch_size)
