"""Everything that knows how parameters are spread over ranks.

Two kinds of sharded parameter occur. FSDP2 and tensor parallelism give a `DTensor`, which knows
its whole shape. FSDP1 gives a *flat shard*: a piece of the flattened weights that passes for a
plain vector.
"""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

ProcessGroups = tuple[Any, ...]

FSDP1 = "FullyShardedDataParallel (FSDP1)"


def is_distributed() -> bool:
    """Return whether this process is one of several ranks."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_dtensor(tensor: object) -> bool:
    """Return whether this is a `DTensor`, without the slow import of its module."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def is_flat_shard(tensor: Tensor) -> bool:
    """Return whether FSDP1 made this parameter."""
    return "_fsdp_flattened" in tensor.__dict__ or "_is_flat_param" in tensor.__dict__


def shard_groups(param: Any) -> ProcessGroups:
    """Return the process groups over which the parameter's shards add up to the whole."""
    if is_dtensor(param):
        return tuple(
            param.device_mesh.get_group(dim)
            for dim, placement in enumerate(param.placements)
            if not placement.is_replicate()
        )
    if is_flat_shard(param) and dist.is_initialized():
        return (dist.group.WORLD,)
    return ()


def are_sharded_alike(params: Sequence[Tensor]) -> bool:
    """Return whether one flat vector, with one all-reduce for its sums, can hold them all."""
    if any(is_flat_shard(param) for param in params):
        return False
    return len({shard_groups(param) for param in params}) == 1


def all_reduce(partial: Tensor, groups: Sequence[Any]) -> Tensor:
    """Return the sum over each group in turn. It may overwrite `partial`."""
    for group in groups:
        device_types = [device.type for device in group._device_types]
        offloaded = bool(device_types) and partial.device.type not in device_types
        buffer = partial.to(device_types[0]) if offloaded else partial
        dist.all_reduce(buffer, group=group)
        partial = buffer.to(partial.device)
    return partial


def gather_objects(value: Any) -> list[Any]:
    """Return every rank's value, in the order of the ranks."""
    if not dist.is_initialized():
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def whole_shape(param: Tensor) -> tuple[int, ...]:
    """Return the shape over all shards. A complex number counts as two real ones."""
    return (*param.shape, 2) if param.is_complex() else tuple(param.shape)


def own_part(param: Any) -> tuple[slice, ...]:
    """Return the index of this rank's shard in the whole parameter, as `torch.chunk` cuts it."""
    index = [slice(0, size) for size in whole_shape(param)]
    placements = param.placements if is_dtensor(param) else ()
    for mesh_dim, placement in enumerate(placements):
        if placement.is_replicate():
            continue
        earlier = index[placement.dim]
        chunk = math.ceil((earlier.stop - earlier.start) / param.device_mesh.size(mesh_dim))
        rank = param.device_mesh.get_local_rank(mesh_dim)
        start = min(earlier.stop, earlier.start + chunk * rank)
        index[placement.dim] = slice(start, min(earlier.stop, start + chunk))
    return tuple(index)


def first_own_entry(param: Tensor) -> int:
    """Return where this rank's first row begins, in the flattened whole parameter."""
    if not is_dtensor(param) or param.ndim == 0:
        return 0
    return own_part(param)[0].start * math.prod(whole_shape(param)[1:])


def shard_like(piece: Tensor, param: Any) -> Tensor:
    """Return this rank's piece as a tensor that is sharded like `param`, if that is sharded."""
    if not is_dtensor(param):
        return piece
    whole = torch.empty(whole_shape(param), device="meta")
    module = sys.modules["torch.distributed.tensor"]
    # `DTensor.from_local` would copy an offloaded piece to the mesh's device.
    meta = module._dtensor_spec.TensorMeta(whole.shape, whole.stride(), piece.dtype)
    spec = module._dtensor_spec.DTensorSpec(param.device_mesh, param.placements, meta)
    return module.DTensor(piece, spec, requires_grad=False)


def fsdp2_parameters(module: Any) -> list[Any]:
    """Return FSDP2's records of the parameters that this module manages."""
    if not hasattr(module, "_get_fsdp_state"):
        return []
    state = module._get_fsdp_state()
    groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
    return [record for group in groups if group is not None for record in group.fsdp_params]


def reshard(params: Iterable[Tensor]) -> None:
    """Make FSDP2 drop its gathered copies of these parameters, which have just been changed.

    After a forward pass without a backward, the root module keeps its copy, and would go on
    computing with the old values.
    """
    sharded = {id(param) for param in params if is_dtensor(param)}
    registry = sys.modules.get("torch.distributed._composable_state")
    if not sharded or registry is None:
        return
    for module in list(registry._module_state_mapping):
        if any(id(record.sharded_param) in sharded for record in fsdp2_parameters(module)):
            module.reshard()
