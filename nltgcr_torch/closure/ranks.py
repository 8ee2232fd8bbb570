"""Which other ranks hold the same weights, and whether a closure can be called again under them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from nltgcr_torch.utils import distributed

SPLIT = (
    "Under {wrapper} each rank holds only a part of the weights, so NLTGCR cannot call its closure "
    "again. Use DDP or fully_shard, or NLTGCR(params) with a plain step()."
)
HELD = (
    "FSDP2 holds gradients from set_requires_gradient_sync(False), so NLTGCR cannot call its "
    "closure again. Loop over all micro-batches inside the closure."
)
ACCUMULATING = (
    "Accelerator(gradient_accumulation_steps={steps}) drops every closure but the last of each "
    "step. Call step() without one, or leave it at 1 and loop over the micro-batches inside the "
    "closure."
)


@dataclass
class Ranks:
    """The ranks that share an optimizer's parameters.

    Attributes:
        ddp: The module that replicates the parameters, or None.
        replica_groups: The process groups whose ranks hold the same weights, and so must skip the
            same steps. It is None if they are not known, or may not all take this step.
        splitting_wrapper: The name of the wrapper, if any, that gives each rank's optimizer a part
            of the weights as plain tensors.
    """

    ddp: Any = None
    replica_groups: list[Any] | None = None
    splitting_wrapper: str | None = None

    @classmethod
    def find(cls, params: Sequence[Any], modules: Sequence[nn.Module]) -> "Ranks":
        """Look at the modules that the closure runs. Under DDP, all ranks must call this."""
        if not distributed.is_distributed():
            return cls(replica_groups=[])
        if any(map(distributed.is_flat_shard, params)):
            return cls(splitting_wrapper=distributed.FSDP1)
        for param in filter(distributed.is_dtensor, params):
            shards = distributed.shard_groups(param)
            groups = param.device_mesh.get_all_groups()
            return cls(replica_groups=[group for group in groups if group not in shards])

        ours = {id(param) for param in params}
        for ddp in (module for module in modules if isinstance(module, DistributedDataParallel)):
            owned = [id(param) in ours for param in ddp.parameters()]
            if not any(owned):
                continue
            if not all(owned) and not ddp._join_config.enable:
                of_all_ranks: list[Any] = [None] * ddp.process_group.size()
                dist.all_gather_object(of_all_ranks, owned, ddp.process_group)
                if any(theirs != owned for theirs in of_all_ranks):
                    return cls(ddp, splitting_wrapper="ZeroRedundancyOptimizer")
            return cls(ddp, [ddp.process_group])
        return cls()

    @property
    def is_joining(self) -> bool:
        """Whether this step is inside DDP's `join`, where a replica may have finished."""
        return self.ddp is not None and self.ddp._join_config.enable

    @property
    def agree(self) -> bool:
        """Whether all replicas are in this step."""
        return self.replica_groups is not None and not self.is_joining

    def mean(self, values: Tensor) -> Tensor:
        """Return the mean over the ranks that hold the same weights, if they can be asked."""
        for group in self.replica_groups or () if self.agree else ():
            values = distributed.all_reduce(values, [group]) / group.size()
        return values


def check_held_gradients(modules: Sequence[nn.Module]) -> None:
    """Raise an error if FSDP2 keeps gradients outside `.grad`, where they cannot be put back."""
    for module in modules:
        for record in distributed.fsdp2_parameters(module):
            gathered = getattr(record, "_unsharded_param", None)
            is_held = gathered is not None and gathered.grad is not None
            if is_held or record.unsharded_accumulated_grad is not None:
                raise RuntimeError(HELD)


def check_accelerate() -> None:
    """Raise an error if Accelerate accumulates gradients, which it cannot do with a closure."""
    state = sys.modules.get("accelerate.state")
    shared = state.GradientState._shared_state if state else {}
    steps = shared.get("plugin_kwargs", {}).get("num_steps", 1)
    if steps > 1:
        raise RuntimeError(ACCUMULATING.format(steps=steps))
