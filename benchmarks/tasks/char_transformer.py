"""A two-layer causal transformer on the characters of Python's own help topics."""

import torch
from torch import Tensor, nn

from ..data.source import DataSource
from ..data.text import help_topics
from ..task import Task, split, supervised

CONTEXT, WIDTH, VOCABULARY = 32, 48, 128


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.characters = nn.Embedding(VOCABULARY, WIDTH)
        self.positions = nn.Embedding(CONTEXT, WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 2, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, VOCABULARY))

    def forward(self, text: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, text.device)
        x = self.characters(text) + self.positions.weight
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return self.head(x).transpose(1, 2)


def build(data: DataSource, device: torch.device, batch_size: int = 16) -> Task:
    text = help_topics().encode("ascii", "ignore")
    rows = torch.tensor(list(text)).unfold(0, CONTEXT + 1, CONTEXT + 1).unique(dim=0)
    parts = split((rows[:, :-1], rows[:, 1:]), validation=256, test=512)
    return supervised("Python's help topics", Transformer, parts, device, batch_size)
