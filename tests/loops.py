"""One training step of either minibatch update, or of AdamW as the control."""

import torch
from torch import nn

from nltgcr_torch import NLTGCR, LossClosure


def mlp(inputs, hidden, outputs):
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def build(kind, model, adamw_lr=1e-3):
    """`kind` is "adamw", "one-gradient" or "window". NLTGCR is never tuned."""
    if kind == "adamw":
        return torch.optim.AdamW(model.parameters(), lr=adamw_lr, weight_decay=0)
    return NLTGCR(model.parameters(), window=kind == "window")


def step(optimizer, model, criterion, inputs, targets):
    return optimizer.step(LossClosure(model, lambda: criterion(model(inputs), targets))).item()
