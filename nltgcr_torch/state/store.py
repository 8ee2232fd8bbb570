"""`optimizer.state` is the state's one home. A rule's buffers are the memory behind its entries."""

import weakref
from collections.abc import Mapping, MutableMapping
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from nltgcr_torch.state.fields import COUNTERS, NUMBERS, VELOCITY
from nltgcr_torch.vectors import Layout, is_sharded, local, own_part

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]


class Buffers(Protocol):
    layout: Layout
    numbers: Tensor

    def fields(self) -> list[Entry]:
        """For each parameter, new views of its part of the buffers."""


B = TypeVar("B", bound=Buffers)


class Store(Generic[B]):
    """Keeps a rule only while `state` holds the very views that it published.

    Whoever clears the state, or replaces its tensors to move them, thereby frees the buffers.
    """

    def __init__(self) -> None:
        self.rule: B | None = None
        self.published: list[tuple[Tensor, str, Any]] = []

    def current(self, state: State) -> B | None:
        for param, key, reference in self.published:
            value = state.get(param, {}).get(key)
            if value is None or _first(value) is not reference():
                self.rule, self.published = None, []
                break
        return self.rule

    @torch.no_grad()
    def publish(self, rule: B, state: State) -> None:
        """Entries are changed in place, so that a kept `state_dict` follows the run as a whole."""
        self.rule, self.published, this = rule, [], weakref.ref(self)

        def release(_: object) -> None:
            if (store := this()) is not None:
                store.rule = None

        shared = dict(zip(COUNTERS, rule.numbers.unbind(), strict=False))
        shared[NUMBERS] = rule.numbers[len(COUNTERS) :]
        own = dict(zip(rule.layout.params, rule.fields(), strict=True))
        for param, entry in state.items():
            if entry and param not in own:  # frozen: its views would keep old buffers alive
                entry |= snapshot(entry) | shared
        for param, fields in own.items():
            state[param].clear()
            state[param].update(fields | shared)
        for param in own:
            tensors = {k: _first(v) for k, v in state[param].items() if _first(v) is not None}
            self.published += [(param, k, weakref.ref(v, release)) for k, v in tensors.items()]


def _first(value: Any) -> Tensor | None:
    return next(iter(value), None) if isinstance(value, tuple) else value


def snapshot(entry: Entry) -> Entry:
    """A copy. A tuple's shards are joined: a distributed checkpoint stores it as one object."""

    def whole(tensor: Any) -> Tensor:
        return tensor.full_tensor().cpu() if is_sharded(tensor) else tensor.clone()

    return {
        k: tuple(map(whole, v)) if isinstance(v, tuple) else v.clone() for k, v in entry.items()
    }


def saved_numbers(state: Mapping[Any, Entry]) -> Tensor | None:
    """The run's numbers, from any entry that has them."""
    for entry in state.values():
        if entry:
            for key in {*COUNTERS, NUMBERS} - entry.keys():
                raise ValueError(f"state_dict lacks {key!r}. Load a whole checkpoint.")
            rest = entry[NUMBERS]
            return torch.cat([*(entry[key].to(rest).view(1) for key in COUNTERS), rest])
    return None


@torch.no_grad()
def restore(rule: Buffers, state: State, strict: bool) -> bool:
    """Copy `state` into a new rule, and say whether all of the rule's tensors were found.

    If `strict`, a parameter's entry must fit or be absent.
    """
    whole = True

    def fill(target: Tensor, source: Any, param: Tensor, name: str) -> None:
        nonlocal whole
        if isinstance(source, Tensor) and source.shape == target.shape:
            joined = is_sharded(target) and not is_sharded(source)
            local(target).copy_(source[own_part(param)] if joined else local(source))
            return
        whole = False
        if strict and state.get(param):
            found = f"shape {tuple(source.shape)}" if isinstance(source, Tensor) else "nothing"
            raise ValueError(
                f"state_dict has {found} for {name}, which needs shape {tuple(target.shape)}. "
                "Load a checkpoint of this model."
            )

    for index, (param, fields) in enumerate(zip(rule.layout.params, rule.fields(), strict=True)):
        for key, target in fields.items():
            source, name = state.get(param, {}).get(key), f"{key!r} of parameter {index}"
            if source is None and key == VELOCITY:  # a scheduler has just turned momentum on
                continue
            if not isinstance(target, tuple):
                fill(target, source, param, name)
            elif len(source or ()) == len(target):
                for pair in zip(target, source or (), strict=True):
                    fill(pair[0], pair[1], param, name)
            else:
                whole = False
    return whole
