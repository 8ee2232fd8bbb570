"""Parameters that are alike, gathered for one step so that each kernel serves them all.

Nothing here lasts beyond the step. A sharded matrix is whitened whole, on every rank; all else
works on this rank's part.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.rules.entries import SCALARS, Entry, Form, fit, form_of
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.step import DECAY_RATE
from nltgcr_torch.rules.whiten import Side
from nltgcr_torch.vectors import assign, is_flat_shard, is_plain, local, own_part, reduce, sharding

Group = Mapping[str, Any]

# The most entries in a batch of several: it bounds the step's memory, and hides a kernel's launch.
LARGEST_ON_CPU, LARGEST_ELSEWHERE = 2**22, 2**26

shared_numbers = itemgetter("initial_step_size", "projected", "peak_lr", "boost")


class Batch:
    """Parameters of one form, as n × rows × columns; or vectors of any lengths, end to end.

    Attributes:
        initial: γ₀.
        adapts: whether γ is steered, or stays at γ₀.
        lr: the group's, times the `boost` that makes up for its fall from its `peak`.
        tracks, turns: whether this step adds to the sketches, and turns the bases.
        regular: whether these parameters took the last step too.
        momentum: β. A weight that someone else keeps moving has no average of its own.
    """

    def __init__(
        self,
        members: list[tuple[Tensor, Entry]],
        form: Form,
        group: Group,
        phase: tuple[bool, ...],
        s: Settings,
    ) -> None:
        self.params, self.entries = [p for p, _ in members], [entry for _, entry in members]
        first, entry = members[0]
        self.form, self.group, self.count = form, group, len(members)
        self.like = entry["age"]  # has the dtype and device of the state
        self.dtype, self.device = self.like.dtype, self.like.device
        self.initial = group["adam_lr"] or entry["initial_step_size"]
        self.adapts = group["adapt"] and not entry["projected"]
        self.tracks, self.turns, self.regular = phase
        self.lr, self.peak, self.boost = group["lr"], entry["peak_lr"], 1.0
        if self.adapts and s.makes_up and not isinstance(self.lr, Tensor) and self.lr:
            self.peak, fastest = max(self.peak, self.lr), math.exp(s.speed * s.rise)
            self.boost = min(self.peak / self.lr, entry["boost"] * fastest, s.ceiling)
            self.lr = self.lr * self.boost
        self.momentum = 0.0 if entry["projected"] else group["momentum"]
        self.plain, self.sharding = is_plain(first), sharding(first)
        self.weights = self.parts(self.params)
        self.lengths = tuple([w.numel() for w in self.weights]) if form.joined else ()
        self.apart = (self.count, *self.weights[0].shape)
        whole = form.ranks and not self.sharding
        self.shape = (self.count, *(form.matrix if whole else (1, self.weights[0].numel())))

    def parts(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self.plain else [local(tensor) for tensor in tensors]

    def here(self, value: Tensor) -> Tensor:
        return value if value.device == self.device else value.to(self.device)

    def stack(self, parts: Sequence[Tensor]) -> Tensor:
        """Local tensors that are shaped like the parameters, as one new one."""
        stacked = torch.cat(list(parts)) if self.lengths else torch.stack(list(parts))
        stacked = cast(stacked if stacked.is_contiguous() else stacked.contiguous(), self.like)
        return stacked if self.lengths or self.shape == self.apart else stacked.view(self.shape)

    def split(self, stacked: Tensor) -> tuple[Tensor, ...]:
        if self.lengths:
            return stacked.split_with_sizes(self.lengths)
        return (stacked if self.shape == self.apart else stacked.view(self.apart)).unbind()

    def gather(self, parts: Sequence[Tensor]) -> Tensor:
        """`stack`, with the other ranks' parts of a matrix that is to be whitened."""
        return reduce(self.padded(self.stack(parts)), self.sharding if self.form.ranks else ())

    def padded(self, stacked: Tensor) -> Tensor:
        """The same shape, with zeros for those parts."""
        if not (self.sharding and self.form.ranks):
            return stacked
        whole = stacked.new_zeros(self.count, *self.form.shape)
        whole[:, *own_part(self.params[0])] = stacked.view(self.apart)
        return whole.view(self.count, *self.form.matrix)

    def own(self, gathered: Tensor) -> Tensor:
        """From what `gather` gives to what `stack` does."""
        if not (self.sharding and self.form.ranks):
            return gathered
        whole = gathered.view(self.count, *self.form.shape)
        return whole[:, *own_part(self.params[0])].reshape(self.shape)

    def gradients(self) -> list[Tensor]:
        grads = [p.grad for p in self.params]
        if self.plain and not any([g is None or g.layout != torch.strided for g in grads]):
            return grads  # type: ignore[return-value]
        pairs = zip(self.params, grads, self.weights, strict=True)
        return [torch.zeros_like(w) if g is None else local(g, like=p) for p, g, w in pairs]

    def sample(self, gathered: Tensor) -> Tensor:
        """A view of the entries that the path keeps."""
        if "path" in self.form.like_weights:
            return gathered
        size = gathered.numel() // self.count
        return gathered.as_strided(
            (self.count, *self.form.shapes["path"]), (size, self.form.stride)
        )

    def products(self, g: Tensor, u: Tensor, path: Tensor, pending: Tensor) -> tuple[Any, Tensor]:
        """Of samples: g·u, g·path and g·pending, as this rank's terms of `total`."""
        sums = torch.stack([u, path, pending]).mul_(g).sum(list(range(1, g.ndim + 1)))
        if self.sharding and self.form.ranks:  # every rank has all of the first two
            sums[:2] /= math.prod(group.size() for group in self.sharding)
        return self.sharding, sums

    def load(self, key: str) -> Tensor:
        """The entries' tensors as one. That of a lone parameter may be the state's own memory."""
        tensors = [entry[key] for entry in self.entries]
        if key not in self.form.like_weights:
            return torch.stack(tensors) if self.count > 1 else tensors[0].unsqueeze(0)
        if self.count > 1:
            return self.stack(self.parts(tensors))
        return self.parts(tensors)[0].reshape(self.lengths or self.shape)

    def store(self, key: str, loaded: Tensor) -> None:
        """Put back what `load` gave, once it has been changed in place."""
        targets = self.parts([entry[key] for entry in self.entries])
        if self.count > 1 or targets[0].data_ptr() != loaded.data_ptr():
            like = key in self.form.like_weights
            torch._foreach_copy_(targets, self.split(loaded) if like else loaded.unbind())

    def side(self, name: str, learning: bool) -> Side:
        sketch = self.load(f"{name}_sketch") if learning and self.tracks else None
        return Side(self.load(f"{name}_basis"), self.load(f"{name}_moment"), sketch)

    def store_side(self, name: str, side: Side) -> None:
        self.store(f"{name}_moment", side.moment)
        if side.sketch is not None:
            self.store(f"{name}_sketch", side.sketch)
        if self.turns:
            self.store(f"{name}_basis", side.basis)

    def move(self, d: Tensor, pending: Tensor, taken: Tensor) -> None:
        """x ← x + lr · d, after weight decay. What 16 bits round away stays pending."""
        lr, weights = self.lr, self.weights
        if isinstance(lr, Tensor):  # as `alpha` it would be read from the device
            lr = self.here(lr).reshape(())
        if decay := self.group["weight_decay"]:
            shrink = lr * (DECAY_RATE * decay / self.boost)
            torch._foreach_mul_(weights, 1 - self.here(taken) * shrink)
        if weights[0].dtype != self.dtype:
            wanted = self.stack(weights).add_(d.mul_(lr))
            assign(weights, self.split(rounded := wanted.to(weights[0].dtype)))
            lost = wanted.sub_(rounded).div_(lr * self.momentum)
            pending.add_(lost.nan_to_num_(0.0, 0.0, 0.0))
            return
        d, lr = (d.mul_(lr), 1.0) if isinstance(lr, Tensor) else (d, lr)
        if weights[0].is_cpu or self.lengths or weights[0].is_contiguous():
            torch._foreach_add_(weights, self.split(d), alpha=lr)
        else:  # a GPU takes all tensors in one kernel only if their strides agree
            strides = weights[0].numel(), *torch.empty_like(weights[0], device="meta").stride()
            d = d.new_empty_strided(self.apart, strides).copy_(d.view(self.apart))
            torch._foreach_add_(weights, d.unbind(), alpha=lr)

    def owners(self) -> Tensor:
        """For vectors that lie end to end: whose each entry is."""
        return _owners(self.lengths, self.device)

    def spread(self, rows: Tensor) -> Sequence[Tensor]:
        """Rows of a number for each parameter, shaped to multiply what `stack` gives."""
        rows = cast(rows, self.like)
        if self.lengths and self.count > 1:
            return rows.flatten(1).index_select(1, self.owners()).unbind()
        return (rows.flatten(1) if self.lengths else rows).unbind()


@lru_cache(maxsize=32)
def _owners(lengths: tuple[int, ...], device: torch.device) -> Tensor:
    counts = torch.tensor(lengths, dtype=torch.int32, device="cpu")
    return torch.repeat_interleave(counts).to(device)


def batches_of(
    members: Iterable[tuple[Group, Sequence[Tensor]]],
    state: Mapping[Tensor, Entry],
    steps: int,
    s: Settings,
) -> list[Batch]:
    """Of these groups' parameters, whose entries are first made to fit them.

    The run has taken `steps`.
    """
    batches = []
    for group, params in members:
        alike, forms = defaultdict(list), {}
        for p in params:
            entry, form = state[p], form_of(p, group["preconditioner"], s)
            fit(entry, p, form)
            calls, learns = entry["calls"] + 1, bool(form.ranks) and not entry["projected"]
            turns = learns and (calls <= 2 * s.turn_every or calls % s.turn_every == 0)
            regular = entry["last_step"] == steps or is_flat_shard(p)
            phase = turns or learns and calls % s.track_every == 0, turns, regular
            kind = p.dtype, p.device, is_plain(p) or (sharding(p), getattr(p, "placements", None))
            key = phase, form.joined or form, kind, shared_numbers(entry)
            alike[key].append((p, entry))
            forms[key] = form
        for key, same in alike.items():
            largest = LARGEST_ON_CPU if same[0][0].is_cpu else LARGEST_ELSEWHERE
            # Every rank must cut alike, whatever the size of its shard.
            size = len(same) if forms[key].joined else max(1, largest // max(1, same[0][0].numel()))
            chunks = (same[at : at + size] for at in range(0, len(same), size))
            batches += [Batch(chunk, forms[key], group, key[0], s) for chunk in chunks]
    return batches


class Scalars:
    """The numbers that each parameter of some batches keeps on the device, as vectors."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches, device = batches, batches[0].device
        self.entries = [entry for batch in batches for entry in batch.entries]
        self.tensors = [entry[key] for key in SCALARS for entry in self.entries]
        self.mixed = any([(b.device, b.dtype) != (device, batches[0].dtype) for b in batches])
        stacked = torch.stack([t.to(device) for t in self.tensors] if self.mixed else self.tensors)
        self.age, self.span, self.factor, self.descent, self.swings = stacked.view(
            len(SCALARS), -1
        ).unbind()

    def spread(self, *vectors: Tensor) -> Iterable[Sequence[Tensor]]:
        rows = torch.stack(vectors).view(len(vectors), -1, 1, 1)
        pieces = rows.split_with_sizes([batch.count for batch in self.batches], 1)
        return (batch.spread(piece) for batch, piece in zip(self.batches, pieces, strict=True))

    def store(self, taken: Tensor) -> None:
        vectors = self.age, self.span, self.factor, self.descent, self.swings
        (assign if self.mixed else torch._foreach_copy_)(self.tensors, torch.cat(vectors).unbind())
        for batch in self.batches if self.mixed else self.batches[:1]:
            steps = [entry["step"] for entry in (batch.entries if self.mixed else self.entries)]
            torch._foreach_add_(steps, batch.here(taken), alpha=1)


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """Quicker than `to` where there is nothing to do."""
    return tensor if (tensor.dtype, tensor.device) == (like.dtype, like.device) else tensor.to(like)


def total(partials: Iterable[tuple[Sequence[Any], Tensor]], like: Tensor) -> Tensor:
    """The sum of tensors, each over the process groups beside it; zeros if there are none."""
    alike = defaultdict(list)
    for groups, partial in partials:
        alike[groups].append(cast(partial, like))
    sums = [reduce(torch.stack(same).sum(0), groups) for groups, same in alike.items()]
    return sum(sums[1:], sums[0]) if sums else torch.zeros_like(like)
