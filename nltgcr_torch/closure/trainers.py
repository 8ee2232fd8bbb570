"""What trainers and wrappers do around a step. None of them is imported."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from nltgcr_torch.utils.distributed import fsdp2_parameters, is_dtensor, is_flat_shard, shard_groups

FSDP1 = "FullyShardedDataParallel (FSDP1)"
LIGHTNING = ("lightning", "lightning_fabric", "pytorch_lightning")
LIBRARIES = ("nltgcr_torch", "torch", "accelerate", "deepspeed", "transformers", *LIGHTNING)


class Callers:
    """The libraries that made this call, as the call stack shows them.

    They tell an optimizer nothing, so this is the last resort. The search ends at the user's own
    code: a call from a callback is the user's, whichever trainer runs that.

    Args:
        params: If given, also find the Lightning `Trainer` that is stepping these.
    """

    def __init__(self, params: Sequence[Tensor] = ()) -> None:
        names = (frame.f_globals.get("__name__") or "" for frame in _frames())
        self.modules = set(itertools.takewhile(lambda name: _package(name) in LIBRARIES, names))
        self.lightning = _lightning_trainer(params[0]) if params else None

    @property
    def is_transformers_trainer(self) -> bool:
        return "transformers.trainer" in self.modules

    @property
    def is_lightning(self) -> bool:
        return any(_package(name) in LIGHTNING for name in self.modules)

    def micro_batches(self) -> int:
        """Return how many make up the gradient. Lightning's closure covers only the last."""
        if self.lightning is None:
            return 1
        done = self.lightning.fit_loop.epoch_loop.batch_progress.current.ready
        return (done - 1) % self.lightning.accumulate_grad_batches + 1

    def check_accumulation(self) -> None:
        """Raise an error if Accelerate accumulates gradients, which it cannot with a closure."""
        if "accelerate.optimizer" not in self.modules:
            return
        steps = sys.modules["accelerate.state"].GradientState().num_steps
        if steps > 1:
            raise RuntimeError(
                f"Accelerator(gradient_accumulation_steps={steps}) drops every closure but the "
                "last of each step. Call step() without one, or leave it at 1 and loop over the "
                "micro-batches inside the closure."
            )

    def flattening_wrapper(self, params: Sequence[Tensor]) -> str | None:
        """Return the name of the wrapper, if any, that has flattened the weights into vectors."""
        if any(is_flat_shard(param) for param in params):
            return FSDP1
        under_deepspeed = any(name.startswith("deepspeed.") for name in self.modules)
        if under_deepspeed and all(param.ndim == 1 for param in params):
            return "DeepSpeed"
        return None

    def splitting_wrapper(self, params: Sequence[Tensor]) -> str | None:
        """Return the name of the wrapper, if any, that gives each rank a part as plain tensors."""
        if any(name.endswith(".zero_redundancy_optimizer") for name in self.modules):
            return "ZeroRedundancyOptimizer"
        return self.flattening_wrapper(params)

    @contextmanager
    def muted(self) -> Iterator[None]:
        """Drop what Lightning's `training_step` logs, while it is called again."""
        if self.lightning is None:
            yield
            return
        attributes = vars(self.lightning.lightning_module)
        earlier = attributes.get("log")
        attributes["log"] = lambda *args, **kwargs: None
        try:
            yield
        finally:
            if earlier is None:
                del attributes["log"]
            else:
                attributes["log"] = earlier


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _package(module: str) -> str:
    return module.partition(".")[0]


def _lightning_trainer(param: Tensor) -> Any:
    """Return the `Trainer` whose automatic optimization is stepping this parameter, or None.

    The user's code may lie in between, since a LightningModule can override `optimizer_step`.
    """
    for frame in _frames():
        name = frame.f_globals.get("__name__") or ""
        if _package(name) in LIGHTNING and name.endswith("loops.optimization.automatic"):
            trainer = getattr(frame.f_locals.get("self"), "trainer", None)
            groups = [
                group for each in getattr(trainer, "optimizers", ()) for group in each.param_groups
            ]
            if any(param is other for group in groups for other in group["params"]):
                return trainer
    return None


def find_ddp(modules: Sequence[nn.Module], params: Sequence[Tensor]) -> Any:
    """Return the module among these that replicates the parameters, or None."""
    ours = {id(param) for param in params}
    for module in modules:
        is_ddp = isinstance(module, DistributedDataParallel)
        if is_ddp and any(id(param) in ours for param in module.parameters()):
            return module
    return None


def replica_groups(ddp: Any, params: Sequence[Any]) -> list[Any]:
    """Return the process groups whose ranks hold the same weights, and must branch alike."""
    for param in params:
        if is_dtensor(param):
            groups = param.device_mesh.get_all_groups()
            return [group for group in groups if group not in shard_groups(param)]
    return [] if ddp is None else [ddp.process_group]


def is_joining(ddp: Any) -> bool:
    """Return whether DDP's `join` is on. A finished rank mirrors its collectives, but not ours."""
    return ddp is not None and ddp._join_config.enable


def holds_gradients(modules: Sequence[nn.Module]) -> bool:
    """Return whether FSDP2 keeps earlier gradients outside `.grad`, beyond a replay's reach."""
    for module in modules:
        for record in fsdp2_parameters(module):
            gathered = getattr(record, "_unsharded_param", None)
            if record.unsharded_accumulated_grad is not None:
                return True
            if gathered is not None and gathered.grad is not None:
                return True
    return False
