"""Gathering parameters that take the same kind of step into buckets.

A bucket is made anew at each step from `optimizer.state`, which users may edit. Only its layout
is cached. Parameter groups do not divide buckets, so many groups cost about what one does.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.distributed import is_flat_shard, shard_groups
from nltgcr_torch.minibatch.entries import Form, form_of, prepare
from nltgcr_torch.minibatch.layout import BucketLayout
from nltgcr_torch.minibatch.sharding import layout_for
from nltgcr_torch.schedule import Rate, l2_coefficient
from nltgcr_torch.settings import Settings
from nltgcr_torch.state import Entry, Group, State
from nltgcr_torch.tensors import is_plain, local

# The most entries in a bucket of several parameters, which bounds the step's temporary memory. A
# CPU wants them to stay in its cache, and a GPU wants few kernels.
MAX_ENTRIES_ON_CPU = 2**19
MAX_ENTRIES_ELSEWHERE = 2**26
# Longer vectors share a bucket only with their own shape, or their index would be as large as they.
MAX_MIXED_VECTOR = 2**15
MAX_CACHED_LAYOUTS = 256  # beyond twice the number in use


@dataclass
class Member:
    """A parameter that takes this step."""

    param: Tensor
    entry: Entry
    form: Form
    group: Group
    rate: Rate


class BucketKey(NamedTuple):
    """What the parameters of a bucket have in common."""

    dtype: torch.dtype
    device: torch.device
    kind: Hashable  # sets apart shards, tensor subclasses and long vectors
    host_step: int
    missed_last_step: bool
    adapts: bool
    momentum: float


@dataclass
class StepSizeLimits:
    """For each parameter of a bucket, the constants of its step size γ and of its L2 term."""

    signed_resting: Tensor  # γ₀, negative unless the group maximizes
    max_log_scale: Tensor  # the ceiling on log(γ / γ₀), or the group's `max_step_size`
    max_step_size: Tensor  # the group's, or infinity
    adapts: Tensor  # whether the hypergradient moves γ
    signed_l2: Tensor | None  # times the weights, it is added to the gradient; None if all are zero


@dataclass(eq=False)
class Bucket:
    """Parameters that one set of kernels updates. Tensors are this rank's parts, as real numbers.

    Attributes:
        rates: Each distinct rate, with the places of the parameters that have it.
        adapts: Whether the hypergradient moves their step size.
        updates_sketch, updates_basis: Whether this step is one of those that do so.
    """

    params: list[Tensor]
    entries: list[Entry]
    layout: BucketLayout
    weights: list[Tensor]
    gradients: list[Tensor]
    rates: dict[Rate, list[int]]
    limits: StepSizeLimits
    momentum: float
    adapts: bool
    missed_last_step: bool
    updates_sketch: bool
    updates_basis: bool
    is_plain: bool

    def state(self, key: str, members: slice = slice(None)) -> list[Tensor]:
        """Return this tensor of each parameter's state."""
        tensors = [entry[key] for entry in self.entries[members]]
        return tensors if self.is_plain else [local(tensor) for tensor in tensors]


class Bucketing:
    """Makes buckets, and keeps the layouts and constants that the next step is likely to need."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.layouts: dict[Hashable, BucketLayout] = {}
        self.limits: dict[Hashable, StepSizeLimits] = {}

    def members(
        self, params: Sequence[Tensor], group: Group, rate: Rate, state: State
    ) -> list[Member]:
        """Return these parameters of one group, each with an entry that fits it."""
        members = []
        for param in params:
            entry = state[param]
            form = form_of(param, entry, group["preconditioner"], self.settings)
            prepare(entry, param, form)
            members.append(Member(param, entry, form, group, rate))
        return members

    def buckets(self, members: Sequence[Member]) -> list[Bucket]:
        """Divide the members into buckets, in the same way on every rank."""
        alike: dict[BucketKey, list[Member]] = defaultdict(list)
        for member in members:
            alike[_key(member)].append(member)
        buckets = [
            self._bucket(key, chunk) for key, same in alike.items() for chunk in _chunks(same)
        ]
        for cache in (self.layouts, self.limits):
            if len(cache) > 2 * len(buckets) + MAX_CACHED_LAYOUTS:
                cache.clear()
        return buckets

    def _bucket(self, key: BucketKey, members: list[Member]) -> Bucket:
        params = [member.param for member in members]
        like = members[0].entry["step"]
        plain = is_plain(params[0])
        weights = params if plain else [local(param) for param in params]

        forms = tuple(member.form for member in members)
        layout_key: Hashable = (forms, like.dtype, like.device, key.kind)
        if is_flat_shard(params[0]):  # equal shards on this rank may differ on another
            layout_key = (tuple(map(id, params)), like.dtype, like.device, key.kind)
        if layout_key not in self.layouts:
            self.layouts[layout_key] = layout_for(params, forms, like, self.settings)

        rates = defaultdict(list)
        for place, member in enumerate(members):
            rates[member.rate].append(place)

        step = key.host_step + 1
        interval = self.settings.basis_interval
        updates_basis = step <= 2 * interval or step % interval == 0
        return Bucket(
            params=params,
            entries=[member.entry for member in members],
            layout=self.layouts[layout_key],
            weights=weights,
            gradients=[_gradient(param, plain) for param in params],
            rates=dict(rates),
            limits=self._limits(members, key.adapts, like),
            momentum=key.momentum,
            adapts=key.adapts,
            missed_last_step=key.missed_last_step,
            updates_sketch=updates_basis or step % self.settings.sketch_interval == 0,
            updates_basis=updates_basis,
            is_plain=plain,
        )

    def _limits(self, members: list[Member], adapts: bool, like: Tensor) -> StepSizeLimits:
        signed_resting = []
        max_step_size = []
        max_log_scale = []
        signed_l2 = []
        for member in members:
            resting = resting_step_size(member.entry, member.group)
            sign = -1 if member.group["maximize"] else 1
            signed_resting.append(-sign * resting)
            signed_l2.append(sign * l2_coefficient(member.group))
            max_step_size.append(member.group["max_step_size"] or math.inf)
            max_log_scale.append(max_log_step_scale(resting, member.group, self.settings))
        # Copying them to a GPU would wait for it, so the last copy is used while they stay.
        numbers = (*signed_resting, *max_step_size, *signed_l2)
        key = (numbers, adapts, like.dtype, like.device)
        if key not in self.limits:
            self.limits[key] = StepSizeLimits(
                signed_resting=like.new_tensor(signed_resting),
                max_log_scale=like.new_tensor(max_log_scale),
                max_step_size=like.new_tensor(max_step_size),
                adapts=like.new_full((len(members),), adapts, dtype=torch.bool),
                signed_l2=like.new_tensor(signed_l2) if any(signed_l2) else None,
            )
        return self.limits[key]


def resting_step_size(entry: Entry, group: Group) -> float:
    """Return γ₀: the user's `adam_lr`, or else the value that the weights suggested."""
    return group["adam_lr"] or entry["resting_step_size"]


def max_log_step_scale(resting: float, group: Group, settings: Settings) -> float:
    """Return the highest log(step size / `resting`) that the group allows."""
    if group["max_step_size"] is None or resting == 0:
        return math.log(settings.ceiling)
    return math.log(min(settings.ceiling, group["max_step_size"] / resting))


def _key(member: Member) -> BucketKey:
    param = member.param
    form = member.form
    kind: Any = None
    if not is_plain(param):
        kind = (shard_groups(param), getattr(param, "placements", None), form.is_matrix)
    if not form.is_matrix and form.size > MAX_MIXED_VECTOR and not is_flat_shard(param):
        kind = (kind, form)

    # The hypergradient and the average both assume that only the optimizer moves the weights.
    modified = member.entry["modified_externally"]
    return BucketKey(
        dtype=param.dtype,
        device=param.device,
        kind=kind,
        host_step=member.entry["host_step"],
        missed_last_step=member.entry["missed_last_step"],
        adapts=member.group["adapt"] and not modified,
        momentum=0.0 if modified else member.group["momentum"],
    )


def _chunks(members: list[Member]) -> Iterator[list[Member]]:
    """Yield lists of bounded size, with matrices first and equal shapes together."""
    if is_flat_shard(members[0].param):  # their sizes differ from rank to rank
        yield members
        return
    limit = MAX_ENTRIES_ON_CPU if members[0].param.is_cpu else MAX_ENTRIES_ELSEWHERE
    chunk: list[Member] = []
    entries = 0
    for member in sorted(
        members, key=lambda member: (not member.form.is_matrix, member.form.shape)
    ):
        if chunk and entries + member.form.size > limit:
            yield chunk
            chunk = []
            entries = 0
        chunk.append(member)
        entries += member.form.size
    yield chunk


def _gradient(param: Tensor, plain: bool) -> Tensor:
    if param.grad is None:  # FSDP1 gives an empty shard none
        return torch.zeros_like(local(param))
    if plain and param.grad.layout == torch.strided:
        # The order of a sum follows the strides, and the step must not depend on those.
        return param.grad.contiguous() if param.is_contiguous() else param.grad
    return local(param.grad, like=param)
