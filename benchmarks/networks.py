"""The networks that `check` times, which need only torch. The tasks train some of them too."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

GPT_INITIAL_STD = 0.02


def channels_last(model: nn.Module) -> nn.Module:
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def cnn() -> nn.Module:
    """Return the network of PyTorch's MNIST example, which has 1.2 million parameters."""
    layers: list[nn.Module] = [nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU()]
    layers += [nn.MaxPool2d(2), nn.Dropout(0.25), nn.Flatten()]
    layers += [nn.Linear(9216, 128), nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 10)]
    return channels_last(nn.Sequential(*layers))


def convolution(fan_in: int, fan_out: int, stride: int = 1, side: int = 3) -> nn.Module:
    layer = nn.Conv2d(fan_in, fan_out, side, stride, padding=side // 2, bias=False)
    nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(layer, nn.BatchNorm2d(fan_out))


class BasicBlock(nn.Module):
    """Two convolutions and a shortcut without parameters, which subsamples and pads with zeros."""

    def __init__(self, fan_in: int, fan_out: int) -> None:
        super().__init__()
        self.extra = (fan_out - fan_in) // 2
        first = convolution(fan_in, fan_out, stride=2 if self.extra else 1)
        self.body = nn.Sequential(first, nn.ReLU(inplace=True), convolution(fan_out, fan_out))

    def forward(self, x: Tensor) -> Tensor:
        padding = (0, 0, 0, 0, self.extra, self.extra)
        return F.relu_(self.body(x) + (F.pad(x[..., ::2, ::2], padding) if self.extra else x))


def cifar_resnet(blocks_per_stage: int = 5) -> nn.Module:
    """Return a ResNet of He et al. (2016) for CIFAR-10. By default it is ResNet32."""
    widths = [16] + [width for width in (16, 32, 64) for _ in range(blocks_per_stage)]
    blocks = [BasicBlock(a, b) for a, b in zip(widths, widths[1:], strict=False)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)]
    return channels_last(nn.Sequential(convolution(3, 16), nn.ReLU(), *blocks, *head))


class Bottleneck(nn.Module):
    """Three convolutions, of which the middle one is four times narrower than the output."""

    def __init__(self, fan_in: int, width: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            convolution(fan_in, width, side=1),
            nn.ReLU(inplace=True),
            convolution(width, width, stride),
            nn.ReLU(inplace=True),
            convolution(width, 4 * width, side=1),
        )
        is_same = fan_in == 4 * width
        self.shortcut = nn.Identity() if is_same else convolution(fan_in, 4 * width, stride, side=1)

    def forward(self, x: Tensor) -> Tensor:
        return F.relu_(self.body(x) + self.shortcut(x))


def resnet50() -> nn.Module:
    """Return the ResNet50 of He et al. (2016) for ImageNet, which has 25.6 million parameters."""
    layers = [convolution(3, 64, stride=2, side=7), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2, 1)]
    fan_in = 64
    for width, count, first_stride in ((64, 3, 1), (128, 4, 2), (256, 6, 2), (512, 3, 2)):
        for index in range(count):
            layers.append(Bottleneck(fan_in, width, first_stride if index == 0 else 1))
            fan_in = 4 * width
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(fan_in, 1000)]
    return channels_last(nn.Sequential(*layers, *head))


class GPTBlock(nn.Module):
    """Causal attention and a feed-forward layer, each behind a norm and beside a shortcut."""

    def __init__(self, layers: int, width: int, heads: int, bias: bool) -> None:
        super().__init__()

        def linear(fan_in: int, fan_out: int, std: float = GPT_INITIAL_STD) -> nn.Linear:
            layer = nn.Linear(fan_in, fan_out, bias)
            nn.init.normal_(layer.weight, std=std)
            return layer

        self.heads = heads
        residual_std = GPT_INITIAL_STD / math.sqrt(2 * layers)
        self.attend = nn.Sequential(nn.LayerNorm(width, bias=bias), linear(width, 3 * width))
        self.mix = linear(width, width, residual_std)
        up = linear(width, 4 * width)
        down = linear(4 * width, width, residual_std)
        self.feed = nn.Sequential(nn.LayerNorm(width, bias=bias), up, nn.GELU(), down)

    def forward(self, x: Tensor) -> Tensor:
        split = self.attend(x).unflatten(2, (3, self.heads, -1))
        query, key, value = split.permute(2, 0, 3, 1, 4)
        heads = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.mix(heads.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class GPT(nn.Module):
    """A language model whose output layer is its embedding. Logits are batch × class × position."""

    def __init__(
        self, vocabulary: int, layers: int, width: int, heads: int, context: int, bias: bool
    ) -> None:
        super().__init__()
        self.characters = nn.Parameter(GPT_INITIAL_STD * torch.randn(vocabulary, width))
        self.positions = nn.Parameter(GPT_INITIAL_STD * torch.randn(context, width))
        blocks = [GPTBlock(layers, width, heads, bias) for _ in range(layers)]
        self.body = nn.Sequential(*blocks, nn.LayerNorm(width, bias=bias))

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.body(F.embedding(text, self.characters) + self.positions)
        return F.linear(hidden, self.characters).transpose(1, 2)


def gpt2() -> nn.Module:
    """Return the smallest GPT-2, of 124 million parameters. Its vocabulary is padded, as usual."""
    return GPT(vocabulary=50304, layers=12, width=768, heads=12, context=1024, bias=True)
