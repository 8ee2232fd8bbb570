"""One call of `step`, as the full-batch update and the paper's method see it."""

import math
from collections import defaultdict
from types import SimpleNamespace

import torch
from torch import Tensor

from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.flat import FlatLayout
from nltgcr_torch.schedule import decay_fraction, is_moving, saved_up_decay
from nltgcr_torch.state import Groups
from nltgcr_torch.tensors import local


class NotFinite(Exception):
    """The loss, the gradient or a product holds a NaN or an infinity. Nothing has been changed."""


class FlatStep:
    """The gradient that this call found, and the weights that it may move.

    Attributes:
        closure: What can be asked of the closure; None in a plain `step()`.
        moving: For each group, the places of the parameters that have a gradient and lr ≠ 0.
        still: The places of all other parameters.
        maximized: The places of the moving parameters whose group maximizes.
    """

    def __init__(self, layout: FlatLayout, groups: Groups, closure: Evaluation | None) -> None:
        self.layout = layout
        self.groups = groups
        self.options = groups[0]
        self.closure = closure

        places = {id(p): place for place, p in enumerate(layout.params) if p.grad is not None}
        self.moving: list[list[int]] = []
        self.maximized: list[int] = []
        for group in groups:
            params = group["params"] if is_moving(group) else []
            self.moving.append([places[id(param)] for param in params if id(param) in places])
            if group["maximize"]:
                self.maximized += self.moving[-1]
        self.still = sorted(set(range(len(layout.params))).difference(*self.moving))

    def largest_lr(self) -> float:
        return max(float(group["lr"]) for group in self.groups)

    def gradient(self) -> Tensor:
        """Return the unscaled gradient of what the step lowers, as a new flat vector."""
        gradient = self.layout.gather([param.grad for param in self.layout.params])
        gradient = self._for_descent(gradient)
        return self.closure.unscale(gradient) if self.closure else gradient

    def _for_descent(self, flat: Tensor) -> Tensor:
        """Negate the entries of groups that maximize, and zero those that stay still. In place."""
        if self.maximized:
            views = self.layout.views(flat)
            torch._foreach_neg_([views[place] for place in self.maximized])
        return self.zero_still(flat)

    def zero_still(self, flat: Tensor) -> Tensor:
        """Zero, in place, the entries of the parameters that this step does not move."""
        if self.still:
            views = self.layout.views(flat)
            torch._foreach_zero_([views[place] for place in self.still])
        return flat

    def loss_sign(self) -> int:
        """Return 1 if the step lowers the loss, −1 if it raises it, and 0 if groups differ."""
        if not self.maximized:
            return 1
        moving = sum(len(places) for places in self.moving)
        return -1 if len(self.maximized) == moving else 0

    def loss_term(self) -> Tensor | None:
        """Return this rank's term of the loss that the step lowers, if there is such a loss."""
        if self.closure is None or self.loss_sign() == 0:
            return None
        term = self.closure.loss_term(self.layout)
        return None if term is None else self.loss_sign() * term

    def hessian_product(self, p: Tensor) -> Tensor:
        """Return Hp. A finite difference first rounds p, in place, as the weights can hold it."""
        assert self.closure is not None
        # `read` finds a bad gradient later. Until then, the model must not see NaN weights.
        self.zero_still(p.nan_to_num_(0.0, 0.0, 0.0))
        return self._for_descent(self.closure.hessian_product(self.layout, p))

    def read(self, **partial_sums: Tensor | None) -> SimpleNamespace:
        """Return sums over all shards by name, in one transfer to the host. All ranks agree.

        A scalar becomes a float, a vector a list, and None stays None.

        Raises:
            NotFinite: On every rank, if a sum or any rank's loss is not finite.
        """
        given = {name: part for name, part in partial_sums.items() if part is not None}
        parts = [part.reshape(-1) for part in given.values()]
        if self.closure:
            parts.append(self.closure.nan_flag(parts[0]).reshape(1))
        sums = self.layout.sum_over_shards(torch.cat(parts))
        if self.closure:
            sums = self.closure.mean_over_replicas(sums)
        values = sums.tolist()
        if not all(math.isfinite(value) for value in values):
            raise NotFinite

        named = dict.fromkeys(partial_sums)
        for name, part in given.items():
            named[name] = values[: part.numel()] if part.ndim else values[0]
            del values[: part.numel()]
        return SimpleNamespace(**named)

    def set_weights(self, point: Tensor) -> None:
        """Set the parameters that this step moves to their values in a flat vector."""
        still = set(self.still)
        params = enumerate(self.layout.params)
        self.layout.scatter(point, [None if place in still else param for place, param in params])

    def move(self, update: Tensor, step: int) -> None:
        """x ← (1 − decay) x + lr · update in each group. `step` is the run's count of steps."""
        places_by_rate: dict[float, list[int]] = defaultdict(list)
        weights_by_decay = defaultdict(list)
        for group, places in zip(self.groups, self.moving, strict=True):
            lr = float(group["lr"])
            places_by_rate[lr] += places
            if group["weight_decay"]:
                fraction = decay_fraction(lr, group["weight_decay"])
                for place in places:
                    weight = local(self.layout.params[place])
                    weights_by_decay[saved_up_decay(fraction, weight.dtype, step)].append(weight)
        for decay, weights in weights_by_decay.items():
            torch._foreach_mul_(weights, 1 - decay)
        self.layout.add_to_weights(update, places_by_rate)

    def scaled_by(self, flat: Tensor, option: str) -> Tensor:
        """Return a new flat vector, in which each group's part is multiplied by this option."""
        result = self.zero_still(flat.clone())
        views = self.layout.views(result)
        views_by_value = defaultdict(list)
        for group, places in zip(self.groups, self.moving, strict=True):
            for place in places:
                views_by_value[float(group[option])].append(views[place])
        for value, same in views_by_value.items():
            torch._foreach_mul_(same, value)
        return result


def clip_factor(norm: float, max_grad_norm: float | None) -> float:
    """Return the factor that brings a gradient's norm under `max_grad_norm`."""
    if max_grad_norm is None or norm <= max_grad_norm:
        return 1.0
    return max_grad_norm / norm
