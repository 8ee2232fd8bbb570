"""γ₀, the step size that the weights themselves suggest. The gain rests there under pure noise."""

from collections.abc import Iterable

import torch
from torch import Tensor

from nltgcr_torch.rules.preconditioners.frame import random_basis
from nltgcr_torch.vectors import Layout, dot

FRESH = 0.04  # of a typical weight, for a step: random weights hold nothing that is worth keeping
TRAINED = 0.003  # trained ones do
STRUCTURE = 1.2  # σ_max over that of a random matrix of the same size and RMS; above it, trained
RANDOM = (1.02, 3.2)  # that ratio, and the kurtosis, which no usual initialisation exceeds
SMALLEST = 1 / 12  # variance times width: a quarter of that of torch's own initialisation
TYPICAL = (0.01, 0.3)  # an RMS outside these (zeros, a unit embedding) says nothing of the scale


def prior(layout: Layout) -> tuple[float, list[Tensor]]:
    """γ₀, and a factor on it for each matrix of each stack: a new head learns at a fresh rate."""
    x = layout.gather(layout.params)
    stacks = [stack for stack in layout.stacks if stack.rows]
    if not stacks:  # vectors, or flattened shards
        rms = (layout.total(dot(x, x)) / max(1, layout.count)).sqrt()
        return FRESH * rms.clamp(*TYPICAL).item(), []
    matrices = [stack.of(x) for stack in stacks]
    sizes = [stack.rows * stack.columns for stack in stacks]

    def means(parts: Iterable[Tensor]) -> list[Tensor]:
        totals = layout.totals([part.sum((1, 2)) for part in parts])
        return [total / size for total, size in zip(totals, sizes, strict=True)]

    for matrix, mean in zip(matrices, means(matrices), strict=True):
        matrix.sub_(mean.view(-1, 1, 1))
    counts = torch.tensor([len(matrix) for matrix in matrices], device="cpu")
    columns = means(m * m for m in matrices), means(m**4 for m in matrices), _tops(layout, matrices)
    square, fourth, top = (torch.cat(column).cpu() for column in columns)
    shapes = [(stack.rows, stack.columns) for stack in stacks]
    a, b = torch.tensor(shapes, device="cpu").repeat_interleave(counts, 0).T
    ratio = top / (square.sqrt() * (a.sqrt() + b.sqrt()))
    used = ratio.isfinite()
    trained = bool(((ratio - STRUCTURE) * a * b)[used].sum() > 0)
    # A fresh matrix has to grow to about 1/√width, however small it was made.
    grown = square.maximum(SMALLEST / a.maximum(b))
    final = square if trained else grown
    typical = final[used].sqrt().log().mean().exp().nan_to_num().clamp(*TYPICAL).item()
    fresh = ~((ratio > RANDOM[0]) | (fourth / square**2 > RANDOM[1]))
    # A head goes by its own size. By that of larger weights it would overshoot, and hold γ down.
    own = (grown.sqrt() / typical).nan_to_num(1.0).clamp(TRAINED / FRESH, 1)
    factors = torch.where(fresh & trained, own * FRESH / TRAINED, 1.0)
    return (TRAINED if trained else FRESH) * typical, list(factors.split(counts.tolist()))


def _tops(layout: Layout, matrices: list[Tensor]) -> list[Tensor]:
    """The largest singular values, from below, by power iteration."""
    vectors = [random_basis(m.shape[2], layout)[:1].expand(len(m), 1, -1) for m in matrices]
    for _ in range(8):
        images = layout.totals([v @ m.mT @ m for m, v in zip(matrices, vectors, strict=True)])
        norms = [image.norm(dim=2, keepdim=True) for image in images]
        vectors = [image / norm for image, norm in zip(images, norms, strict=True)]
    return [norm.flatten().sqrt() for norm in norms]
