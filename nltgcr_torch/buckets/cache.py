"""Keeping the buckets from step to step, and building new ones when they no longer fit."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.bucket import Member
from nltgcr_torch.buckets.buckets import Buckets, is_trained, takes_step
from nltgcr_torch.buckets.controls import NEEDS_WARM_UP, is_moving
from nltgcr_torch.buckets.entries import form_of, prepare
from nltgcr_torch.buckets.state import HOST_VALUES, SCALAR_KEYS, WINDOW_KEY, Entry, Groups, State
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import is_capturing, state_dtype

Chosen = list[tuple[Tensor, Entry, int]]  # parameters, with their entries and their groups' indices


class BucketCache:
    """Holds the buckets while the parameters and their entries stay the same.

    Neither parameter groups nor steps that a parameter sits out call for new ones.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.buckets: Buckets | None = None
        self._made_from: Any = None
        self._empty_shards: State = {}  # the entries that FSDP1 must not see

    def forget(self) -> None:
        """Start anew, for a state that has been loaded."""
        self._drop()
        self._empty_shards.clear()

    def buckets_for(self, groups: Groups, state: State, for_all: bool = False) -> Buckets | None:
        """Return buckets that fit, or None if there is nothing to train.

        Args:
            for_all: Whether to include parameters that an `lr` of zero has always held still.
        """
        state = self._with_empty_shards(groups, state)
        chosen = []
        for index, group in enumerate(groups):
            may_begin = for_all or is_moving(group)
            chosen += [
                (param, state[param], index)
                for param in group["params"]
                if (may_begin and takes_step(param)) or (state.get(param) and is_trained(param))
            ]
        description = _describe(chosen, groups)
        buckets = self.buckets
        if buckets is None or description != self._made_from or not buckets.storage.is_intact():
            del buckets
            self._build(chosen, groups, state)
            self._made_from = description
        return self.buckets

    def rebuild(self, old: Buckets) -> Buckets:
        """Return new buckets for the same parameters, whose entries have been given new tensors."""
        chosen = [(each.param, each.entry, each.group_index) for each in old.layout.members]
        self._build(chosen, old.groups, {})
        assert self.buckets is not None
        return self.buckets

    def _build(self, chosen: Chosen, groups: Groups, state: State) -> None:
        if is_capturing():
            raise RuntimeError(NEEDS_WARM_UP)
        self._drop()
        staying = {id(entry) for _, entry, _ in chosen}
        for entry in [state.get(param) for group in groups for param in group["params"]]:
            if entry and id(entry) not in staying:
                _detach(entry)

        members = []
        for param, entry, index in chosen:
            group = groups[index]
            form = form_of(param, group.get("preconditioner", "low-rank"), self.settings)
            if group["method"] == "default":
                prepare(entry, param, form)
            members.append(Member(param, entry, form, index))
        cache = weakref.proxy(self)  # a cycle would keep the memory after the optimizer has gone

        def on_loss() -> None:
            with suppress(ReferenceError):
                cache._drop()

        self.buckets = Buckets(members, groups, self.settings, on_loss) if members else None

    def _drop(self) -> None:
        if self.buckets is not None:
            self.buckets.storage.release()
        self.buckets = None

    def _with_empty_shards(self, groups: Groups, state: State) -> State:
        """Return the state with an entry for each of FSDP1's shards, even where it is empty.

        FSDP1 refuses to save the state of an empty shard, so those entries are kept here. Every
        rank must still follow each parameter's numbers, and after loading a checkpoint it learns
        them from the others.
        """
        if not distributed.is_distributed():
            return state
        params = (param for group in groups for param in group["params"])
        shards = [param for param in params if distributed.is_flat_shard(param)]
        shards = [param for param in shards if takes_step(param)]
        if not shards:
            return state
        is_first_step = not self._empty_shards
        complete: State = defaultdict(dict, state)
        for param in shards:
            spare = self._empty_shards.setdefault(param, {})
            complete[param] = state[param] if param.numel() else spare
        if is_first_step:
            _share_numbers(shards, [complete[param] for param in shards])
        return complete


def _describe(chosen: Chosen, groups: Groups) -> Any:
    """Return a value that stays equal as long as buckets for these parameters fit them."""
    of_params = [
        (id(p), id(entry), index, p.shape, p.stride(), p.dtype, p.device)
        for p, entry, index in chosen
    ]
    return [group.get("preconditioner") for group in groups], of_params


def _detach(entry: Entry) -> None:
    """Free a frozen parameter's part of the window, and the buffers that its views keep alive."""
    for key, value in list(entry.items()):
        if WINDOW_KEY.fullmatch(key):
            del entry[key]
        elif isinstance(value, Tensor):
            entry[key] = value.clone()
    if "weights_sum" in entry:  # it misses the review that this was noted for
        entry["weights_sum"].zero_()


def _share_numbers(shards: Sequence[Tensor], entries: list[Entry]) -> None:
    """Give each empty entry the numbers that another rank has for the same parameter."""
    numbers = [
        {key: float(entry[key]) for key in SCALAR_KEYS} | {key: entry[key] for key in HOST_VALUES}
        if entry
        else {}
        for entry in entries
    ]
    for theirs in distributed.gather_objects(numbers):
        for param, entry, known in zip(shards, entries, theirs, strict=True):
            if known and not entry:
                empty = torch.zeros_like(param, dtype=state_dtype(param))
                entry |= known
                entry |= {key: empty.new_tensor(known[key]) for key in SCALAR_KEYS}
                for key in ("average_offset", "second_moment", "update_ema"):
                    entry[key] = empty.clone()
