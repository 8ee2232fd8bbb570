"""The gradient normalisation with which the paper's authors trained their networks."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.updates.flat_step import FlatStep
from nltgcr_torch.utils.distributed import is_dtensor
from nltgcr_torch.utils.tensors import assign

SMALLEST_NORM = 1e-12  # as in `torch.nn.functional.normalize`


def normalize(step: FlatStep, gradient: Tensor) -> Tensor:
    """Return a flat gradient in which each parameter's has unit norm along dimension 0.

    Parameters with the same number of rows are handled as one matrix, so the number of kernels
    follows the distinct widths of the model, not its depth.
    """
    result = torch.zeros_like(gradient)
    sources = defaultdict(list)
    targets = defaultdict(list)
    params = step.layout.params
    views = zip(params, step.vector(gradient).views, step.vector(result).views, strict=True)
    for param, source, target in views:
        _check_sharding(param)
        rows = param.shape[:1]
        sources[rows].append(source if param.ndim else source.unsqueeze(0))
        targets[rows].append(target if param.ndim else target.unsqueeze(0))

    matrices = [
        torch.cat([source.reshape(len(source), _columns(source)) for source in same], dim=1)
        for same in sources.values()
    ]
    squares = step.sum_over_shards(torch.cat([matrix.square().sum(0) for matrix in matrices]))
    norms = squares.sqrt().clamp_min(SMALLEST_NORM).split([matrix.shape[1] for matrix in matrices])
    for same, matrix, norm in zip(targets.values(), matrices, norms, strict=True):
        pieces = (matrix / norm).split([_columns(target) for target in same], dim=1)
        assign(same, [piece.view(target.shape) for piece, target in zip(pieces, same, strict=True)])
    return result


def _columns(tensor: Tensor) -> int:
    return tensor.shape[1:].numel()


def _check_sharding(param: Any) -> None:
    if is_dtensor(param) and any(place.is_shard() and place.dim != 0 for place in param.placements):
        raise ValueError("normalize=True needs parameters sharded along dimension 0 only.")
