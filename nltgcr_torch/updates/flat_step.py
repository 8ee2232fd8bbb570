"""One call of `step`, as the full-batch update and the paper's method see it.

Both decide on the host, and work on one flat tensor of all parameters. That is the buffer itself,
unless the parameters differ in device or dtype. Then they lie end to end on the first device.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch import Tensor

from nltgcr_torch.buckets.buckets import Buckets
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.closure.evaluation import Evaluation, as_scalar
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.tensors import dot


class NotFinite(Exception):
    """The loss, the gradient or a product holds a NaN or an infinity. Nothing has been changed."""


class FlatStep:
    """The gradient that this call found, and the weights that it may move.

    If the parameters are sharded, each rank's tensors hold its own shards.

    Attributes:
        closure: What can be asked of the closure; None in a plain `step()`.
        options: Those that all groups share.
        whole_size: The entries on all ranks.
        rounding: The machine epsilon of the least precise parameter.
        longest_step: A length beyond which some parameter's dtype might overflow.
    """

    def __init__(self, buckets: Buckets, closure: Evaluation | None) -> None:
        self.buckets = buckets
        self.layout = layout = buckets.layout
        self.groups = buckets.groups
        self.options = buckets.groups[0]
        self.closure = closure
        self.sizes = [buffer.size for buffer in layout.buffers]
        self.whole_size = sum(member.form.size for member in layout.members)
        kinds = [torch.finfo(buffer.weights_dtype) for buffer in layout.buffers]
        self.rounding = max(kind.eps for kind in kinds)
        self.longest_step = min(kind.max for kind in kinds) / 1000
        self.sum_over_shards = layout.buffers[0].sum_over_shards
        self._scale = closure.inverse_scale(layout.like) if closure else None

    def vector(self, flat: Tensor) -> Vector:
        """Return the flat tensor as a vector, which shares its memory."""
        return Vector(self.layout, list(flat.split_with_sizes(self.sizes)))

    def empty(self) -> Tensor:
        return self.layout.like.new_empty(sum(self.sizes))

    @contextmanager
    def window_rows(self) -> Iterator[Tensor]:
        """Yield the rows that the state holds for the window."""
        stored = self.buckets.storage.rows
        if len(stored) == 1:
            yield stored[0]
            return
        rows = torch.cat([each.to(self.layout.like) for each in stored], 1)
        try:
            yield rows
        finally:
            for each, part in zip(stored, rows.split_with_sizes(self.sizes, 1), strict=True):
                each.copy_(part)

    def largest_lr(self) -> float:
        return max(float(group["lr"]) for group in self.groups)

    def weights(self, out: Tensor | None = None) -> Tensor:
        flat = self.empty() if out is None else out
        self.layout.gather(self.layout.params, self.vector(flat))
        return flat

    def gradient(self) -> Tensor:
        """Return the unscaled gradient of what the step lowers."""
        flat = self.empty()
        self.buckets.for_descent(self.buckets.gather_gradient(self.vector(flat)), self._scale)
        return flat

    def hessian_product(self, p: Tensor, rounds: bool = False) -> Tensor:
        """Return Hp. With `rounds`, first round p, in place, as the weights can hold it."""
        assert self.closure is not None
        # `read` finds a bad gradient later. Until then, the model must not see NaN weights.
        self.zero_still(p.nan_to_num_(0.0, 0.0, 0.0))
        if rounds:
            x = self.weights()
            pairs = zip(self.vector(x + p).flats, self.layout.buffers, strict=True)
            moved = [flat.to(buffer.weights_dtype).to(p.dtype) for flat, buffer in pairs]
            torch.sub(torch.cat(moved), x, out=p)
        step = self.vector(p)
        product = self.closure.hessian_product(self.buckets, step)
        return self.layout.join(self.buckets.for_descent(product, self._scale, step).flats)

    def repeat_error(self) -> Tensor:
        """Return the change of the unscaled gradient, in another call at the same weights."""
        assert self.closure is not None
        change = self.layout.join(self.closure.repeat_error(self.buckets).flats)
        return change if self._scale is None else change.mul_(self._scale)

    def zero_still(self, flat: Tensor) -> Tensor:
        """Zero, in place, the entries of the parameters that this step does not move."""
        if not all(self.buckets.active):
            self.vector(flat).mul_(self.buckets.active_mask)
        return flat

    def loss_sign(self) -> int:
        """Return 1 if the step lowers the loss, −1 if it raises it, and 0 if groups differ."""
        signs = {
            self.groups[each.group_index]["maximize"] for each in self.buckets.active_members()
        }
        return 0 if len(signs) > 1 else -1 if signs.pop() else 1

    def loss_term(self) -> Tensor | None:
        """Return this rank's term of the loss that the step lowers, if there is such a loss."""
        closure = self.closure
        if closure is None or not closure.ranks.agree or self.loss_sign() == 0:
            return None
        loss = as_scalar(closure.loss, self.layout.like)
        return None if loss is None else self._term(loss * closure.micro_batches)

    def loss_at(self, update: Tensor | None) -> float:
        """Return the loss that the step lowers, at x + update or at x. It may be NaN."""
        assert self.closure is not None
        loss = as_scalar(self.closure.loss, self.layout.like)
        if loss is not None and update is not None:
            loss = self.closure.loss_at(self.buckets, self.vector(update))
        if loss is None:
            raise TypeError("line_search=True needs the loss, but the closure returned None.")
        return self.closure.ranks.mean(self.sum_over_shards(self._term(loss, update))).item()

    def _term(self, loss: Tensor, update: Tensor | None = None) -> Tensor:
        """Return this rank's share of a loss at x + update, with the penalty of the L2 term."""
        shards = math.prod(
            group.size() for group in distributed.shard_groups(self.layout.params[0])
        )
        term = loss * (self.loss_sign() / shards)
        if self.buckets.options.l2 is None:
            return term
        x = self.zero_still(self.weights() if update is None else self.weights().add_(update))
        return term + dot(x, self.scaled(x, self.buckets.options.l2)) / 2

    def read(self, **partial_sums: Tensor | None) -> SimpleNamespace:
        """Return sums over all shards by name, in one transfer to the host. All ranks agree.

        A scalar becomes a float, a vector a list, and None stays None.

        Raises:
            NotFinite: On every rank, if a sum or any rank's loss is not finite.
        """
        given = {name: part for name, part in partial_sums.items() if part is not None}
        parts = [part.reshape(-1) for part in given.values()]
        flag = self.closure.loss_flag(parts[0]) if self.closure else None
        if flag is not None:
            parts.append(flag.reshape(1))
        sums = self.sum_over_shards(torch.cat(parts))
        if self.closure:
            sums = self.closure.ranks.mean(sums)
        values = sums.tolist()
        if not all(math.isfinite(value) for value in values):
            raise NotFinite

        named = dict.fromkeys(partial_sums)
        for name, part in given.items():
            named[name] = values[: part.numel()] if part.ndim else values[0]
            del values[: part.numel()]
        return SimpleNamespace(**named)

    def scaled(self, flat: Tensor, factors: Tensor) -> Tensor:
        """Return a copy in which each moving parameter is multiplied by its factor."""
        result = self.zero_still(flat.clone())
        self.vector(result).mul_(factors)
        return result

    def set_weights(self, point: Tensor) -> None:
        """Set the parameters that this step moves to their values in a flat tensor."""
        self.layout.scatter(self.vector(point), self.buckets.active_weights())
        for errors in self.buckets.storage.rounding_errors:
            if errors is not None:
                errors.zero_()

    def move(self, update: Tensor, decay_rate: Tensor | float) -> None:
        """x ← x + lr (update − decay_rate · weight_decay · x) in each group. It overwrites that."""
        change = self.vector(self.zero_still(update))
        self.buckets.add_decay(change, self.buckets.active_mask * -decay_rate)
        self.buckets.apply(change.mul_(self.buckets.options.lr))
