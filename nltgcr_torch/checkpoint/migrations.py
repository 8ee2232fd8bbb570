"""The checkpoints of earlier releases, and the chain of pure functions that upgrades them.

Each function takes the parameter groups and the entries of one version, and returns those of a
later one without changing its arguments. Keys and defaults are spelled out here and not imported,
so that this chain stays as it is when the optimizer changes.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

Record = dict[str, Any]


@dataclass(frozen=True)
class Checkpoint:
    """The groups, and an entry for each of their parameters. An entry may be empty."""

    groups: list[Record]
    entries: list[Record]

    @property
    def version(self) -> int:
        return self.groups[0]["version"]

    @property
    def is_paper(self) -> bool:
        return self.groups[0]["method"] == "paper"

    def with_options(self, version: int, new_defaults: Record) -> list[Record]:
        return [new_defaults | group | {"version": version} for group in self.groups]


def upgrade(checkpoint: Checkpoint) -> Checkpoint:
    """Return the checkpoint in the newest version. Raises KeyError if it is incomplete."""
    while checkpoint.version in MIGRATIONS:
        checkpoint = MIGRATIONS[checkpoint.version](checkpoint)
    return checkpoint


def _pair_keys(m: int) -> list[str]:
    return [f"{side}{index}" for side in "pv" for index in range(m)]


# Version 1 (0.1.0) kept the run's numbers by name in the first entry. Version 2 (0.2.0) kept them
# by position, in a tensor in every entry. Only those that version 3 uses are named here.
COMMON_2 = ["step_size", "curvature", "residual_check", "calm", "restarts", "lost_probes"]
COMMON_2 += ["pushed", "repeats"]
PAPER_2 = dict(enumerate([*COMMON_2, "widen", "last_rr", "last_error"]))
DEFAULT_2 = dict(enumerate(COMMON_2)) | {
    9: "age",
    10: "failures",
    11: "prior",
    12: "gain",
    14: "level",
    19: "loss",
    21: "paused",
    22: "change",
    24: "radius",
    25: "remembers",
    26: "retries",
}


def from_1_to_2(old: Checkpoint) -> Checkpoint:
    """Rename the tensors, and turn the step size that 0.1.0's probes found into the present one."""
    groups = old.with_options(2, {})
    if not any(old.entries):
        return Checkpoint(groups, old.entries)
    numbers = _first_with("steps", old.entries)
    if numbers["steps"] == 0:
        return Checkpoint(groups, [{} for _ in old.entries])

    if not old.is_paper:
        gain = numbers["gain"] * min(float(entry["factor"]) for entry in old.entries if entry)
        numbers = numbers | {"prior": _resting_for(gain, old), "gain": gain, "paused": False}
    positions = PAPER_2 if old.is_paper else DEFAULT_2
    values = [
        float(numbers.get(positions.get(place, ""), 0)) for place in range(max(positions) + 1)
    ]
    shared = {
        "step": numbers["steps"],
        "gradients": numbers["gradients"],
        "skipped": numbers["skipped"],
        "numbers": torch.tensor(values, dtype=torch.float64, device="cpu"),
    }

    def convert(entry: Record) -> Record:
        if old.is_paper:
            return entry | shared
        new = shared | {"damping": entry.get("damping", 1.0)}
        if not numbers["calm"]:
            return new | {"lead": entry["p0"]}
        window = [entry[key] for key in _pair_keys(groups[0]["m"])]
        return new | {"lead": entry["last_x"], "path": entry["last_g"], "window": window}

    return Checkpoint(groups, [convert(entry) if entry else {} for entry in old.entries])


def _resting_for(step_size: float, old: Checkpoint) -> float:
    """Return a resting step size that suits the layers' widths, within reach of the present one."""
    shapes = [entry["p0"].shape for entry in old.entries if entry]
    fan_ins = [math.prod(shape[1:]) for shape in shapes if len(shape) > 1 and math.prod(shape)]
    if not fan_ins:
        return step_size
    by_width = 0.04 / math.sqrt(3 * statistics.geometric_mean(fan_ins))
    return min(max(by_width, step_size / 10), step_size * 2)


def from_2_to_3(old: Checkpoint) -> Checkpoint:
    """Name the run's numbers again. The step size, the average and the window go on."""
    new_options: Record = {
        "eta": None,
        "line_search": False,
        "restart_every": None,
        "normalize": False,
    }
    if not old.is_paper:
        new_options = {"preconditioner": "low-rank", "probes": True, "adam_lr": None, "adapt": True}
    groups = old.with_options(3, new_options)
    if not any(old.entries):
        return Checkpoint(groups, old.entries)
    first = _first_with("numbers", old.entries)
    if int(first["step"]) == 0:
        return Checkpoint(groups, [{} for _ in old.entries])

    values = first["numbers"].tolist()
    positions = PAPER_2 if old.is_paper else DEFAULT_2
    numbers = {name: values[place] for place, name in positions.items()}
    numbers["steps"] = int(first["step"])
    counts = {
        "steps": numbers["steps"],
        "gradients": int(first["gradients"]),
        "skipped": int(first["skipped"]),
        "restarts": int(numbers["restarts"]),
        "curvature": numbers["curvature"],
        "residual_check": numbers["residual_check"],
    }
    convert = _paper_entry_3 if old.is_paper else _default_entry_3
    m = groups[0]["m"]
    entries = [convert(entry, numbers, m) | counts if entry else {} for entry in old.entries]
    return Checkpoint(groups, entries)


def _paper_entry_3(entry: Record, numbers: Record, m: int) -> Record:
    return _paper_tensors(entry, m) | {
        "step_size": numbers["step_size"],
        "lost_probes": int(numbers["lost_probes"]),
        "pushed": int(numbers["pushed"]),
        "repeats": numbers["repeats"],
        "wide": bool(numbers["widen"]),
        "last_rr": numbers["last_rr"],
        "last_error": numbers["last_error"],
    }


def _default_entry_3(entry: Record, numbers: Record, m: int) -> Record:
    """Return the keys of version 3 that version 4 goes on to use."""
    new = {
        "step": numbers["steps"],
        "span": numbers["age"],
        "swings": 0.0,
        "step_factor": numbers["gain"] / numbers["prior"],
        "initial_step_size": numbers["prior"] / float(entry.get("damping", 1.0)),
        "pending": entry["lead"],
        "projected": False,
        "offset": 0.0,
        "boost": 1.0,
        "failures": int(numbers["failures"]),
        "paused": bool(numbers["calm"] and numbers["paused"]),
        "change": numbers["change"],
        "window": 0,
    }
    if not numbers["calm"]:
        return new

    pushed = int(numbers["pushed"])
    search = {
        "entered": numbers["steps"],
        "pairs": min(m, pushed),
        "radius": numbers["radius"],
        "step_size": numbers["step_size"],
        "has_last": bool(numbers["remembers"]),
        "retries": int(numbers["retries"]),
        "loss": numbers["loss"],
        "loss_repeats": True,
        "first_gg": 0.0,
        "last_gg": math.inf,
        "mean_gg": numbers["level"],
    }
    oldest = pushed % m if pushed > m else 0  # the pairs lay in a ring
    order = [(oldest + age) % m for age in range(m)]
    directions = [entry["window"][slot] for slot in order]
    products = [entry["window"][m + slot] for slot in order]
    return new | {"window": (search, entry["path"], *directions, *products)}


def from_3_to_4(old: Checkpoint) -> Checkpoint:
    """Move the run's numbers into the groups. The preconditioner will start afresh."""
    new_options: Record = {"maximize": False}
    if not old.is_paper:
        new_options |= {"max_step_size": None, "full_batch": None}
    groups = old.with_options(4, new_options)
    used = [entry for entry in old.entries if entry]
    if not used:
        return Checkpoint(groups, old.entries)

    newest = max(used, key=lambda entry: entry["gradients"])
    m = groups[0]["m"]
    if old.is_paper:
        run: Record = _counts_4(newest) | {"paper": _paper_record_4(newest, float(groups[0]["lr"]))}
        entries = [_paper_tensors(entry, m) if entry else {} for entry in old.entries]
        return Checkpoint([group | {"run": run} for group in groups], entries)

    run = _counts_4(newest) | {"skipped_in_a_row": newest["failures"]}
    unnoticed = max(entry["calls"] - int(entry["age"]) if "calls" in entry else 0 for entry in used)
    run |= {"steps": run["steps"] - unnoticed, "skipped": run["skipped"] + unnoticed}
    run["detection"] = {"next_probe": run["steps"] + 20}
    if newest["window"]:
        run["search"] = _search_4(newest)

    remaining = iter(old.entries)
    for group in groups:
        own = [entry for _, entry in zip(group["params"], remaining, strict=False) if entry]
        group["run"] = run
        if own:
            boost = own[0]["boost"]
            lr = float(group["lr"])
            group["schedule"] = {"last_lr": lr, "compensation": boost, "adapting": 1.0}
    entries = [_default_entry_4(entry, m) if entry else {} for entry in old.entries]
    return Checkpoint(groups, entries)


def _counts_4(entry: Record) -> Record:
    names = ("steps", "gradients", "skipped", "restarts", "curvature", "residual_check")
    return {name: entry[name] for name in names} | {"detection": {}, "search": {}, "paper": {}}


def _paper_record_4(entry: Record, lr: float) -> Record:
    return {
        "step_size": entry["step_size"] / lr if lr else 0.0,
        "lost_probes": entry["lost_probes"],
        "pushed": entry["pushed"],
        "closure_tested": entry["repeats"] != 0,
        "long_difference": entry["wide"],
        "last_residual_squared": entry["last_rr"],
        "last_error": entry["last_error"],
    }


def _search_4(entry: Record) -> Record:
    search, *_ = entry["window"]
    return {
        "batch_started": search["entered"],
        "pairs": search["pairs"],
        "radius": search["radius"],
        "step_size": search["step_size"],
        "has_last_point": search["has_last"],
        "retries": search["retries"],
        "loss": search["loss"],
        "loss_repeats": search["loss_repeats"],
        "first_grad_squared": search["first_gg"],
        "last_grad_squared": search["last_gg"],
        "mean_grad_squared": search["mean_gg"],
        "step_change": entry["change"],
        "checking": entry["paused"],
        "suspect_growth": 10.0,
    }


def _default_entry_4(entry: Record, m: int) -> Record:
    step_factor = 1.0 if entry["projected"] else float(entry["step_factor"])
    new = {
        "step": entry["step"],
        "average_step": entry["span"],
        "oscillations": entry["swings"],
        "log_step_scale": math.log(step_factor),
        "resting_step_size": entry["initial_step_size"],
        "average_offset": entry["pending"],
        "modified_externally": entry["projected"],
        "eval_shift": entry["offset"],
    }
    if "trained" in entry:
        new["train_weights"] = entry["trained"]
    if not entry["window"]:
        return new

    # On a full batch, "pending" held the last point.
    _, *tensors = entry["window"]
    named = dict(zip(["last_gradient", *_pair_keys(m)], tensors, strict=False))
    if named:
        named["last_point"] = entry["pending"]
    return new | {"average_offset": torch.zeros_like(entry["pending"]), "window": (named,)}


def from_4_to_5(old: Checkpoint) -> Checkpoint:
    """Add the options and the record of the window update, whose tensors take the key "window"."""
    new_options: Record = {"decoupled_weight_decay": True, "fused": None, "capturable": False}
    if not old.is_paper:
        new_options["window"] = None
    groups = old.with_options(5, new_options)

    update = "paper"
    entries = old.entries
    if not old.is_paper:
        update = "full-batch" if any(entry.get("window") for entry in entries) else "one-gradient"
        added = {"window": 0, "peak_scale": 0.0, "saturated": False}
        entries = [
            entry | added | {"full_batch": entry.get("window", 0)} if entry else {}
            for entry in entries
        ]
    for group in groups:
        if "run" in group:
            paper = dict(group["run"]["paper"])
            search = dict(group["run"]["search"])
            search["peak_grad_squared"] = search.pop("first_grad_squared", 0.0)
            new = {"lost_probes": paper.pop("lost_probes", 0), "paper": paper, "window": {}}
            new["search"] = search
            group["run"] = (
                group["run"] | new | {"update": update if group["run"]["steps"] else "none"}
            )
    return Checkpoint(groups, entries)


def from_5_to_6(old: Checkpoint) -> Checkpoint:
    """Give each of the window's tensors a key of its own, and follow `lr` and AdamW's decay.

    A decay of `lr` that was being compensated joins the step size, and the decoupled weight decay
    is converted to the new rate. Both therefore go on from where they were.
    """
    groups = []
    entries = []
    remaining = iter(old.entries)
    for group in old.with_options(6, {}):
        own = [entry for _, entry in zip(group["params"], remaining, strict=False)]
        compensation = float(group.pop("schedule", {}).get("compensation", 1.0))
        if not group.pop("probes", True):
            group["window"] = False
        if "run" in group:
            group["run"] = _run_6(group["run"])
        if not old.is_paper:
            own = [_entry_6(entry, group["m"], compensation) if entry else {} for entry in own]
            resting = group["adam_lr"] or max((x["resting_step_size"] for x in own if x), default=0)
            if resting and group["decoupled_weight_decay"]:
                group["weight_decay"] *= 1e-3 / resting
        groups.append(group)
        entries += own
    return Checkpoint(groups, entries)


def _run_6(run: Record) -> Record:
    dropped = ("window", "skipped_in_a_row", "next_full_batch")
    new = {name: value for name, value in run.items() if name not in dropped}
    paper = dict(run["paper"])
    is_tested = paper.pop("closure_tested", False) or run["update"] == "window"
    new |= {"paper": paper, "closure_tested": is_tested, "highest_lr": 1.0}
    new["left_full_batch"] = run["steps"] < run.get("next_full_batch", 0)
    new["detection"] = {"has_ended": run["steps"] >= 8 or run["update"] == "full-batch"}
    for name in ("steps", "gradients", "skipped", "restarts", "lost_probes"):
        new[name] = int(new[name])  # a pickle may hold tensors
    new["curvature"] = float(new["curvature"])
    return new


def _entry_6(entry: Record, m: int, compensation: float) -> Record:
    dropped = {"window", "full_batch", "oscillations", "missed_last_step"}
    dropped |= {"modified_externally", "saturated"}
    if entry["modified_externally"] or entry["saturated"]:  # it had a diagonal preconditioner
        dropped.add("ema_step")
    new = {key: value for key, value in entry.items() if key not in dropped}
    new |= dict.fromkeys(("opposition", "turns", "just_turned", "surges", "skipped_in_a_row"), 0.0)
    new |= {"clamp_score": 2.0 * entry["modified_externally"], "weights_sum": 0.0}
    new["is_saturated"] = float(entry["saturated"])
    new["highest_step_size"] = 30 * entry["resting_step_size"]
    log_scale = float(entry["log_step_scale"])

    if entry["window"]:  # its step size only reported the lengths that the curvature had set
        log_scale = min(0.0, log_scale)
        new |= entry["window"][0] | {f"a{index}": 1.0 for index in range(m)}
    if entry["full_batch"] and entry["full_batch"][0]:
        (tensors,) = entry["full_batch"]
        spare = {f"{side}{m}": torch.zeros_like(tensors["last_point"]) for side in "pv"}
        new |= tensors | spare

    new["log_step_scale"] = log_scale + math.log(compensation)
    new["average_offset"] = entry["average_offset"] * compensation
    new["eval_shift"] = entry["eval_shift"] / compensation
    return new


def _paper_tensors(entry: Record, m: int) -> Record:
    tensors = {key: entry[key] for key in _pair_keys(m)}
    if "velocity" in entry:
        tensors["velocity"] = entry["velocity"]
    return tensors


def _first_with(key: str, entries: list[Record]) -> Record:
    for entry in entries:
        if key in entry:
            return entry
    raise KeyError(key)


MIGRATIONS: dict[int, Callable[[Checkpoint], Checkpoint]] = {
    1: from_1_to_2,
    2: from_2_to_3,
    3: from_3_to_4,
    4: from_4_to_5,
    5: from_5_to_6,
}
