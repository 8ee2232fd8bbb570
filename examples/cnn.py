"""A CNN in a plain training loop. Only the optimizer's line differs from a loop for Adam."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from nltgcr_torch import NLTGCR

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

for epoch in range(1, 6):
    model.train()
    for inputs, targets in loader:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs.to(device)), targets.to(device))
        loss.backward()
        optimizer.step()

    with torch.no_grad():
        guesses = model.eval()(images[1500:].to(device)).argmax(1).cpu()
    accuracy = (guesses == labels[1500:]).float().mean().item()
    print(f"epoch {epoch}: test accuracy {accuracy:.1%}")
