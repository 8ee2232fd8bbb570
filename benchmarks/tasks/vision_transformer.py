"""Fine-tuning every layer of a pretrained vision transformer, DINOv2-small, on CIFAR-10."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.images import cifar10
from ..data.source import DataSource
from ..task import Task, split, supervised

SIDE = 42  # pixels: nine patches


class Classifier(nn.Module):
    def __init__(self, encoder: Any) -> None:
        super().__init__()
        self.encoder = copy.deepcopy(encoder).train()
        self.head = nn.Linear(encoder.config.hidden_size, 10)

    def forward(self, images: Tensor) -> Tensor:
        pixels = F.interpolate(images.permute(0, 3, 1, 2) / 58 - 2, SIDE, mode="bilinear")
        return self.head(self.encoder(pixels).pooler_output)


def build(
    data: DataSource,
    device: torch.device,
    pretrained: str = "facebook/dinov2-small",
    batch_size: int = 12,
) -> Task:
    from transformers import AutoModel, logging

    logging.disable_progress_bar()
    name, images, test = cifar10(data)
    parts = (*split(images, validation=250)[:2], split(test, validation=400)[1])
    encoder = AutoModel.from_pretrained(pretrained)
    return supervised(name, lambda: Classifier(encoder), parts, device, batch_size)
