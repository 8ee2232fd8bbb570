"""What trainers and wrappers do around a closure. None of them is imported."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from nltgcr_torch.vectors import is_flat_shard, is_sharded, sharding


class Callers:
    """The libraries through which `step` was called."""

    def __init__(self) -> None:
        self.lightning: Any = None
        self.zero = self.accelerate = False
        frame: Any = sys._getframe()
        while frame := frame.f_back:
            name = frame.f_globals.get("__name__") or ""
            self.zero |= name.endswith(".zero_redundancy_optimizer")
            self.accelerate |= name == "accelerate.optimizer"
            if name.endswith("loops.optimization.automatic") and "self" in frame.f_locals:
                self.lightning = getattr(frame.f_locals["self"], "trainer", self.lightning)

    def micro_batches(self) -> int:
        """How many make up the gradient, of which Lightning's closure covers only the last."""
        if self.lightning is None:
            return 1
        done = self.lightning.fit_loop.epoch_loop.batch_progress.current.ready
        return (done - 1) % self.lightning.accumulate_grad_batches + 1

    def check_accumulation(self) -> None:
        if self.accelerate and (n := sys.modules["accelerate.state"].GradientState().num_steps) > 1:
            raise RuntimeError(
                f"Accelerator(gradient_accumulation_steps={n}) drops every closure but the last "
                "of each step. Call step() without one, or leave it at 1 and loop over the "
                "micro-batches inside the closure."
            )

    def splitter(self, params: Sequence[Tensor]) -> str | None:
        """The wrapper, if any, that gives each rank a part of the model as plain tensors."""
        if self.zero:
            return "ZeroRedundancyOptimizer"
        return "FullyShardedDataParallel (FSDP1)" if any(map(is_flat_shard, params)) else None

    @contextmanager
    def muted(self) -> Iterator[None]:
        """What `training_step` logs during a probe goes nowhere."""
        attributes = {} if self.lightning is None else vars(self.lightning.lightning_module)
        earlier, attributes["log"] = attributes.get("log"), lambda *args, **kwargs: None
        try:
            yield
        finally:
            attributes.pop("log") if earlier is None else attributes.update(log=earlier)


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def replicator(modules: Sequence[nn.Module], params: Sequence[Tensor]) -> Any:
    """The DDP wrapper of these parameters, or None."""
    ours = {id(p) for p in params}
    wrappers = (m for m in modules if isinstance(m, DistributedDataParallel))
    return next((m for m in wrappers if ours & {*map(id, m.parameters())}), None)


def replica_groups(ddp: Any, params: Sequence[Any]) -> list[Any]:
    """The process groups whose ranks hold the same weights, and must take the same branches."""
    if (param := next(filter(is_sharded, params), None)) is not None:
        return [g for g in param.device_mesh.get_all_groups() if g not in sharding(param)]
    return [] if ddp is None else [ddp.process_group]


def is_joining(ddp: Any) -> bool:
    """Under `join`, a rank that has finished mirrors DDP's collectives, but none of ours."""
    return ddp is not None and ddp._join_config.enable


def holds_gradients(modules: Sequence[nn.Module]) -> bool:
    """Whether FSDP2 keeps earlier gradients outside `.grad`, where a probe cannot put them back."""
    states = (m._get_fsdp_state() for m in modules if hasattr(m, "_get_fsdp_state"))  # type: ignore[operator]
    groups = (
        group
        for state in states
        for group in getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
        if group is not None
    )
    return any(
        param.unsharded_accumulated_grad is not None
        or getattr(getattr(param, "_unsharded_param", None), "grad", None) is not None
        for group in groups
        for param in group.fsdp_params
    )
