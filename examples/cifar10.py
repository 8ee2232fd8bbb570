"""A usual CIFAR-10 script, ported from SGD. docs/tutorial.md goes through the changes."""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from nltgcr_torch import NLTGCR, LossClosure, averaged

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", default="data", help="where CIFAR-10 is, or is downloaded to")
parser.add_argument("--epochs", type=int, default=30)
parser.add_argument("--checkpoint", type=Path, default="cifar10.pt", help="resumed if it exists")
args = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"

normalise = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.47, 0.25)])
augment = transforms.Compose(
    [transforms.RandomCrop(32, padding=4), transforms.RandomHorizontalFlip(), normalise]
)
train_set = datasets.CIFAR10(args.data, train=True, transform=augment, download=True)
test_set = datasets.CIFAR10(args.data, train=False, transform=normalise, download=True)
train_loader = DataLoader(train_set, batch_size=128, shuffle=True)
test_loader = DataLoader(test_set, batch_size=500)


def stage(fan_in: int, fan_out: int) -> nn.Module:
    convolution = nn.Conv2d(fan_in, fan_out, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(fan_out), nn.ReLU(), nn.MaxPool2d(2))


stages = stage(3, 32), stage(32, 64), stage(64, 128), stage(128, 256)
model = nn.Sequential(*stages, nn.Flatten(), nn.Linear(256 * 2 * 2, 10)).to(device)
matrices = [param for param in model.parameters() if param.ndim > 1]
others = [param for param in model.parameters() if param.ndim <= 1]
optimizer = NLTGCR([{"params": matrices, "weight_decay": 0.3}, {"params": others}], m=1)


def forward(inputs: torch.Tensor, targets: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    outputs = model(inputs)
    return nn.functional.cross_entropy(outputs, targets), outputs


def train() -> float:
    """Train for an epoch, and return the accuracy along the way."""
    model.train()
    correct = torch.zeros((), device=device)
    for inputs, targets in train_loader:
        inputs, targets = inputs.to(device), targets.to(device)
        loss, outputs = optimizer.step(LossClosure(model, partial(forward, inputs, targets)))
        correct += (outputs.argmax(1) == targets).sum()
    return correct.item() / len(train_set)


@torch.no_grad()
def test() -> float:
    model.eval()
    correct = sum((model(x.to(device)).argmax(1).cpu() == y).sum().item() for x, y in test_loader)
    return correct / len(test_set)


parts = {"model": model, "optimizer": optimizer}
finished = 0
if args.checkpoint.exists():
    saved = torch.load(args.checkpoint, map_location=device)
    finished = saved["epoch"]
    for name, part in parts.items():
        part.load_state_dict(saved[name])

for epoch in range(finished + 1, args.epochs + 1):
    train_accuracy = train()
    with averaged(model, optimizer, train_loader):
        test_accuracy = test()
        torch.save(model.state_dict(), args.checkpoint.with_suffix(".weights.pt"))
    state = {name: part.state_dict() for name, part in parts.items()}
    torch.save(state | {"epoch": epoch}, args.checkpoint)
    print(f"epoch {epoch}: training accuracy {train_accuracy:.1%}, test {test_accuracy:.1%}")
