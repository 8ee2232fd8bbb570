"""The default method: which of its two steps runs, and what the host does between steps.

The minibatch step never leaves the device. Every `REVIEW` steps, and at the first few, the host
looks at the run: for a full batch, for weights that someone else moves, and for NaNs.
"""

from collections.abc import MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation, Memory
from nltgcr_torch.rules import minibatch
from nltgcr_torch.rules.batches import Batch, Scalars, batches_of, total
from nltgcr_torch.rules.entries import FINGERPRINT, DefaultRun, Entry, form_of, restart
from nltgcr_torch.rules.full_batch import MISS, PATIENCE, FullBatch, Search, keys
from nltgcr_torch.rules.initial import set_initial
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.step import Groups, NotFinite, Stats, Step, moves
from nltgcr_torch.vectors import assign, is_flat_shard, reduce, sharded_alike

State = MutableMapping[Tensor, Entry]

REVIEW = 20  # steps between the host's looks at the run, each of which waits for the device
FIRST_REVIEWS = (1, 2, 3, 4, 8)  # a full batch, a NaN or clamped weights should be found early
ALIKE = 0.5  # |cosine| of successive gradients, above which they may be a full batch's


class Default:
    """One step."""

    def __init__(
        self, groups: Groups, state: State, closure: Evaluation | None, memory: Memory, s: Settings
    ) -> None:
        self.groups, self.state, self.closure, self.memory, self.s = groups, state, closure, memory, s
        self.run = DefaultRun.read(state.values())

    def step(self, idle: bool) -> bool | None:
        """Say whether all was finite, if the host knows. An `idle` step only makes the entries."""
        run, finite = self.run, None
        members = [(g, [p for p in g["params"] if has_gradient(p)]) for g in self.groups]
        members = [(group, params) for group, params in members if idle or moves(group)]
        batches = batches_of(members, self.state, self.s)
        if idle or not batches:
            return None
        if new := [b for b in batches if not b.entries[0]["initial_step_size"]]:
            known = [entry.get("initial_step_size") for entry in self.state.values()]
            set_initial(new, list(filter(None, known)), self.s)
            batches = batches_of(members, self.state, self.s)
        if is_full(self.state):
            finite = self.full_batch_step(batches)
            batches = batches_of(members, self.state, self.s) if finite is None else batches
        if finite is None:
            finite = self.minibatch_step(batches, members)
        run.gradients += self.closure.calls if self.closure else 1
        run.write(filter(None, self.state.values()))
        return finite

    def minibatch_step(self, batches: list[Batch], members: Any) -> bool | None:
        run, read, finite = self.run, self.reading(batches), None
        scaled = self.closure is not None and self.closure.scaler is not None  # it must be told
        if run.failures or run.paused or scaled or is_review(run.steps + 1):
            self.count_skipped()
            if not (finite := bool(read.finite)):
                run.skipped, run.failures = run.skipped + 1, run.failures + 1
                self.walk_back(batches)
                return False
            run.failures = 0
        t = run.steps + 1
        if self.watch(batches, t):
            batches = batches_of(members, self.state, self.s)
        if self.found_full_batch(batches, read, t):
            for entry in (entry for batch in batches for entry in batch.entries):
                entry["window"] = (vars(Search(entered=run.steps)),)
            return self.full_batch_step(batches)
        minibatch.step(batches, read, run.paused, self.s)
        run.steps = t
        for batch in batches:
            for entry in batch.entries:
                entry["calls"] += 1
            if is_watched(t + 1) or is_watched(t + 2):
                self.memory.marks |= dict(zip(batch.params, checksums(batch).unbind(), strict=True))
        return finite

    def reading(self, batches: Sequence[Batch]) -> minibatch.Reading:
        alike: dict[Any, list[Tensor]] = {}
        for batch in batches:
            alike.setdefault((batch.sharding, batch.params[0].dtype, batch.device, batch.dtype), []).extend(batch.gradients())
        like, partials = batches[0].entries[0]["age"], []
        flag = self.closure.nan_flag(like) if self.closure else None
        for (groups, *_, dtype), grads in alike.items():
            norms = torch.stack(torch._foreach_norm(grads, 2, dtype=dtype))  # type: ignore[call-arg]
            partials.append((groups, norms.dot(norms) if flag is None else norms.dot(norms) + flag))
        gg = total(partials, like)
        gg = self.closure.agreed(gg) if self.closure else gg
        factor = None
        if self.closure and self.closure.scaler:
            factor = self.closure.unscale(torch.ones_like(gg))
            gg = gg * factor * factor
        if (limit := self.groups[0]["max_grad_norm"]) is not None:
            clip = (limit * gg.rsqrt()).clamp_max_(1)
            gg, factor = gg * clip * clip, clip if factor is None else clip * factor
        count = sum(p.numel() for batch in batches for p in batch.params)
        floor = (gg * (self.s.floor**2 / max(1, count))).nan_to_num_(0.0, 0.0)
        finite, lr = gg < torch.inf, max(0.0 if isinstance(g["lr"], Tensor) else g["lr"] for g in self.groups)
        lr = min(1.0, lr)
        for rate in (g["lr"] for g in self.groups if isinstance(g["lr"], Tensor)):
            lr = rate.to(like).reshape(()).clamp(lr, None).clamp_max(1)
        floor.clamp_min_(torch.finfo(torch.float32).tiny)
        return minibatch.Reading(finite, ~finite, floor, factor, lr)

    def count_skipped(self) -> None:
        """Set the host's counts right for the steps that the device has skipped on its own."""
        entries = list(filter(None, self.state.values()))
        missed = unnoticed_skips(entries)
        for entry, count in zip(entries, missed, strict=True):
            entry["calls"] -= count
        self.run.steps -= max(missed)
        self.run.skipped += max(missed)

    def walk_back(self, batches: Sequence[Batch]) -> None:
        """If the NaNs go on, go back the way that the weights came, in doubling strides.

        The walk is bounded, so that little is lost if it is the data that is at fault.
        """
        stride = 2.0 ** min(REVIEW, self.run.failures - PATIENCE - 1)
        if 1 <= stride <= REVIEW:
            n = Scalars(batches)
            shares = n.spread(minibatch.newest_share(n.span + 1, self.s))
            for batch, (r,) in zip(batches, shares, strict=True):
                pending = batch.load("pending")
                batch.move(pending * (-stride * r), pending, r.new_zeros(()))
            factor = (n.step_factor / 2).clamp_min(1 / self.s.ceiling)
            n.store(n.age, n.span, factor, n.slope, taken=n.age.new_zeros(()))

    def watch(self, batches: Sequence[Batch], t: int) -> bool:
        """Mark as projected the weights that were moved before both this step and the last.

        Say whether that changed for any. Only `weight.data`'s bits show that it was clamped.
        """
        marks, changed = self.memory.marks, False
        for batch in batches if marks else ():
            if all(p in marks for p in batch.params):
                moved = checksums(batch) != torch.stack([marks[p] for p in batch.params])
                earlier = marks.get(("moved", *map(id, batch.params)))
                if not is_watched(t):
                    marks["moved", *map(id, batch.params)] = moved
                elif earlier is not None:
                    flags = (moved & earlier).tolist()
                    for p, entry, flag in zip(batch.params, batch.entries, flags, strict=True):
                        if flag != entry["projected"]:
                            entry["projected"], changed = flag, True
                            self.begin_again(p, entry)
        if not is_watched(t + 1):
            marks.clear()
        return changed

    def found_full_batch(self, batches: Sequence[Batch], read: minibatch.Reading, t: int) -> bool:
        """If gradients look alike, pause for a step: a full batch then gives the same one again."""
        run, was_paused = self.run, self.run.paused
        run.paused, asks = False, t == 2 or t % (2 * REVIEW) == 0
        if not (was_paused or asks or t == 1 or (t + 1) % (2 * REVIEW) == 0):
            return False
        params = [p for batch in batches for p in batch.params]
        possible = self.s.window and all(batch.adapts for batch in batches) and sharded_alike(params)
        if not possible or t < run.next_pause:
            return False
        prints = [entry["fingerprint"] for batch in batches for entry in batch.entries]
        last, now = prints[0].clone(), fingerprint(batches, read)
        assign(prints, [now] * len(prints))
        if not (was_paused or asks):
            return False
        norms = torch.stack([now, last, now - last, now + last]).norm(dim=1)
        size, earlier, change, joint = norms.tolist()
        if was_paused:
            run.residual_check = change / run.change if run.change else float(change > 0)
            return change <= MISS * run.change
        run.paused, run.change = abs(joint**2 - change**2) > 4 * ALIKE * size * earlier, change
        return False

    def full_batch_step(self, batches: list[Batch]) -> bool | None:
        """Take it, and say whether all was finite; or leave the full batch, and return None."""
        run = self.run
        params = [p for g in self.groups for p in g["params"] if self.state.get(p, {}).get("window")]
        entries, length = [self.state[p] for p in params], len(keys(self.groups[0]["m"])) + 1
        joined = any(not b.adapts or not entry["window"] for b in batches for entry in b.entries)
        stale = any(
            len(window := entry["window"]) not in (1, length) or window[1:] and window[-1].shape != entry["pending"].shape
            for entry in entries
        )
        if not (joined or stale):
            step = Step(self.memory.layout_of(params), self.groups, self.closure)
            full = FullBatch(step, entries, batches, run, self.s)
            mark = self.memory.marks.get("all")
            pushed = mark is not None and bool(step.layout.total((mark != checksum(step)).float()))
            full.n.pushes = full.n.pushes + 1 if pushed else full.n.pushes / 2
            try:
                if full.n.pushes < PATIENCE and full.take(pushed):
                    run.steps, run.failures = run.steps + 1, 0
                    self.memory.marks = {"all": checksum(step)}
                    return True
            except NotFinite:
                run.skipped, run.failures = run.skipped + 1, run.failures + 1
                if run.failures > PATIENCE:
                    full.retreat()
                    self.memory.marks = {"all": checksum(step)}
                return False
        search = Search(**entries[0]["window"][0]) if entries else Search()
        short = run.steps - search.entered < 2 * REVIEW and not (joined or stale)
        run.next_pause = 2 * run.steps if short else 0  # keep away for longer each time
        run.restarts, run.paused = run.restarts + bool(search.pairs), False
        for p, entry in list(self.state.items()):
            if entry.get("window"):
                entry["window"] = 0
                self.begin_again(p, entry)
        self.memory.marks.clear()
        return None

    def begin_again(self, param: Tensor, entry: Entry) -> None:
        """Start the minibatch step afresh, from the weights as they are."""
        entry["pending"].zero_()
        entry["span"].zero_()
        entry["step_factor"].fill_(1)
        restart(entry, param, form_of(param, self.groups[0]["preconditioner"], self.s))


def stats_of(groups: Groups, state: State) -> Stats:
    pairs = [(g, state[p]) for g in groups for p in g["params"] if state.get(p)]
    if not pairs:
        return Stats()
    run, (group, entry) = DefaultRun.read(state.values()), max(pairs, key=lambda p: moves(p[0]))
    missed = max(unnoticed_skips([entry for _, entry in pairs]))
    size = float(group["lr"]) * (group["adam_lr"] or entry["initial_step_size"])
    size *= entry["step_factor"].item() if group["adapt"] and not entry["projected"] else 1
    size = entry["window"][0]["step_size"] if entry["window"] else size
    measured = size, run.curvature, run.residual_check, is_full(state)
    return Stats(run.steps - missed, run.gradients, *measured, run.restarts, run.skipped + missed)


def has_gradient(param: Tensor) -> bool:
    """Under FSDP1, a rank that holds nothing of a weight still takes part in its step."""
    return param.grad is not None or is_flat_shard(param) and param.requires_grad and not len(param)


def is_full(state: State) -> bool:
    return any([entry.get("window") for entry in state.values()])


def is_review(t: int) -> bool:
    return t % REVIEW == 0 or t in FIRST_REVIEWS


def is_watched(t: int) -> bool:
    return t % REVIEW == 0 or t == FIRST_REVIEWS[-2]


def unnoticed_skips(entries: Sequence[Entry]) -> list[int]:
    """For each entry, the steps that the device has skipped since the host last looked."""
    device = entries[0]["age"].device
    ages = torch.stack([entry["age"].to(device) for entry in entries]).tolist()
    exact = 2**24  # float32 counts no further
    pairs = zip(entries, ages, strict=True)
    return [entry["calls"] - int(age) if age < exact else 0 for entry, age in pairs]


def fingerprint(batches: Sequence[Batch], read: minibatch.Reading) -> Tensor:
    """The sums of every 61st entry of the gradient."""
    partials = []
    for batch in batches:
        flat = read.cleaned(batch.gather(batch.gradients())).flatten()
        whole = len(flat) - len(flat) % FINGERPRINT
        sums = flat[:whole].view(-1, FINGERPRINT).sum(0)
        sums[: len(flat) - whole] += flat[whole:]
        partials.append((() if batch.form.ranks else batch.sharding, sums))
    return total(partials, batches[0].entries[0]["fingerprint"])


def _bits(x: Tensor) -> Tensor:
    return x.view(torch.int64 if x.dtype == torch.float64 else torch.int32)


def checksum(step: Step) -> Tensor:
    bits = _bits(step.layout.gather(step.layout.params))
    return bits.sum(dtype=bits.dtype)


def checksums(batch: Batch) -> Tensor:
    """Of each parameter's bits, over all ranks."""
    bits = _bits(batch.stack(batch.weights))
    if batch.lengths:
        return reduce(bits.new_zeros(batch.count).index_add_(0, batch.owners(), bits), batch.sharding)
    return reduce(bits.sum((1, 2), dtype=bits.dtype), batch.sharding)
