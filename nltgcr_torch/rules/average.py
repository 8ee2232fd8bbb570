"""The average of the plain iterates, x − lr (1 − β) pending, which `optimizer.eval()` shows."""

from collections.abc import Mapping

import torch
from torch import Tensor

from nltgcr_torch.rules.entries import Entry
from nltgcr_torch.rules.step import Groups
from nltgcr_torch.vectors import like_parameter, local

WITHOUT = ("window", "projected", "offset")  # a full batch and clamped weights have no average


def show(groups: Groups, state: Mapping[Tensor, Entry]) -> None:
    for group in groups:
        share = float(group["lr"]) * (1 - group["momentum"])
        for p in group["params"]:
            entry = state.get(p, {})
            offset = share * entry.get("boost", 1.0)
            if offset and "pending" in entry and not any(map(entry.get, WITHOUT)):
                x = local(p)
                entry["offset"], entry["trained"] = offset, like_parameter(x.clone(), p)
                x.copy_(_shifted(x, entry, -offset))


def hide(state: Mapping[Tensor, Entry]) -> None:
    """Bit for bit, unless the weights have been changed meanwhile, or the copy was not saved."""
    for p, entry in state.items():
        if offset := entry.get("offset"):
            x = local(p)
            back = _shifted(x, entry, offset)
            if "trained" in entry:
                kept = local(entry.pop("trained")).to(x)
                back = torch.where(_shifted(kept, entry, -offset) == x, kept, back)
            x.copy_(back)
            entry["offset"] = 0.0


def _shifted(x: Tensor, entry: Entry, by: float) -> Tensor:
    return torch.add(x, local(entry["pending"]).to(x.device), alpha=by).to(x.dtype)
