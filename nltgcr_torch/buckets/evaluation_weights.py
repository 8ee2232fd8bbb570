"""The weights that `optimizer.eval()` shows, and the way back to those under training.

On minibatches they are the running average, x − lr (1 − β) (z − z̄). On a full batch they are the
last accepted point, since the newest step is a trial that may yet be taken back.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nltgcr_torch.buckets.state import Entry, Groups, State
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import local


def show(groups: Groups, state: State, is_users_own: Callable[[Tensor], bool]) -> None:
    """Put the evaluation weights into the parameters, and keep a copy of the trained ones.

    Args:
        is_users_own: Whether the user has set a parameter since the last step. If so, it stays.
    """
    changed = []
    for group in groups:
        shift = float(group["lr"]) * (1 - group["momentum"])
        for param in group["params"]:
            entry = state.get(param, {})
            if not _fits(entry, param) or _is_shown(entry) or is_users_own(param):
                continue
            trained = local(param).clone()
            if "last_point" in entry:
                _write(param, local(entry["last_point"]))
            elif shift != 0:
                _write(param, _shifted(trained, entry, -shift))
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
                if _fits(entry, param):
                    _write(param, _trained_weights(local(param), entry))
                entry.pop("train_weights", None)
                entry["eval_shift"] = 0.0
                changed.append(param)
    distributed.reshard(changed)


def _fits(entry: Entry, param: Tensor) -> bool:
    """Return whether the parameter has an average, and has not been resized since."""
    shape = distributed.whole_shape(param)
    shown = entry.get("last_point", entry.get("average_offset"))
    return shown is not None and shown.shape == shape


def _write(param: Tensor, values: Tensor) -> None:
    """Autograd's count of writes must show only the user's."""
    local(param).data.copy_(values)


def _is_shown(entry: Entry) -> bool:
    return "train_weights" in entry or bool(entry.get("eval_shift"))


def _trained_weights(current: Tensor, entry: Entry) -> Tensor:
    """Return the weights to train on."""
    shift = entry["eval_shift"]
    recomputed = _shifted(current, entry, shift)
    if "train_weights" not in entry:  # torch.distributed.checkpoint leaves it out
        return recomputed
    kept = local(entry["train_weights"]).to(current)
    if "last_point" in entry:
        shown = local(entry["last_point"]).to(current)
    else:
        shown = _shifted(kept, entry, -shift)
    return torch.where(current == shown, kept, recomputed)


def _shifted(weights: Tensor, entry: Entry, multiple: float) -> Tensor:
    """Weights that have been pruned to zero stay there, and so do those that are being clamped."""
    moves = (weights != 0) & (entry["clamp_score"].to(weights.device) == 0)
    offset = local(entry["average_offset"]).to(weights.device) * moves
    return torch.add(weights, offset, alpha=multiple).to(weights.dtype)
