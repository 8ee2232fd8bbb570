"""ResNet32 on CIFAR-10 with crops and flips: 0.46 million parameters (He et al., 2016)."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..data.images import cifar10
from ..data.source import DataSource
from ..networks import cifar_resnet
from ..task import Batch, Task, split, supervised

PADDING_FRACTION = 8  # a crop shifts an image by up to its side over this


def crop_and_flip(images: Tensor, generator: torch.Generator) -> Tensor:
    """The draws are made on the CPU, so that a seed gives the same batches on every device."""
    count = len(images)
    side = torch.arange(images.shape[-1])
    padding = len(side) // PADDING_FRACTION
    rows, columns = torch.randint(2 * padding + 1, (2, count, 1), generator=generator) + side
    columns = torch.where(torch.rand(count, 1, generator=generator) < 0.5, columns.flip(1), columns)
    indices = torch.stack([rows, columns])
    if images.is_cuda:  # a copy from pinned memory does not wait for the device
        indices = indices.pin_memory()
    rows, columns = indices.to(images.device, non_blocking=images.is_cuda)
    image_indices = torch.arange(count, device=images.device)[:, None, None]
    padded = F.pad(images, (padding,) * 4).permute(0, 2, 3, 1)
    return padded[image_indices, rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)


def normalise(rows: Batch) -> Batch:
    """Turn images of bytes into standardised ones, with the channels first."""
    mean, deviation = torch.tensor([[125.3, 123.0, 113.9], [63.0, 62.1, 66.7]])
    return ((rows[0] - mean) / deviation).permute(0, 3, 1, 2), rows[1]


def build(
    data: DataSource,
    device: torch.device,
    validation: int,
    batch_size: int = 128,
    test_images: int | None = None,
) -> Task:
    """Hold out `validation` training images. `test_images` cuts the test set, for a quick run."""
    name, images, test = cifar10(data)
    train, held_out, _ = split(images, validation)
    if test_images is not None:
        test = split(test, validation=0, test=test_images)[2]
    parts = normalise(train), normalise(held_out), normalise(test)
    return supervised(name, cifar_resnet, parts, device, batch_size, augment=crop_and_flip)
