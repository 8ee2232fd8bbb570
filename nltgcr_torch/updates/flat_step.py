"""One call of `step`, as the updates that keep a window see it."""

import math
from collections import defaultdict
from types import SimpleNamespace

import torch
from torch import Tensor

from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.plan.flat import FlatLayout
from nltgcr_torch.plan.schedule import (
    decay_fraction,
    decoupled_decay,
    is_moving,
    l2_coefficient,
    saved_up_decay,
)
from nltgcr_torch.plan.state import Groups
from nltgcr_torch.utils.tensors import dot, local


class NotFinite(Exception):
    """The loss, the gradient or a product holds a NaN or an infinity. Nothing has been changed."""


class FlatStep:
    """The gradient that this call found, and the weights that it may move.

    Attributes:
        closure: What can be asked of the closure; None in a plain `step()`.
        moving: For each group, the places of the parameters that have a gradient and lr ≠ 0.
        still: The places of all other parameters.
        maximized: The places of the moving parameters whose group maximizes.
        l2_places: For each coefficient of an L2 term, the places of the moving parameters with it.
    """

    def __init__(self, layout: FlatLayout, groups: Groups, closure: Evaluation | None) -> None:
        self.layout = layout
        self.groups = groups
        self.options = groups[0]
        self.closure = closure

        places = {id(p): place for place, p in enumerate(layout.params) if p.grad is not None}
        self.moving: list[list[int]] = []
        self.maximized: list[int] = []
        self.l2_places: dict[float, list[int]] = defaultdict(list)
        for group in groups:
            params = group["params"] if is_moving(group) else []
            self.moving.append([places[id(param)] for param in params if id(param) in places])
            if group["maximize"]:
                self.maximized += self.moving[-1]
            if l2_coefficient(group) and self.moving[-1]:
                self.l2_places[l2_coefficient(group)] += self.moving[-1]
        self.still = sorted(set(range(len(layout.params))).difference(*self.moving))

    def largest_lr(self) -> float:
        return max(float(group["lr"]) for group in self.groups)

    def gradient(self) -> Tensor:
        """Return the unscaled gradient of what the step lowers, as a new flat vector."""
        gradient = self.layout.gather([param.grad for param in self.layout.params])
        gradient = self._for_descent(gradient)
        if self.closure:
            self.closure.unscale(gradient)
        if self.l2_places:
            self._add_l2(gradient, self.layout.gather(self.layout.params))
        return gradient

    def _add_l2(self, target: Tensor, source: Tensor) -> Tensor:
        """Add a flat vector, times each group's L2 coefficient, to another. In place."""
        targets = self.layout.views(target)
        sources = self.layout.views(source)
        for coefficient, places in self.l2_places.items():
            chosen = [sources[place] for place in places]
            torch._foreach_add_([targets[place] for place in places], chosen, alpha=coefficient)
        return target

    def _l2_penalty(self, update: Tensor | None = None) -> Tensor:
        """Return this rank's term of the penalty whose gradient is the L2 term, at x + update."""
        x = self.layout.gather(self.layout.params)
        if update is not None:
            x += update
        return dot(x, self._add_l2(torch.zeros_like(x), x)) / 2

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
        if term is None:
            return None
        term = self.loss_sign() * term
        return term + self._l2_penalty() if self.l2_places else term

    def loss_at(self, update: Tensor | None) -> float:
        """Return the loss that the step lowers, at x + update or at x. It may be NaN."""
        assert self.closure is not None
        penalty = 0.0
        if self.l2_places:
            penalty = self.layout.sum_over_shards(self._l2_penalty(update)).item()
        return self.loss_sign() * self.closure.loss_at(self.layout, update) + penalty

    def hessian_product(self, p: Tensor) -> Tensor:
        """Return Hp. A finite difference first rounds p, in place, as the weights can hold it."""
        assert self.closure is not None
        # `read` finds a bad gradient later. Until then, the model must not see NaN weights.
        self.zero_still(p.nan_to_num_(0.0, 0.0, 0.0))
        product = self._for_descent(self.closure.hessian_product(self.layout, p))
        return self._add_l2(product, p) if self.l2_places else product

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

    def move(self, update: Tensor) -> None:
        """x ← (1 − decay) x + lr · update in each group."""
        places_by_rate: dict[float, list[int]] = defaultdict(list)
        weights_by_decay = defaultdict(list)
        for group, places in zip(self.groups, self.moving, strict=True):
            lr = float(group["lr"])
            places_by_rate[lr] += places
            if decoupled_decay(group):
                fraction = decay_fraction(lr, decoupled_decay(group))
                total = float(group["schedule"]["decay_sum"]) if places else 0.0
                for place in places:
                    weight = local(self.layout.params[place])
                    weights_by_decay[saved_up_decay(fraction, weight.dtype, total)].append(weight)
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
