"""The gradient normalisation with which the paper's authors trained their networks."""

from collections import defaultdict

import torch
from torch import Tensor

from nltgcr_torch.vectors import Layout, assign, is_sharded


def normalize(layout: Layout, gradient: Tensor) -> Tensor:
    """Each parameter's gradient, scaled to unit norm along dimension 0.

    Parameters with the same count of rows are handled as one matrix, so the count of kernels
    follows the distinct widths of the model, not its depth.
    """
    result = torch.zeros_like(gradient)
    sources, targets, by_rows = layout.views(gradient), layout.views(result), defaultdict(list)
    for i, param in enumerate(layout.params):
        if is_sharded(param) and any(p.is_shard() and p.dim for p in param.placements):  # type: ignore[attr-defined]
            raise ValueError("normalize=True needs parameters sharded along dimension 0 only.")
        if param.ndim == 0:
            sources[i], targets[i] = sources[i].unsqueeze(0), targets[i].unsqueeze(0)
        by_rows[param.shape[:1]].append(i)
    groups = list(by_rows.values())
    columns = [[sources[i].shape[1:].numel() for i in group] for group in groups]
    matrices = [
        torch.cat([sources[i].reshape(len(sources[i]), n) for i, n in zip(g, c, strict=True)], 1)
        for g, c in zip(groups, columns, strict=True)
    ]
    squares = layout.total(torch.cat([matrix.square().sum(0) for matrix in matrices]))
    norms = squares.sqrt().clamp_min(1e-12).split([sum(counts) for counts in columns])
    for group, counts, matrix, norm in zip(groups, columns, matrices, norms, strict=True):
        pieces = zip(group, (matrix / norm).split(counts, 1), strict=True)
        assign([targets[i] for i in group], [piece.view(targets[i].shape) for i, piece in pieces])
    return result
