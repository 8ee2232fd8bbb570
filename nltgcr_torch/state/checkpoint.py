"""The versions of a checkpoint, and the migration from each to the next."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.state.fields import (
    COUNTERS,
    FINGERPRINT,
    FINGERPRINT_SIZE,
    NUMBERS,
    VERSION,
    DefaultNumbers,
    Numbers,
    PaperNumbers,
)
from nltgcr_torch.state.store import Entry

Group = dict[str, Any]


def read(
    saved: dict[str, Any], ours: list[Group], method: str
) -> tuple[list[Group], dict[Tensor, Entry]]:
    """A `state_dict`'s groups and state, in the present version and on our parameters."""
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError(f"state_dict has the keys {list(saved)}. Pass optimizer.state_dict().")
    check_header(saved["param_groups"], method)
    sizes = [[len(g["params"]) for g in groups] for groups in (saved["param_groups"], ours)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"state_dict has groups of {sizes[0]} parameters, and the optimizer of {sizes[1]}. "
            "Build the optimizer with the groups that it was saved with."
        )
    groups, state = [], {}
    for theirs, group in zip(saved["param_groups"], ours, strict=True):
        groups.append(upgrade_options(theirs) | {"params": group["params"]})
        for key, param in zip(theirs["params"], group["params"], strict=True):
            state[param] = dict(saved["state"].get(key, {}))
    return groups, upgrade_state(state, saved["param_groups"][0])


def check_header(groups: list[Group], method: str) -> None:
    for group in groups:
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


def upgrade_options(group: Group) -> Group:
    added = {"probes": True} if group["method"] == "default" else {}
    return added | group | {"version": VERSION}


def upgrade_state(state: Mapping[Tensor, Entry], group: Group) -> dict[Tensor, Entry]:
    """The state that was saved with this group, in the present version."""
    entries = {param: entry for param, entry in state.items() if entry}
    return _from_version_1(entries, group) if group["version"] == 1 and entries else entries


def _from_version_1(state: dict[Tensor, Entry], group: Group) -> dict[Tensor, Entry]:
    """Version 1 kept the run's numbers by name, in the first parameter's entry."""
    old = next((entry for entry in state.values() if "steps" in entry), {})
    try:
        if not old["steps"]:  # it allocated its state before the first step
            return {}
        numbers = _paper(old) if group["method"] == "paper" else _default(old, state)
        for name in (field.name for field in fields(Numbers)):
            setattr(numbers, name, float(old["calm"] if name == "full_batch" else old.get(name, 0)))
        numbers.pushed = old["pushed"]
    except KeyError as error:
        raise ValueError(f"state_dict lacks {error}. Load a whole checkpoint.") from None
    vector = numbers.allocate(torch.device("cpu"))
    shared = dict(zip(COUNTERS, vector, strict=False)) | {NUMBERS: vector[len(COUNTERS) :]}
    upgraded = {}
    for param, entry in state.items():
        tensors = {key: value for key, value in entry.items() if isinstance(value, Tensor)}
        if group["method"] == "default":
            tensors = _default_tensors(tensors, old["calm"], group["m"])
        upgraded[param] = tensors | shared
    return upgraded


def _paper(old: Entry) -> Numbers:
    return PaperNumbers(wide=old["widen"], last_rr=old["last_rr"], last_error=old["last_error"])


def _default(old: Entry, state: dict[Tensor, Entry]) -> Numbers:
    """The gain that its probes found becomes the prior, and each tensor's factor is folded in."""
    factors = torch.tensor([entry["factor"] for entry in state.values()], device="cpu")
    gain = old["gain"] * factors.min().item()
    numbers = DefaultNumbers(age=old["steps"], span=old["age"], prior=gain, gain=gain)
    numbers.energy, numbers.has_last = old["level"], old["calm"] and old["remembers"]
    numbers.radius, numbers.retries, numbers.loss = old["radius"], old["retries"], old["loss"]
    return numbers


def _default_tensors(old: Entry, full_batch: bool, m: int) -> Entry:
    try:
        if full_batch:
            window = tuple(old[f"{side}{i}"] for side in "pv" for i in range(m))
            new = {"lead": old["last_x"], "path": old["last_g"], "window": window}
        else:
            new = {"lead": old["p0"], "path": torch.zeros_like(old["p0"]), "window": ()}
    except KeyError as error:
        raise ValueError(f"state_dict lacks {error}. Load a whole checkpoint.") from None
    new[FINGERPRINT] = torch.zeros(FINGERPRINT_SIZE, device="cpu")
    return new | {k: v for k, v in old.items() if k.startswith(("square", "basis", "covariance"))}
