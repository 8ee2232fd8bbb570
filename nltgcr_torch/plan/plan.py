"""The plan: which parameters share their kernels, and the lasting stacks that hold their state.

`optimizer.state[param]` holds views of those stacks. Users may edit, move or replace them, so each
step first checks that the plan still fits, and builds a new one from the entries if it does not.
Neither parameter groups nor steps that a parameter sits out divide the buckets.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.layout import join
from nltgcr_torch.core.minibatch import GradientCheck, StepInputs
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.plan import controls, schedule, sharding
from nltgcr_torch.plan.bucket import Bucket, Member
from nltgcr_torch.plan.controls import Mode
from nltgcr_torch.plan.entries import form_of, prepare
from nltgcr_torch.plan.loans import Loans
from nltgcr_torch.plan.schedule import Number, Rate
from nltgcr_torch.plan.state import Groups, State
from nltgcr_torch.utils.distributed import is_flat_shard, shard_groups
from nltgcr_torch.utils.tensors import cast, has_values, is_plain

# The most entries in a bucket of several parameters, which bounds the step's temporary memory. A
# CPU wants them to stay in its cache, and a GPU or a compiler wants few kernels.
MAX_ENTRIES_ON_CPU = 2**19
MAX_ENTRIES_ELSEWHERE = 2**26
# Longer vectors share a bucket only with their own shape, or their index would be as large as they.
MAX_MIXED_VECTOR = 2**15

_options_of = itemgetter(*controls.OPTIONS)
_values_of = itemgetter(*controls.ENTRY_VALUES)


def takes_step(param: Tensor) -> bool:
    """Return whether it has a gradient. FSDP1's ranks all step, even those with an empty shard."""
    return param.grad is not None or (is_flat_shard(param) and param.requires_grad)


def is_trained(param: Tensor) -> bool:
    """Return False for a frozen parameter, unless it has been given a gradient by hand."""
    return param.requires_grad or param.grad is not None


class Plan:
    """The buckets of all parameters that are being trained.

    Attributes:
        members: Those of all buckets, in order.
        active: The members that take the present step.
        rates: For the present step, by the index of each group that moves.
        is_fused: Whether its stacks are laid out for the compiler.
        is_readable: False for meta and fake tensors.
    """

    def __init__(
        self, members: list[Member], fused: bool, settings: Settings, on_loss: Callable[[], None]
    ) -> None:
        self.settings = settings
        self.is_fused = fused
        alike: dict[Hashable, list[Member]] = defaultdict(list)
        for member in members:
            alike[_kind(member)].append(member)
        chunks = [chunk for same in alike.values() for chunk in _chunks(same, fused)]
        self.buckets = [sharding.bucket_of(chunk, settings, joined=not fused) for chunk in chunks]
        self.members = [member for bucket in self.buckets for member in bucket.members]
        self.active = self.members
        self.rates: dict[int, Rate] = {}
        self.is_plain = all(bucket.is_plain for bucket in self.buckets)
        self.loans = Loans(self.lent_tensors(), on_loss)

        like = self.buckets[0].layout.whole_sizes
        self.is_readable = has_values(like)
        self.controls = like.new_zeros(len(controls.CONTROL_KEYS), len(self.members))
        self.pace = like.new_zeros(())
        self._controls_made_from: Any = None
        self._are_controls_alike = False
        self._pace_made_from: float | None = None

    def lent_tensors(self) -> list[Tensor]:
        return [tensor for bucket in self.buckets for tensor in bucket.lent_tensors()]

    def begin(self, rates: dict[int, Rate]) -> None:
        """Find the members that take this step, and their gradients."""
        self.rates = rates
        self.active = []
        for bucket in self.buckets:
            bucket.active = [
                place
                for place, member in enumerate(bucket.members)
                if member.group_index in rates and takes_step(member.param)
            ]
            bucket.find_gradients()
            self.active += bucket.select(bucket.members)

    def busy_buckets(self) -> list[tuple[int, Bucket]]:
        """Return the buckets that have an active member, with their indices."""
        return [(index, bucket) for index, bucket in enumerate(self.buckets) if bucket.active]

    def squared_norms(self, tensors: list[list[Tensor]], extra: Tensor | None = None) -> Tensor:
        """Return each member's squared norm, from a tensor for each bucket's active members.

        `extra` is added to each before the sum over the shards, so that all ranks see a NaN in it.
        """
        parts = []
        for bucket, own in zip(self.buckets, tensors, strict=True):
            squares = bucket.squared_norms(own)
            if extra is not None:
                squares += cast(extra, squares)
            parts.append(cast(bucket.layout.sum_over_shards(squares), self.pace))
        return join(parts)

    def inputs(self, check: GradientCheck, mode: Mode) -> StepInputs:
        """Return what the arithmetic of a minibatch step reads."""
        self.set_controls(mode)
        self._set_pace(schedule.fastest_adaptation(list(self.rates.values()), self.pace))
        states = [bucket.state for bucket in self.buckets]
        clocks = {member.entry["host_step"] for member in self.members}
        # A compiled step must not depend on it, or it would be compiled again when it changes.
        in_lockstep = self._are_controls_alike and len(clocks) == 1 and not self.is_fused
        return StepInputs(states, self.controls, self.pace, check, self.settings, in_lockstep)

    def set_controls(self, mode: Mode) -> None:
        """Bring the controls on the device up to date."""
        groups = {member.group_index: member.group for member in self.members}
        made_from = (
            mode,
            self.active,
            [_options_of(group) for group in groups.values()],
            [_values_of(member.entry) for member in self.members],
        )
        if made_from != self._controls_made_from:
            rows = controls.control_rows(self.members, self.active, mode, self.settings)
            table = torch.tensor(rows, dtype=self.controls.dtype, device="cpu")
            self.controls.copy_(table, non_blocking=self.controls.is_cuda)  # so as not to wait
            self._controls_made_from = made_from
            self._are_controls_alike = controls.allow_lockstep(rows)

    def _set_pace(self, pace: Number) -> None:
        if isinstance(pace, Tensor):
            self.pace.fill_(pace)
            self._pace_made_from = None
        elif pace != self._pace_made_from:
            self.pace.fill_(pace)
            self._pace_made_from = pace

    def count_step(self) -> None:
        """Count a step in each entry, on the host."""
        for member in self.members:
            member.entry["missed_last_step"] = True
        for member in self.active:
            member.entry["missed_last_step"] = False
            member.entry["host_step"] += 1


class Planner:
    """Keeps the plan for as long as it fits. It is no part of a checkpoint."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.plan: Plan | None = None
        self._made_from: Any = None
        self._empty_shards: State = {}  # the entries that FSDP1 must not see

    def forget(self) -> None:
        """Start anew, for a state that has been loaded."""
        self._drop()
        self._empty_shards.clear()

    def whole_state(self, groups: Groups, state: State) -> State:
        """Return the state, with an entry for each of FSDP1's shards even where it is empty."""
        shards = [p for group in groups for p in group["params"] if is_flat_shard(p)]
        shards = [param for param in shards if takes_step(param)]
        return sharding.with_empty_shards(state, shards, self._empty_shards) if shards else state

    def plan_for(self, groups: Groups, state: State, moving: set[int], fused: bool) -> Plan | None:
        """Return a plan that fits, or None if there is nothing to train.

        Args:
            moving: The indices of the groups whose parameters may take their first step.
        """
        chosen = [
            (param, state[param], index)
            for index, group in enumerate(groups)
            for param in group["params"]
            if (index in moving and takes_step(param)) or (state.get(param) and is_trained(param))
        ]
        if not self._fits(_describe(chosen, groups, fused)):
            self._build(chosen, groups, fused)
        return self.plan

    def _fits(self, description: Any) -> bool:
        if self.plan is None or description != self._made_from:
            return False
        try:
            return self.plan.loans.are(self.plan.lent_tensors())
        except KeyError:
            return False

    def _build(self, chosen: list[tuple[Tensor, Any, int]], groups: Groups, fused: bool) -> None:
        staying = {id(entry) for _, entry, _ in chosen}
        earlier = [member.entry for member in self.plan.members] if self.plan else []
        self._drop()
        for entry in earlier:
            if id(entry) not in staying:  # its views would keep the old stacks alive
                entry |= {key: x.clone() for key, x in entry.items() if isinstance(x, Tensor)}

        members = []
        for param, entry, index in chosen:
            form = form_of(param, entry, groups[index]["preconditioner"], self.settings)
            prepare(entry, param, form)
            members.append(Member(param, entry, form, groups[index], index))
        if not members:
            return

        self._made_from = _describe(chosen, groups, fused)
        fused = fused and not any(sharding.is_sharded(member.param) for member in members)
        planner = weakref.proxy(self)  # a cycle would keep the stacks after the optimizer has gone

        def on_loss() -> None:
            with suppress(ReferenceError):
                planner.plan = None

        self.plan = Plan(members, fused, self.settings, on_loss)

    def _drop(self) -> None:
        if self.plan is not None:
            self.plan.loans.end()
        self.plan = None


def _describe(chosen: list[tuple[Tensor, Any, int]], groups: Groups, fused: bool) -> Any:
    """Return a value that stays equal as long as a plan for these parameters fits them."""
    of_groups = [(id(group), group["preconditioner"]) for group in groups]
    of_params = [
        (id(p), id(entry), index, p.shape, p.stride(), p.dtype, p.device)
        for p, entry, index in chosen
    ]
    verdicts = [(e.get("modified_externally"), e.get("saturated")) for _, e, _ in chosen]
    return fused, of_groups, of_params, verdicts


def _kind(member: Member) -> Hashable:
    """Return what the members of a bucket have in common."""
    param = member.param
    form = member.form
    kind: Any = None
    if not is_plain(param):
        kind = (shard_groups(param), getattr(param, "placements", None), form.is_matrix)
    if not form.is_matrix and form.size > MAX_MIXED_VECTOR and not is_flat_shard(param):
        kind = (kind, form)
    return param.dtype, param.device, kind


def _chunks(members: list[Member], fused: bool) -> Iterator[list[Member]]:
    """Yield lists of bounded size, with matrices first and equal shapes together."""
    if is_flat_shard(members[0].param):  # their sizes differ from rank to rank
        yield members
        return
    limit = MAX_ENTRIES_ON_CPU if members[0].param.is_cpu and not fused else MAX_ENTRIES_ELSEWHERE
    chunk: list[Member] = []
    entries = 0
    for member in sorted(members, key=lambda each: (not each.form.is_matrix, each.form.shape)):
        if chunk and entries + member.form.size > limit:
            yield chunk
            chunk = []
            entries = 0
        chunk.append(member)
        entries += member.form.size
    yield chunk
