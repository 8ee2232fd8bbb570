"""What the optimizer must know of the wrappers around a model. None of them is imported."""

import sys
from collections.abc import Sequence
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from nltgcr_torch.vectors import Layout


def replica_groups(owners: Sequence[nn.Module], layout: Layout) -> list[Any]:
    """The process groups whose ranks hold the same weights, and must take the same branches."""
    if layout.mesh is not None:
        dims = range(layout.mesh.ndim)
        return [layout.mesh.get_group(dim) for dim in dims if dim not in layout.shard_dims]
    return [m.process_group for m in owners if isinstance(m, DistributedDataParallel)][:1]


def micro_batches(owners: Sequence[nn.Module]) -> int:
    """How many micro-batches make up the gradient, if the closure replays only the last."""
    for module in owners:
        attributes = vars(module)
        if (trainer := attributes.get("_trainer")) is not None:  # a LightningModule
            return getattr(trainer, "accumulate_grad_batches", 1)
        if attributes.get("_is_accelerate_prepared"):
            steps = sys.modules["accelerate.state"].GradientState().num_steps
            if steps > 1:
                raise RuntimeError(
                    f"Accelerator(gradient_accumulation_steps={steps}) drops every closure but "
                    "the last of each step. Leave it at 1, and loop over the micro-batches inside "
                    "the closure."
                )
    return 1
