"""Fine-tuning a pretrained text encoder on TREC: all of its weights, or LoRA adapters.

The encoder is the first layers of a BERT from the Hugging Face hub, or from a folder, less the rows
of its embedding that TREC never uses.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ..data.source import DataSource
from ..data.text import CLASSES, trec
from ..task import Task, split, supervised

LONGEST = 16  # tokens; TREC's class shows in a question's first words


class Classifier(nn.Module):
    def __init__(self, encoder: Any, lora: bool) -> None:
        super().__init__()
        self.head = nn.Linear(encoder.config.hidden_size, len(CLASSES))
        self.encoder = copy.deepcopy(encoder).train()
        if lora:
            from peft import LoraConfig, inject_adapter_in_model

            adapters = LoraConfig(r=8, lora_alpha=16, target_modules=["query", "value"])
            inject_adapter_in_model(adapters, self.encoder)

    def forward(self, tokens: Tensor) -> Tensor:
        present = (tokens > 0).unsqueeze(2)
        hidden = self.encoder(tokens, attention_mask=present.squeeze(2)).last_hidden_state
        return self.head((hidden * present).sum(1) / present.sum(1))


def build(
    data: DataSource,
    device: torch.device,
    lora: bool = False,
    pretrained: str = "sentence-transformers/all-MiniLM-L6-v2",
    layers: int = 2,
    batch_size: int = 16,
    validation: int = 400,
) -> Task:
    from transformers import AutoTokenizer, BertModel, logging

    logging.disable_progress_bar()

    (questions, labels), (test_questions, test_labels) = trec(data, "train"), trec(data, "test")
    tokenizer: Any = AutoTokenizer.from_pretrained(pretrained)
    options = {"padding": "max_length", "truncation": True, "max_length": LONGEST}
    tokens = tokenizer(questions + test_questions, return_tensors="pt", **options).input_ids
    used, tokens = torch.cat([tokens, torch.zeros_like(tokens[:1])]).unique(return_inverse=True)

    encoder: Any = BertModel.from_pretrained(pretrained)
    encoder.encoder.layer, encoder.pooler = encoder.encoder.layer[:layers], None
    rows = encoder.get_input_embeddings().weight.detach()[used]
    encoder.set_input_embeddings(nn.Embedding.from_pretrained(rows, freeze=False, padding_idx=0))

    train, held_out, _ = split((tokens[: len(labels)], torch.tensor(labels)), validation)
    parts = train, held_out, (tokens[len(labels) : -1], torch.tensor(test_labels))
    return supervised("TREC", lambda: Classifier(encoder, lora), parts, device, batch_size)
