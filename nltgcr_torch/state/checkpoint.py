"""A step rule's state as the `state` of a torch optimizer. docs/optimizer.md has the format."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.rules.base import Rule
from nltgcr_torch.vectors import like_parameter, local

VERSION = 1

State = Mapping[Tensor, dict[str, Any]]


@torch.no_grad()
def export(rule: Rule) -> dict[Tensor, dict[str, Any]]:
    """Views of the rule's tensors, shaped and sharded like the parameters.

    The numbers go with the first parameter, because torch.distributed.checkpoint keeps nothing
    that does not belong to a parameter or a group.
    """
    state: dict[Tensor, dict[str, Any]] = {}
    for param, tensors in zip(rule.layout.params, rule.tensors(), strict=True):
        state[param] = {name: like_parameter(tensor, param) for name, tensor in tensors.items()}
    for index, entry in enumerate(state.values()):
        entry |= {name: values[index] for name, values in rule.lists().items()}
        if index == 0:
            entry |= {name: getattr(owner, name) for name, owner in rule.numbers().items()}
    return state


def check_header(groups: list[dict[str, Any]], method: str) -> None:
    for group in groups:
        version = group.get("version")
        if version is None:
            raise ValueError("state_dict has no version: another optimizer saved it. Start afresh.")
        if version != VERSION:
            raise ValueError(
                f"state_dict has version {version!r}, but this release reads version {VERSION}. "
                "Upgrade nltgcr-torch."
            )
        if group.get("method") != method:
            maker = "NLTGCR.paper(...)" if method == "default" else "NLTGCR(...)"
            raise ValueError(
                f"state_dict has method={group.get('method')!r}. Load it into {maker}."
            )


@torch.no_grad()
def restore(rule: Rule, state: State, strict: bool) -> None:
    """Copy `state` into a new rule. Unless `strict`, what does not fit is left as it is."""
    for index, (param, tensors) in enumerate(zip(rule.layout.params, rule.tensors(), strict=True)):
        for name, target in tensors.items() if state.get(param) else ():
            saved = state[param].get(name)
            source = local(saved) if isinstance(saved, Tensor) else None
            if saved is None and name == "velocity":  # a scheduler has just turned momentum on
                continue
            if source is not None and source.shape == target.shape:
                target.copy_(source)
            elif strict:
                found = "nothing" if source is None else f"shape {tuple(source.shape)}"
                raise ValueError(
                    f"state_dict has {found} for {name!r} of parameter {index}, which needs shape "
                    f"{tuple(target.shape)}. Load a checkpoint of this model."
                )
        for name, values in rule.lists().items():
            values[index] = state.get(param, {}).get(name, values[index])
    saved_numbers = next((entry for entry in state.values() if "steps" in entry), {})
    for name, owner in rule.numbers().items():
        if name in saved_numbers:
            setattr(owner, name, saved_numbers[name])
        elif strict and any(state.values()):
            raise ValueError(f"state_dict lacks {name!r}. Load a whole checkpoint.")
