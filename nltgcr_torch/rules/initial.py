"""γ₀, the step size that the weights themselves suggest. It is where γ rests under pure noise."""

import math
from collections.abc import Sequence
from statistics import geometric_mean
from typing import NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.rules.batches import Batch, total
from nltgcr_torch.rules.entries import Entry, squarest
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.whiten import random_basis

RANDOM = (1.1, 3.5)  # no usual initialisation exceeds this `ratio`, or this kurtosis
SMALLEST = 1 / 12  # variance times width: a quarter of that of torch's own initialisation
TYPICAL = (0.01, 0.3)  # an RMS outside these (zeros, a unit embedding) says nothing of the scale


class Matrix(NamedTuple):
    entry: Entry
    shape: tuple[int, int]
    rms: float
    ratio: float  # σ_max, over that of a random matrix of the same size and RMS
    kurtosis: float

    def grown(self) -> float:
        """A fresh matrix has to grow to about 1/√width, however small it was made."""
        return max(self.rms, math.sqrt(SMALLEST / max(self.shape)))


def set_initial(batches: Sequence[Batch], known: Sequence[float], s: Settings) -> None:
    """Give these parameters their γ₀. `known` has those of the others. It reads from the device."""
    matrices = [m for batch in batches if batch.form.ranks for m in _measure(batch)]
    used = [m for m in matrices if math.isfinite(m.ratio)]
    trained = sum(math.copysign(math.prod(m.shape), m.ratio - RANDOM[0]) for m in used) > 0
    if used:
        size = geometric_mean(m.rms if trained else m.grown() for m in used)
    else:
        size = 0.0 if matrices or known else _rms(batches)
    size = min(max(TYPICAL[0], size), TYPICAL[1])
    # A trained layer's inputs are alike, so the steps of its entries add up, along its width.
    width = geometric_mean(min(m.shape) for m in used) if trained else 1
    usual = s.initial * size * min(1, s.narrow / width) if used or not known else min(known)
    for batch in batches:
        for entry in batch.entries:
            entry["initial_step_size"] = usual
    for m in matrices if trained else ():
        if not (m.ratio > RANDOM[0] or m.kurtosis > RANDOM[1]):  # a new head or an adapter
            m.entry["initial_step_size"] = max(usual, s.initial * min(m.grown(), size))


def _measure(batch: Batch) -> list[Matrix]:
    x, (a, b) = batch.gather(batch.weights), squarest(batch.form.shape)
    x = x.sub_(x.mean((1, 2), keepdim=True))
    square = torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True).square_() / (a * b)
    x.mul_(square.rsqrt())
    vector = random_basis(1, b).to(x.dtype).to(x.device)
    for _ in range(8):  # power iteration, which nears σ_max from below
        vector = vector @ x.mT @ x
        vector = vector / (top := vector.norm(dim=2, keepdim=True))
    ratio = top.sqrt() / (a**0.5 + b**0.5)
    columns = square.sqrt().flatten(), ratio.flatten(), x.square_().square_().mean((1, 2))
    rows = zip(batch.entries, torch.stack(columns, 1).tolist(), strict=True)
    return [Matrix(entry, (a, b), *row) for entry, row in rows]


def _rms(batches: Sequence[Batch]) -> float:
    """Of vectors, or of flattened shards."""

    def sums(x: Tensor) -> Tensor:
        return torch.stack([x.square().sum(), x.new_full((), x.numel())])

    parts = [(batch.sharding, sums(batch.stack(batch.weights))) for batch in batches]
    squares, count = total(parts, parts[0][1]).tolist()
    return math.sqrt(squares / max(1, count)) if math.isfinite(squares) else 0.0
