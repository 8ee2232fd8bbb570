"""Checking a saved state, and copying it onto the optimizer's parameters."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.entries import form_of, prepare
from nltgcr_torch.buckets.state import HOST_VALUES, SCALAR_KEYS, SIDES, Entry, Group, Run, pair_keys
from nltgcr_torch.checkpoint import migrations
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.options import METHOD_OPTIONS
from nltgcr_torch.utils.distributed import is_dtensor, own_part, shard_like, whole_shape
from nltgcr_torch.utils.tensors import local, state_dtype

VERSION = 6
# The options of both methods that an old pickle may lack, with the values that it ran under.
LATER_OPTIONS = {
    "maximize": False,
    "decoupled_weight_decay": True,
    "fused": None,
    "capturable": False,
}


def check_header(saved: dict[str, Any], ours: Sequence[Group], method: str) -> None:
    """Raise a ValueError unless this is a `state_dict` of the same method and the same groups."""
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError(f"state_dict has the keys {list(saved)}. Pass optimizer.state_dict().")
    for group in saved["param_groups"]:
        version = group.get("version")
        if version is None:
            raise ValueError("state_dict has no version: another optimizer saved it. Start afresh.")
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"state_dict has version {version!r}, but this release reads up to {VERSION}. "
                "Upgrade nltgcr-torch."
            )
        if group.get("method") != method:
            maker = "NLTGCR.paper(...)" if method == "default" else "NLTGCR(...)"
            raise ValueError(
                f"state_dict has method={group.get('method')!r}. Load it into {maker}."
            )
    their_sizes = [len(group["params"]) for group in saved["param_groups"]]
    our_sizes = [len(group["params"]) for group in ours]
    if their_sizes != our_sizes:
        raise ValueError(
            f"state_dict has groups of {their_sizes} parameters, and the optimizer of {our_sizes}. "
            "Build the optimizer with the groups that it was saved with."
        )


@torch.no_grad()
def read(
    saved: dict[str, Any], ours: Sequence[Group], method: str, settings: Settings
) -> tuple[list[Group], dict[Any, Entry]]:
    """Return the saved groups in the present version, and a copy of the state on our parameters.

    Raises:
        ValueError: If the checkpoint is incomplete, or is of another model or optimizer.
    """
    check_header(saved, ours, method)
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    params = [param for group in ours for param in group["params"]]
    stored = migrations.Checkpoint(
        groups=[{"maximize": False} | group for group in saved["param_groups"]],
        entries=[saved["state"].get(key, {}) for key in keys],
    )
    # Hooks may keep values of their own in the state.
    known = set(keys)
    state = {key: value for key, value in saved["state"].items() if key not in known}
    try:
        upgraded = migrations.upgrade(stored)
        options = upgraded.groups[0]
        if any(upgraded.entries):
            if not any("run" in group for group in upgraded.groups):
                raise KeyError("run")
            Run.read(upgraded.groups).write(upgraded.groups)
        for index, (param, entry) in enumerate(zip(params, upgraded.entries, strict=True)):
            if entry:
                shapes = _required_shapes(entry, param, options, stored.version, settings)
                state[param] = _copy_entry(entry, param, shapes, index)
            if entry and method == "default":
                form = form_of(param, options["preconditioner"], settings)
                prepare(state[param], param, form)
    except KeyError as error:
        raise ValueError(f"state_dict lacks {error}. Load a whole checkpoint.") from None
    return upgraded.groups, state


def _required_shapes(
    entry: Entry, param: Tensor, options: Group, saved_version: int, settings: Settings
) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the tensors that the entry must have. It must have its numbers too."""
    if options["method"] == "paper":
        keys = pair_keys(options["m"]) if "p0" in entry else []  # a frozen parameter has none
        if "velocity" in entry:
            keys.append("velocity")
        return dict.fromkeys(keys, whole_shape(param))
    if saved_version < VERSION and "ema_step" not in entry:  # its preconditioner starts afresh
        return {"average_offset": whole_shape(param)}

    for key in HOST_VALUES:
        if key not in entry:
            raise KeyError(key)
    form = form_of(param, options["preconditioner"], settings)
    shapes = form.state_shapes | dict.fromkeys(SCALAR_KEYS, ())
    # Its shape depends on whether the parameter was sharded, and it is soon learnt again.
    del shapes["update_ema"]
    return shapes


def _copy_entry(entry: Entry, param: Tensor, shapes: dict[str, Any], index: int) -> Entry:
    copied = {key: _copy_value(key, value, param) for key, value in entry.items()}
    for key, shape in shapes.items():
        if copied[key].shape != shape:
            raise ValueError(
                f"state_dict has shape {tuple(copied[key].shape)} for {key!r} of parameter "
                f"{index}, which needs shape {tuple(shape)}. Load a checkpoint of this model."
            )
    return copied


def _copy_value(key: str, value: Any, param: Tensor) -> Any:
    """Return a copy on the parameter's device, sharded like it if it is shaped like it."""
    is_scalar = key in SCALAR_KEYS or re.fullmatch(r"a\d+", key)
    if is_scalar and not isinstance(value, Tensor):
        value = torch.tensor(value, dtype=torch.float64, device="cpu")
    if not isinstance(value, Tensor):
        return value

    dtype = local(param).dtype if key == "rounding_error" else state_dtype(param)
    may_be_sharded = not is_scalar and not key.startswith(SIDES)
    if is_dtensor(param) and may_be_sharded and value.shape == whole_shape(param):
        piece = local(value) if is_dtensor(value) else value[own_part(param)]
        return shard_like(piece.to(local(param).device, dtype, copy=True), param)
    return value.to(local(param).device, dtype, copy=True)


def upgrade_pickle(pickled: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Return the attributes of a pickled optimizer in the present version."""
    groups = pickled["param_groups"]
    method = pickled["defaults"]["method"]
    check_header(pickled, groups, method)
    if groups[0]["version"] == VERSION:
        return pickled
    upgraded, entries = read(pickled, groups, method, settings)
    for group, new in zip(groups, upgraded, strict=True):
        group.clear()
        group.update(new)
    defaults = LATER_OPTIONS | METHOD_OPTIONS[method] | pickled["defaults"] | {"version": VERSION}
    if not defaults.pop("probes", True):
        defaults["window"] = False
    return pickled | {"state": defaultdict(dict, entries), "defaults": defaults}


def separate_copy(state: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the state with each tensor in memory of its own.

    The entries hold views of a few large buffers. `pickle` would write a whole buffer for each
    view, and safetensors would refuse them.
    """

    def copy(entry: Entry) -> Entry:
        return {key: x.clone() if isinstance(x, Tensor) else x for key, x in entry.items()}

    return {key: copy(value) if isinstance(value, dict) else value for key, value in state.items()}
