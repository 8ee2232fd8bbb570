"""The default method: which of its two steps runs, and what the host does around them."""

from collections import defaultdict
from collections.abc import MutableMapping
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation, Memory
from nltgcr_torch.rules import minibatch, review
from nltgcr_torch.rules.batches import Scalars, batches_of
from nltgcr_torch.rules.entries import DefaultRun, Entry, form_of, restart
from nltgcr_torch.rules.full_batch import PATIENCE, FullBatch, Search, fits
from nltgcr_torch.rules.initial import set_initial
from nltgcr_torch.rules.reading import Reading, reading
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.step import Groups, NotFinite, Stats, Step, moves
from nltgcr_torch.vectors import is_flat_shard, sharded_alike

State = MutableMapping[Tensor, Entry]


class Default:
    """One step."""

    def __init__(
        self, groups: Groups, state: State, closure: Evaluation | None, memory: Memory, s: Settings
    ) -> None:
        self.groups, self.state, self.s = groups, state, s
        self.closure, self.memory = closure, memory
        self.run = DefaultRun.read(state.values())

    def step(self, idle: bool) -> bool | None:
        """Say whether all was finite, if the host knows. An `idle` step only makes the entries."""
        groups, finite = [group for group in self.groups if idle or moves(group)], None
        self.members = [(g, [p for p in g["params"] if has_gradient(p)]) for g in groups]
        known = [entry.get("initial_step_size") for entry in self.state.values()]
        if flat := [p for _, params in self.members for p in params if is_flat_shard(p)]:
            known = self.join_the_ranks(flat, known)
        self.gather()
        if idle or not self.batches:
            return None
        if new := [b for b in self.batches if not b.entries[0]["initial_step_size"]]:
            set_initial(new, list(filter(None, known)), self.s)
            self.gather()
        if is_full(self.state):
            finite = self.full_batch_step()
        if finite is None:
            finite = self.minibatch_step()
        self.run.gradients += self.closure.calls if self.closure else 1
        self.run.write(filter(None, self.state.values()))
        return finite

    def join_the_ranks(self, shards: list[Tensor], known: list[Any]) -> list[Any]:
        """FSDP1 saves a weight's numbers only if all ranks agree on them, so all take each step.

        A rank keeps the entries of its empty shards aside, and learns of a resumed run from others.
        """
        spare = self.memory.spare
        if not spare and dist.is_initialized():
            theirs: list[Any] = [None] * dist.get_world_size()
            dist.all_gather_object(theirs, (self.run, known))
            self.run, known = max(theirs, key=lambda pair: pair[0].steps)
        homes = {p: self.state[p] if len(p) else spare.setdefault(p, {}) for p in shards}
        self.state = defaultdict(dict, {**self.state, **homes})
        self.run = max(self.run, spare.get(None, self.run), key=lambda run: run.gradients)
        spare[None] = self.run
        return known

    def gather(self) -> None:
        self.batches = batches_of(self.members, self.state, self.run.steps, self.s)

    def minibatch_step(self) -> bool | None:
        run, finite = self.run, None
        read = reading(self.batches, self.groups, self.closure, self.s)
        scaled = self.closure is not None and self.closure.scaler is not None  # it must be told
        if run.failures or run.paused or scaled or review.is_due(run.steps + 1):
            self.count_skipped()
            if not (finite := bool(read.finite)):
                run.skipped, run.failures = run.skipped + 1, run.failures + 1
                self.walk_back()
                return False
            run.failures = 0
        self.watch()
        if self.found_full_batch(read):
            for entry in (entry for batch in self.batches for entry in batch.entries):
                entry["window"] = (vars(Search(entered=run.steps)),)
            return self.full_batch_step()

        # Without autograd's bookkeeping each small operation is quicker, but collectives need it.
        with torch.inference_mode() if all([b.plain for b in self.batches]) else nullcontext():
            # Parameters that sat out the last step steer apart: the others' path is not theirs.
            for regular in (True, False):
                if some := [batch for batch in self.batches if batch.regular == regular]:
                    minibatch.step(some, read, run.paused, self.s)
        run.steps += 1
        for batch in self.batches:
            for entry in batch.entries:
                entry["calls"], entry["last_step"] = entry["calls"] + 1, run.steps
                entry["peak_lr"], entry["boost"] = batch.peak, batch.boost
        review.mark(self.batches, self.memory.marks, run.steps)
        return finite

    def count_skipped(self) -> None:
        """Set the host's counts right for the steps that the device has skipped on its own."""
        entries = list(filter(None, self.state.values()))
        if most := max(missed := review.unnoticed_skips(entries)):
            self.run.steps, self.run.skipped = self.run.steps - most, self.run.skipped + most
            for entry, count in zip(entries, missed, strict=True):
                entry["calls"] -= count
                entry["last_step"] -= most
            self.gather()

    def walk_back(self) -> None:
        """If the NaNs go on, go back the way that the weights came, in doubling strides.

        The walk is bounded, so that little is lost if it is the data that is at fault.
        """
        stride = 2.0 ** min(review.EVERY, self.run.failures - PATIENCE - 1)
        if 1 <= stride <= review.EVERY:
            n = Scalars(self.batches)
            rates = n.spread(minibatch.newest_share(n.span + 1, self.s))
            nothing = n.age.new_zeros(())
            for batch, (r,) in zip(self.batches, rates, strict=True):
                pending = batch.load("pending")
                batch.move(pending * (-stride * r), pending, nothing)
            n.factor = (n.factor / 2).clamp_min(1 / self.s.ceiling)
            n.store(nothing)

    def watch(self) -> None:
        found = review.projected(self.batches, self.memory.marks, self.run.steps + 1)
        if changed := [(p, entry) for p, entry, flag in found if flag != entry["projected"]]:
            for p, entry in changed:
                entry["projected"] = not entry["projected"]
                self.begin_again(p, entry)
            self.gather()

    def found_full_batch(self, read: Reading) -> bool:
        run, batches, t = self.run, self.batches, self.run.steps + 1
        paused, run.paused = run.paused, False
        if not (paused or review.compares(t) or review.compares(t + 1)) or t < run.next_pause:
            return False
        alike = sharded_alike([p for batch in batches for p in batch.params])
        possible = self.s.window and alike and all(batch.adapts for batch in batches)
        return possible and review.repeats(batches, read, run, paused)

    def full_batch_step(self) -> bool | None:
        """Take it, and say whether all was finite; or leave the full batch, and return None."""
        run, marks, m = self.run, self.memory.marks, self.groups[0]["m"]
        params = [
            p for g in self.groups for p in g["params"] if self.state.get(p, {}).get("window")
        ]
        entries = [self.state[p] for p in params]
        same = all(b.adapts and entry["window"] for b in self.batches for entry in b.entries)
        same = same and all(p.requires_grad or p.grad is not None for p in params)
        if same := same and all(fits(entry, m) for entry in entries):
            step = Step(layout := self.memory.layout_of(params), self.groups, self.closure)
            full = FullBatch(step, entries, self.batches, run, self.s)
            moved = "all" in marks and marks["all"] != review.checksum(layout.gather(params), 0)
            pushed = moved is not False and bool(layout.total(moved.float()))
            full.n.pushes = full.n.pushes + 1 if pushed else full.n.pushes / 2
            try:
                finite = True if full.n.pushes < PATIENCE and full.take(pushed) else None
                run.steps, run.failures = run.steps + bool(finite), 0
            except NotFinite:
                run.skipped, run.failures, finite = run.skipped + 1, run.failures + 1, False
                if run.failures <= PATIENCE:
                    return False
                full.retreat()
            if finite is not None:
                self.memory.marks = {"all": review.checksum(layout.gather(params), 0)}
                return finite
        search = Search(**entries[0]["window"][0]) if entries else Search()
        short = same and run.steps - search.entered < 2 * review.EVERY
        run.next_pause = 2 * run.steps if short else 0  # keep away for longer each time
        run.restarts, run.paused = run.restarts + bool(search.pairs), False
        for p, entry in self.state.items():
            if entry.get("window"):
                entry["window"], entry["last_step"] = 0, run.steps
                self.begin_again(p, entry)
        marks.clear()
        self.gather()
        return None

    def begin_again(self, param: Tensor, entry: Entry) -> None:
        """Start the minibatch step afresh, from the weights as they are."""
        torch._foreach_zero_([entry[key] for key in ("span", "swings")])
        entry["step_factor"].clamp_max_(1)
        del entry["pending"]
        restart(entry, param, form_of(param, self.groups[0]["preconditioner"], self.s))


def stats_of(groups: Groups, state: State) -> Stats:
    pairs = [(g, state[p]) for g in groups for p in g["params"] if state.get(p)]
    if not pairs:
        return Stats()
    run, (group, entry) = DefaultRun.read(state.values()), max(pairs, key=lambda p: moves(p[0]))
    missed = max(review.unnoticed_skips([entry for _, entry in pairs]))
    size = float(group["lr"]) * entry["boost"] * (group["adam_lr"] or entry["initial_step_size"])
    size *= entry["step_factor"].item() if group["adapt"] and not entry["projected"] else 1
    size = entry["window"][0]["step_size"] if entry["window"] else size
    measured = size, run.curvature, run.residual_check, is_full(state)
    return Stats(run.steps - missed, run.gradients, *measured, run.restarts, run.skipped + missed)


def has_gradient(param: Tensor) -> bool:
    """Under FSDP1, a rank that holds nothing of a weight still takes part in its step."""
    return param.grad is not None or is_flat_shard(param) and param.requires_grad and not len(param)


def is_full(state: State) -> bool:
    return any([entry.get("window") for entry in state.values()])
