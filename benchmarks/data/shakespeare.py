"""Tiny Shakespeare, gathered by Karpathy for char-rnn, and its windows as a language task."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..task import Task, supervised
from .source import DataSource

URL = "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt"
FILE = "tinyshakespeare.txt"
SHORTEST = 5000  # characters: its last tenth must hold some windows


def shakespeare(source: DataSource) -> str:
    with source.reading("Tiny Shakespeare", f"{FILE} (from {URL})"):
        text = source.file(FILE, URL).read_text("utf-8-sig")
        if len(text) < SHORTEST:
            raise ValueError(f"it has {len(text)} characters")
        return text


def characters(source: DataSource) -> Tensor:
    """Each character's place in the text's sorted alphabet."""
    return torch.tensor(list(map(ord, shakespeare(source)))).unique(return_inverse=True)[1]


def next_token(
    model: Callable[[], nn.Module],
    tokens: Tensor,
    context: int,
    batch_size: int,
    windows: tuple[int, int | None],
    device: torch.device,
) -> Task:
    """Trains on windows at any offset of the first nine tenths, as nanoGPT does.

    The last tenth is cut into windows, and shuffled. `windows` says how many of them validate, and
    how many of the others test.
    """
    first, last = tokens.to(device).tensor_split([len(tokens) * 9 // 10])
    rows = last.unfold(0, context + 1, context)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    count = min(windows[0], len(rows) // 2)
    parts = first.unfold(0, context + 1, 1), rows[:count], rows[count:][: windows[1]]
    train, validation, test = ((part[:, :-1], part[:, 1:]) for part in parts)
    return supervised("Tiny Shakespeare", model, (train, validation, test), device, batch_size)
