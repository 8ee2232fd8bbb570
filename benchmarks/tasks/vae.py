"""A variational autoencoder on MNIST at half resolution. Its loss is random, and a sum."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.images import mnist
from ..data.source import DataSource
from ..task import Task, mlp, supervised


class VAE(nn.Module):
    """Returns each image's negative evidence lower bound; in evaluation, with fixed noise."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = mlp(196, 128, 32), mlp(16, 128, 196)

    def forward(self, x: Tensor) -> Tensor:
        mean, log_variance = self.encoder(x).chunk(2, 1)
        generator = None if self.training else torch.Generator(x.device).manual_seed(0)
        noise = torch.randn(mean.shape, generator=generator, device=x.device)
        logits = self.decoder(mean + noise * (log_variance / 2).exp())
        fit = F.binary_cross_entropy_with_logits(logits, x.flatten(1), reduction="none")
        return fit.sum(1) + (mean.square() + log_variance.exp() - 1 - log_variance).sum(1) / 2


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    train, validation, test = (
        ((F.avg_pool2d(x, 2) > 0.3).float(), y) for x, y in mnist(data, validation=2000)
    )
    parts = train, validation, test
    return supervised("MNIST", VAE, parts, device, batch_size, lambda bound, _: bound.mean())
