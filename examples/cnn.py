"""A CNN trained by the window update, and evaluated at the average of its weights."""

from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from nltgcr_torch import NLTGCR, LossClosure, averaged

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16).float().view(-1, 1, 8, 8), torch.tensor(digits)
loader = DataLoader(TensorDataset(images[:1500], labels[:1500]), batch_size=32, shuffle=True)

model = nn.Sequential(
    nn.Conv2d(1, 16, 3, padding=1),
    nn.BatchNorm2d(16),
    nn.ReLU(),
    nn.Conv2d(16, 32, 3, stride=2),
    nn.ReLU(),
    nn.Flatten(),
    nn.Linear(32 * 3 * 3, 10),
).to(device)
optimizer = NLTGCR(model.parameters(), m=1)


def loss_on(inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return nn.functional.cross_entropy(model(inputs.to(device)), targets.to(device))


for epoch in range(1, 6):
    for inputs, targets in loader:
        optimizer.step(LossClosure(model, partial(loss_on, inputs, targets)))

    with averaged(model, optimizer, loader), torch.no_grad():
        guesses = model(images[1500:].to(device)).argmax(1).cpu()
    accuracy = (guesses == labels[1500:]).float().mean().item()
    print(f"epoch {epoch}: test accuracy {accuracy:.1%}")
