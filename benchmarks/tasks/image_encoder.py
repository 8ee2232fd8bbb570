"""Fine-tuning a CNN with BatchNorm on CIFAR-10: the first three stages of an ImageNet ResNet-18."""

import copy
from functools import partial

import torch
from torch import nn
from torchvision.models import resnet18

from ..data.images import cifar10
from ..data.source import DataSource
from ..task import Task, split, supervised

SIDE, FEATURES = 64, 256


def backbone() -> nn.Module:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    whole = resnet18()
    whole.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    stem = [nn.Upsample(SIDE, mode="bilinear"), whole.conv1, whole.bn1, whole.relu, whole.maxpool]
    return nn.Sequential(*stem, whole.layer1, whole.layer2, whole.layer3)


def network(pretrained: nn.Module) -> nn.Module:
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(FEATURES, 10)]
    model = nn.Sequential(copy.deepcopy(pretrained), *head)
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def build(data: DataSource, device: torch.device, batch_size: int = 16) -> Task:
    name, images, test = cifar10(data)
    rows = (*split(images, validation=500)[:2], split(test, validation=1000)[1])
    train, validation, test = (((x / 128 - 1).permute(0, 3, 1, 2), y) for x, y in rows)
    model = partial(network, backbone())
    return supervised(name, model, (train, validation, test), device, batch_size)
