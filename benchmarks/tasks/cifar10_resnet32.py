"""ResNet32 on CIFAR-10 with crops and flips: 0.46 million parameters (He et al., 2016)."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.images import cifar10
from ..data.source import DataSource
from ..task import Batch, Task, split, supervised

PADDING_FRACTION = 8  # a crop shifts an image by up to its side over this


class Block(nn.Module):
    """Two convolutions and a shortcut without parameters, which subsamples and pads with zeros."""

    def __init__(self, fan_in: int, fan_out: int) -> None:
        super().__init__()
        self.extra = (fan_out - fan_in) // 2
        first = convolution(fan_in, fan_out, stride=2 if self.extra else 1)
        self.body = nn.Sequential(first, nn.ReLU(inplace=True), convolution(fan_out, fan_out))

    def forward(self, x: Tensor) -> Tensor:
        padding = (0, 0, 0, 0, self.extra, self.extra)
        return F.relu_(self.body(x) + (F.pad(x[..., ::2, ::2], padding) if self.extra else x))


def convolution(fan_in: int, fan_out: int, stride: int = 1) -> nn.Module:
    layer = nn.Conv2d(fan_in, fan_out, 3, stride, padding=1, bias=False)
    nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(layer, nn.BatchNorm2d(fan_out))


def network(blocks_per_stage: int = 5) -> nn.Module:
    widths = [16] + [width for width in (16, 32, 64) for _ in range(blocks_per_stage)]
    blocks = [Block(a, b) for a, b in zip(widths, widths[1:], strict=False)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)]
    model = nn.Sequential(convolution(3, 16), nn.ReLU(), *blocks, *head)
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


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
    return supervised(name, network, parts, device, batch_size, augment=crop_and_flip)
