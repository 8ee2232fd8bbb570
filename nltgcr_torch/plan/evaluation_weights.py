"""The weights that `optimizer.eval()` shows, and the way back to those under training.

On minibatches they are the running average, x − lr (1 − β) (z − z̄). On a full batch they are the
last accepted point, since the newest step is a trial that may yet be taken back.
"""

import torch
from torch import Tensor

from nltgcr_torch.plan.schedule import multiplier_of
from nltgcr_torch.plan.state import Entry, Groups, State, tensors_of
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import local


def show(groups: Groups, state: State) -> None:
    """Put the evaluation weights into the parameters, and keep a copy of the trained ones."""
    changed = []
    for group in groups:
        shift = multiplier_of(group) * (1 - group["momentum"])
        for param in group["params"]:
            entry = state.get(param, {})
            if "average_offset" not in entry or _is_shown(entry):
                continue
            trained = local(param).clone()
            if tensors_of(entry, "full_batch"):
                local(param).copy_(local(tensors_of(entry, "full_batch")["last_point"]))
            elif shift != 0 and not entry["modified_externally"]:
                local(param).copy_(_shifted(trained, entry, -shift))
                entry["eval_shift"] = shift
            else:
                continue
            entry["train_weights"] = distributed.shard_like(trained, param)
            changed.append(param)
    distributed.reshard(changed)


def hide(groups: Groups, state: State) -> None:
    """Undo `show`, bit for bit. Entries that the user has changed since then keep that change."""
    changed = []
    for group in groups:
        for param in group["params"]:
            entry = state.get(param)
            if entry and _is_shown(entry):
                local(param).copy_(_trained_weights(local(param), entry))
                entry["eval_shift"] = 0.0
                changed.append(param)
    distributed.reshard(changed)


def _is_shown(entry: Entry) -> bool:
    return "train_weights" in entry or bool(entry.get("eval_shift"))


def _trained_weights(current: Tensor, entry: Entry) -> Tensor:
    """Return the weights to train on, and drop the copy of them from the entry."""
    shift = entry["eval_shift"]
    recomputed = _shifted(current, entry, shift)
    if "train_weights" not in entry:  # torch.distributed.checkpoint leaves it out
        return recomputed
    kept = local(entry.pop("train_weights")).to(current)
    if tensors_of(entry, "full_batch"):
        shown = local(tensors_of(entry, "full_batch")["last_point"]).to(current)
    else:
        shown = _shifted(kept, entry, -shift)
    return torch.where(current == shown, kept, recomputed)


def _shifted(weights: Tensor, entry: Entry, multiple: float) -> Tensor:
    offset = local(entry["average_offset"]).to(weights.device)
    return torch.add(weights, offset, alpha=multiple).to(weights.dtype)
