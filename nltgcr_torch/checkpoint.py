"""The versions of a checkpoint, and the migration of each to the present one."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.options import OWN
from nltgcr_torch.rules.entries import (
    NUMBERS,
    SCALARS,
    DefaultRun,
    Entry,
    PaperRun,
    fit,
    form_of,
    moved,
)
from nltgcr_torch.rules.full_batch import Search
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.vectors import is_sharded, like_parameter, local, own_part, whole_shape

Group = dict[str, Any]

VERSION = 3
# Version 2 kept the run's numbers by position. Those that are named here as in version 1 are used.
NAMES = "step_size curvature residual_check calm restarts lost_probes pushed repeats"
VERSION_2 = {
    "paper": f"{NAMES} widen last_rr last_error".split(),
    "default": f"""{NAMES} _ age failures prior gain _ level _ _ _ _ loss _ paused change _ radius
        remembers retries""".split(),
}


def read(
    saved: dict[str, Any], ours: list[Group], method: str, s: Settings
) -> tuple[list[Group], dict[Tensor, Entry]]:
    """A `state_dict`'s groups and a copy of its state, in this version and on our parameters."""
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
            state[param] = saved["state"].get(key, {})
    return groups, upgrade_state(state, saved["param_groups"][0], s)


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
    return {"maximize": False} | OWN[group["method"]] | group | {"version": VERSION}


@torch.no_grad()
def upgrade_state(state: Mapping[Tensor, Entry], group: Group, s: Settings) -> dict[Tensor, Entry]:
    """A copy of the state that was saved with this group, in the present version."""
    upgraded = {}
    try:
        old = _old_numbers(state, group) if group["version"] < VERSION else None
        for index, (param, entry) in enumerate(state.items()):
            if not entry or old is not None and not old["steps"]:
                continue
            if old is not None:
                entry = (_paper if group["method"] == "paper" else _default)(entry, old, group["m"])
            shapes = _shapes(entry, param, group, s, whole=old is None)
            upgraded[param] = new = _copy(entry, param, shapes, index)
            if group["method"] == "default":
                fit(new, param, form_of(param, group["preconditioner"], s))
    except KeyError as error:
        raise ValueError(f"state_dict lacks {error}. Load a whole checkpoint.") from None
    return upgraded


def _shapes(entry: Entry, param: Tensor, group: Group, s: Settings, whole: bool) -> dict[str, Any]:
    """Of the tensors that the entry must have. Raises KeyError if it lacks a number."""
    paper = group["method"] == "paper"
    for key in {*vars(PaperRun() if paper else DefaultRun()), *(() if paper else NUMBERS)}:
        if whole and key not in entry:
            raise KeyError(key)
    if paper:
        keys = [f"{side}{i}" for side in "pv" for i in range(group["m"])]
        return dict.fromkeys(keys + ["velocity"] * ("velocity" in entry), whole_shape(param))
    form = form_of(param, group["preconditioner"], s)
    scalars = dict.fromkeys(("step", *SCALARS), ())
    return form.shapes | scalars if whole else {"pending": form.shape}


def _copy(entry: Entry, param: Tensor, shapes: dict[str, Any], index: int) -> Entry:
    def copy(key: str, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(copy(key, part) for part in value)
        if not isinstance(value, Tensor):
            value = torch.tensor(value, device="cpu") if key in ("step", *SCALARS) else value
            if not isinstance(value, Tensor):
                return dict(value) if isinstance(value, dict) else value
        sharded = value.shape == whole_shape(param) and not key.startswith(("input", "output"))
        sharded = sharded and key not in ("step", *SCALARS, "fingerprint")
        if sharded and is_sharded(param):
            part = local(value) if is_sharded(value) else value[own_part(param)]
            return like_parameter(moved(part, param).clone(), param)
        return moved(value, param).clone()

    copied = {key: copy(key, value) for key, value in entry.items()}
    for key, shape in shapes.items():
        if copied[key].shape != shape:
            raise ValueError(
                f"state_dict has shape {tuple(copied[key].shape)} for {key!r} of parameter "
                f"{index}, which needs shape {tuple(shape)}. Load a checkpoint of this model."
            )
    return copied


def portable(entry: Entry) -> Entry:
    """With the shards in its window joined: a distributed checkpoint stores that as one object."""
    if not any(map(is_sharded, entry.get("window") or ())):
        return entry
    search, *tensors = entry["window"]
    return entry | {"window": (search, *(tensor.full_tensor().cpu() for tensor in tensors))}


def _old_numbers(state: Mapping[Tensor, Entry], group: Group) -> dict[str, Any]:
    """Version 1 kept the run's numbers in the first entry, and version 2 in each."""
    first = next((e for e in state.values() if "steps" in e or "numbers" in e), None)
    if first is None:
        if any(state.values()):
            raise KeyError("steps" if group["version"] == 1 else "numbers")
        return {"steps": 0}
    if group["version"] == 2:
        counts = {"steps": first["step"], "gradients": first["gradients"]}
        counts["skipped"] = first["skipped"]
        named = dict(zip(VERSION_2[group["method"]], first["numbers"].tolist(), strict=False))
        return named | {key: int(value) for key, value in counts.items()}
    if group["method"] == "paper" or not first["steps"]:
        return first
    # The step size that its probes found becomes γ₀, with each tensor's factor folded in.
    gain = first["gain"] * min(float(entry["factor"]) for entry in state.values() if entry)
    return first | {"prior": gain, "gain": gain, "paused": False}


def _run(kind: type, old: Entry) -> Entry:
    return {key: type(value)(old.get(key, value)) for key, value in vars(kind()).items()}


def _paper(entry: Entry, old: Entry, m: int) -> Entry:
    keys = [f"{side}{i}" for side in "pv" for i in range(m)] + ["velocity"] * ("velocity" in entry)
    return {key: entry[key] for key in keys} | _run(PaperRun, old | {"wide": old["widen"]})


def _default(entry: Entry, old: Entry, m: int) -> Entry:
    """The step size, the average and the window go on. The preconditioner starts afresh."""
    new, first = _run(DefaultRun, old), "numbers" not in entry
    new["last_step"] = old["steps"]
    new |= {"step": old["steps"], "span": old["age"], "step_factor": old["gain"] / old["prior"]}
    new["initial_step_size"] = old["prior"] / float(entry.get("damping", 1.0))
    if not old["calm"]:
        return new | {"pending": entry["p0" if first else "lead"], "paused": False}
    rows = [entry[f"{side}{i}"] for side in "pv" for i in range(m)] if first else entry["window"]
    pushed, last_g = int(old["pushed"]), entry["last_g" if first else "path"]
    order = [(i + pushed) % m if pushed > m else i for i in range(m)]  # they lay in a ring
    search = Search(old["steps"], min(m, pushed), old["radius"], old["step_size"])
    search.has_last, search.retries = bool(old["remembers"]), int(old["retries"])
    search.loss, search.last_gg, search.mean_gg = old["loss"], float("inf"), old["level"]
    new["window"] = (vars(search), last_g, *(rows[side + i] for side in (0, m) for i in order))
    return new | {"pending": entry["last_x" if first else "lead"]}
