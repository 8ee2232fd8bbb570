"""`averaged`: evaluating a model at the optimizer's averaged weights."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

from nltgcr_torch.closure.module_state import ModuleState
from nltgcr_torch.closure.snapshots import (
    GeneratorState,
    device_generators,
    host_generators,
)
from nltgcr_torch.utils.checks import require, require_count


@contextmanager
def averaged(
    model: nn.Module,
    optimizer: Any,
    batches: Iterable[Any] | None = None,
    *,
    count: int = 20,
    forward: Callable[[Any], Any] | None = None,
) -> Iterator[nn.Module]:
    """Show the averaged weights, for validation or for saving.

    They are less noisy than the weights under training, but to serve well they need
    BatchNorm statistics of their own. So this calls `optimizer.eval()`, refreshes those statistics
    from a few training batches, and puts the model into evaluation mode.

    On leaving, even by an exception, it puts back the weights, the buffers, the modules' modes and
    the random generators, so that training goes on bit for bit. To keep the averaged model, save or
    copy its `state_dict()` inside.

    Under DDP each rank refreshes the statistics from its own batches, so one rank can do it alone.
    Under FSDP2 all ranks must take part.

    Args:
        model: In training mode, so that BatchNorm layers which you have frozen by their `eval()`
            can be told from the others, and keep their statistics.
        optimizer: An `NLTGCR`, or any optimizer with `eval` and `train`.
        batches: Training batches, such as the DataLoader. A model without BatchNorm needs none.
            Inside an epoch of a loader with persistent workers, pass a list, since beginning a
            second pass over that loader would end the first.
        count: How many of them to use, at most.
        forward: Runs the model on one batch. By default the batch is moved to the model's device,
            and passed as `model(batch[0])` if it is a tuple or a list, as `model(**batch)` if it is
            a dictionary, and else as `model(batch)`.

    Raises:
        ValueError: If the model has BatchNorm, and there are no batches.

    Examples:
        >>> from nltgcr_torch import NLTGCR, LossClosure
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.BatchNorm1d(8))
        >>> optimizer = NLTGCR(model.parameters())
        >>> batches = torch.randn(50, 16, 3)
        >>> for x in batches:
        ...     loss = optimizer.step(LossClosure(model, lambda: model(x).square().mean()))
        >>> with averaged(model, optimizer, batches):
        ...     model.training, model[1].num_batches_tracked.item()
        (False, 20)
        >>> model.training, model[1].num_batches_tracked.item()
        (True, 50)
    """
    require(isinstance(model, nn.Module), "model", type(model), "the module that is trained")
    has_average = hasattr(optimizer, "eval") and hasattr(optimizer, "train")
    require(has_average, "optimizer", type(optimizer), "an NLTGCR, which keeps an average")
    require_count("count", count)

    with ExitStack() as on_exit:
        _restore_on_exit(on_exit, model, batches)
        if not model.training:
            model.train()
        norms = [module for module in model.modules() if _keeps_statistics(module)]
        model.eval()
        first_batches = _first(batches, count) if norms else iter(())

        optimizer.eval()
        on_exit.callback(optimizer.train)
        if norms:
            _refresh(norms, first_batches, forward or _default_forward(model))
        yield model


def _restore_on_exit(on_exit: ExitStack, model: nn.Module, batches: Any) -> None:
    """Note all that evaluating may change, other than the weights."""
    modules = list(model.modules())
    state = ModuleState({id(param) for param in model.parameters()}, set(modules), False)
    state.add(modules)
    generators = host_generators() + device_generators(model.parameters(), modules)
    own = getattr(batches, "generator", None)  # a DataLoader's
    if isinstance(own, torch.Generator):
        generators.append(GeneratorState(own.get_state, own.set_state))
    on_exit.callback(state.restore)
    for generator in generators:
        on_exit.callback(generator.restore)

    for module in modules:
        on_exit.callback(setattr, module, "training", module.training)
        if isinstance(module, DistributedDataParallel):  # a pass without gradients clears this
            flag = module.require_forward_param_sync
            on_exit.callback(setattr, module, "require_forward_param_sync", flag)


def _keeps_statistics(module: nn.Module) -> bool:
    return isinstance(module, _BatchNorm) and module.training and module.track_running_stats


def _first(batches: Iterable[Any] | None, count: int) -> Iterator[Any]:
    """Return the first batches, or raise a ValueError if there is not even one."""
    remaining = iter(() if batches is None else batches)
    first = list(itertools.islice(remaining, 1))
    remedy = "some training batches: the model has BatchNorm, whose statistics must be refreshed"
    require(bool(first), "batches", batches, remedy)
    return itertools.chain(first, itertools.islice(remaining, count - 1))


@torch.no_grad()
def _refresh(norms: list[Any], batches: Iterator[Any], forward: Callable[[Any], Any]) -> None:
    """Make each layer's statistics the mean over these batches."""
    with ExitStack() as afterwards:
        for norm in norms:
            afterwards.callback(setattr, norm, "momentum", norm.momentum)
            afterwards.callback(setattr, norm, "training", False)
            afterwards.callback(
                _keep_if_unused, norm, norm.running_mean.clone(), norm.running_var.clone()
            )
            norm.reset_running_stats()
            norm.momentum = None
            norm.training = True
        for batch in batches:
            forward(batch)


def _keep_if_unused(norm: Any, mean: Tensor, variance: Tensor) -> None:
    """Give a layer that did not run its former statistics back."""
    has_run = norm.num_batches_tracked > 0
    norm.running_mean.copy_(norm.running_mean.where(has_run, mean))
    norm.running_var.copy_(norm.running_var.where(has_run, variance))


def _default_forward(model: nn.Module) -> Callable[[Any], Any]:
    device = next(itertools.chain(model.parameters(), model.buffers())).device
    # DDP's own forward would wait for the other ranks, to share its buffers.
    module = model.module if isinstance(model, DistributedDataParallel) else model

    def forward(batch: Any) -> Any:
        inputs = batch[0] if isinstance(batch, tuple | list) else batch
        if hasattr(inputs, "to"):  # a tensor, a tokenizer's output or a graph
            inputs = inputs.to(device)
        else:
            inputs = tree_map_only(Tensor, lambda tensor: tensor.to(device), inputs)
        return module(**inputs) if isinstance(inputs, Mapping) else module(inputs)

    return forward
