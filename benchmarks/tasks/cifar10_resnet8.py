"""ResNet8 on a part of CIFAR-10 at 16 by 16: small enough for a CPU to train for 50 epochs."""

from functools import partial

import torch
from torch.nn import functional as F

from ..data.images import cifar10
from ..data.source import DataSource
from ..networks import cifar_resnet
from ..task import Batch, Task, split, supervised
from .cifar10_resnet32 import crop_and_flip, normalise

TRAINING_IMAGES = 8000
VALIDATION_IMAGES = 5000


def shrink(rows: Batch) -> Batch:
    """Standardise the images, and halve their sides."""
    images, labels = normalise(rows)
    return F.avg_pool2d(images, 2), labels


def build(data: DataSource, device: torch.device, batch_size: int = 128) -> Task:
    name, images, test = cifar10(data)
    rest, held_out, _ = split(images, VALIDATION_IMAGES)
    train = tuple(column[:TRAINING_IMAGES] for column in rest)
    parts = shrink(train), shrink(held_out), shrink(test)
    model = partial(cifar_resnet, blocks_per_stage=1)
    return supervised(name, model, parts, device, batch_size, augment=crop_and_flip)
