"""Parameters that share their kernels: their state, gathering gradients, and applying updates.

Strides and dtypes end here. The arithmetic sees contiguous stacks of float32 or float64.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from nltgcr_torch.core.basis import Phase, is_basis_due, is_sketch_due
from nltgcr_torch.core.layout import BucketLayout, Form, Stacks, split
from nltgcr_torch.core.minibatch import SCALAR_KEYS, BucketState
from nltgcr_torch.core.preconditioner import Factor, Preconditioner
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.plan.loans import lend
from nltgcr_torch.plan.schedule import (
    Number,
    Rate,
    beside,
    decay_fraction,
    l2_coefficient,
    saved_up_decay,
)
from nltgcr_torch.plan.state import Entry, Group
from nltgcr_torch.utils.tensors import is_plain, local


@dataclass(eq=False)
class Member:
    """A parameter of the plan."""

    param: Tensor
    entry: Entry
    form: Form
    group: Group
    group_index: int

    @property
    def momentum(self) -> float:
        """The average assumes that only the optimizer moves the weights."""
        return 0.0 if self.entry["modified_externally"] else self.group["momentum"]

    @property
    def adapts(self) -> bool:
        """So does the hypergradient."""
        return self.group["adapt"] and not self.entry["modified_externally"]


class Bucket:
    """Moves its members' state into lasting stacks, of which their entries then hold views.

    Attributes:
        active: The places of the members that take the present step.
        gradients: Theirs, as dense real tensors, for the length of that step.
    """

    def __init__(self, members: list[Member], layout: BucketLayout, settings: Settings) -> None:
        self.members = members
        self.layout = layout
        self.settings = settings
        self.params = [member.param for member in members]
        self.is_plain = is_plain(self.params[0])
        self.active = list(range(len(members)))
        self.gradients: list[Tensor] = []
        # A compiled step must find its arguments at the same addresses every time.
        self._buffers: dict[str, tuple[Stacks, list[Tensor]]] = {}

        # CUDA launches a kernel for every tensor of a list in which any pair differs in strides.
        self._is_contiguous = [local(param).is_contiguous() for param in self.params]
        self._getters = [itemgetter(*SCALAR_KEYS, *each.form.state_shapes) for each in members]
        self._groups = list({member.group_index: member.group for member in members}.values())
        self._offset = self._adopt_offset()
        self.state = self._adopt_state()

    def _adopt(self, key: str, members: Sequence[Member], views: Sequence[Tensor]) -> None:
        for member, view in zip(members, views, strict=True):
            like = member.param if key in member.form.like_weights else None
            member.entry[key] = lend(view, member.entry[key], like)

    def _adopt_offset(self) -> Stacks | None:
        offset = self.layout.empty()
        self._adopt("average_offset", self.members, self.layout.views(offset))
        return offset

    def _adopt_state(self) -> BucketState:
        layout = self.layout
        like = layout.whole_sizes
        scalars = like.new_empty(len(SCALAR_KEYS), layout.count)
        for key, row in zip(SCALAR_KEYS, scalars, strict=True):
            self._adopt(key, self.members, row.unbind())

        update_ema = like.new_empty(layout.samples.size)
        shapes = [tuple(local(member.entry["update_ema"]).shape) for member in self.members]
        self._adopt("update_ema", self.members, split(update_ema, shapes))
        factors = [self._adopt_factor(side) for side in ("input", "output")]
        return BucketState(scalars, update_ema, Preconditioner(layout, *factors, self.settings))  # type: ignore[call-arg, arg-type]

    def _adopt_factor(self, side: str) -> Factor:
        layout = getattr(self.layout, side)
        like = self.layout.whole_sizes
        count = self.layout.matrix_count
        matrices = self.members[:count]
        factor = Factor(
            basis=[like.new_empty(shape) for shape in layout.basis_shapes],
            sketch=[like.new_empty(shape) for shape in layout.basis_shapes],
            leading=like.new_empty(layout.directions.size),
            residual=like.new_empty(count),
            rows=like.new_empty(layout.rows.size),
        )
        rows = factor.rows.split_with_sizes(layout.rows.lengths)
        views = {
            "basis": [matrix for stack in factor.basis for matrix in stack],
            "sketch": [matrix for stack in factor.sketch for matrix in stack],
            "leading": factor.leading.split_with_sizes(layout.directions.lengths),
            "residual": factor.residual.unsqueeze(1).unbind(),
            "rows": rows[:count],
        }
        for name, tensors in views.items():
            self._adopt(f"{side}_{name}", matrices, tensors)
        if side == "output":
            pairs = zip(rows[count:], self.layout.vector_shapes, strict=True)
            self._adopt("second_moment", self.members[count:], [x.view(s) for x, s in pairs])
        return factor

    def lent_tensors(self) -> list[Tensor]:
        """Return what the entries hold in place of their views. Raises KeyError if one is gone."""
        pairs = zip(self._getters, self.members, strict=True)
        return [tensor for get, member in pairs for tensor in get(member.entry)]

    def select(self, values: Sequence) -> list:
        """Return the active members' values, out of one for each member."""
        if len(self.active) == len(values):
            return list(values)
        return [values[place] for place in self.active]

    def weights(self) -> list[Tensor]:
        """Return this rank's part of each active member, as real numbers."""
        params = self.select(self.params)
        return params if self.is_plain else [local(param) for param in params]

    def find_gradients(self) -> None:
        """Fill in `gradients`."""
        self.gradients = [_gradient(param, self.is_plain) for param in self.select(self.params)]

    def squared_norms(self, tensors: list[Tensor]) -> Tensor:
        """Return this rank's term for each member, from a tensor for each active one."""
        like = self.layout.whole_sizes
        if not tensors:
            return torch.zeros_like(like)
        dtype = torch.promote_types(tensors[0].dtype, like.dtype)
        norms = torch._foreach_norm(tensors, 2, dtype=dtype)  # type: ignore[call-arg]
        if len(norms) < len(self.members):
            by_place = dict(zip(self.active, norms, strict=True))
            zero = norms[0].new_zeros(())
            norms = tuple(by_place.get(place, zero) for place in range(len(self.members)))
        return torch.stack(norms).square_()

    def pack(self, tensors: list[Tensor], buffer: str | None = None) -> tuple[Stacks, list[Tensor]]:
        """Copy a tensor for each active member into stacks. Return them, and a view for each.

        Args:
            buffer: Names lasting stacks to reuse, if the step is compiled. Without a name, the
                stacks are new and lie in one flat tensor.
        """
        if buffer in self._buffers:
            stacks, views = self._buffers[buffer]
        else:
            stacks = self.layout.empty(joined=buffer is None)
            views = self.layout.views(stacks)
            if buffer is not None and not self.layout.joined:
                self._buffers[buffer] = stacks, views
        if len(self.active) < len(views):
            torch._foreach_zero_(stacks.chunks)
            views = self.select(views)
        for places in self._by_strides(range(len(views))).values():
            torch._foreach_copy_(_pick(views, places), _pick(tensors, places))
        return stacks, views

    def gather(
        self, tensors: list[Tensor], buffer: str | None = None
    ) -> tuple[Stacks, list[Tensor]]:
        """`pack` for the preconditioner, which needs each matrix whole."""
        return self.pack(tensors, buffer)

    def operands(self) -> tuple[Stacks, list[Tensor], Stacks | None]:
        """Return the gradient and its views, which become the update; and for L2, the weights."""
        gradient, views = self.gather(self.gradients, "update")
        has_l2 = any(l2_coefficient(group) for group in self._groups)
        return gradient, views, self.gather(self.weights(), "weights")[0] if has_l2 else None

    def _by_strides(self, places: Sequence[int]) -> dict[bool, list[int]]:
        """Divide places among the active members by whether their weights are contiguous."""
        if all(self._is_contiguous):
            return {True: list(places)} if places else {}
        divided = defaultdict(list)
        for place in places:
            divided[self._is_contiguous[self.active[place]]].append(place)
        return divided

    def offset(self) -> Stacks:
        """Return the offset from the average, for a step that ends with `apply`."""
        assert self._offset is not None
        return self._offset

    def phase(self) -> Phase:
        """Return which occasional updates the next step includes, by the host's counts."""
        matrices = [member for member in self.select(self.members) if member.form.is_matrix]
        steps = {member.entry["host_step"] + 1 for member in matrices}
        return Phase(
            sketches=any(is_sketch_due(step, self.settings) for step in steps),
            bases=any(is_basis_due(step, self.settings) for step in steps),
            is_masked=len(steps) > 1,
        )

    def apply(
        self,
        updates: list[Tensor] | None,
        offset: Stacks,
        rates: dict[int, Rate],
        finite: Tensor,
    ) -> None:
        """x ← (1 − decay) x + lr (1 − β) update, for each active member.

        Args:
            updates: They may be overwritten. With None, the weights stay.
            offset: What 16-bit weights round away is added to it, to be made up.
            rates: By the index of the group.
            finite: Unless this flag is set, there is no weight decay.
        """
        if not updates:
            return
        portions = self._portions(rates)
        weights = self.weights()
        dtype = weights[0].dtype
        is_rounded = dtype != self.layout.whole_sizes.dtype
        wanted, targets = self.pack(weights) if is_rounded else (None, weights)
        for (rate, momentum), places in portions.items():
            for alike in self._by_strides(places).values():
                if rate.weight_decay:
                    fraction = decay_fraction(rate.lr, rate.weight_decay)
                    decay = saved_up_decay(fraction, dtype, rate.decay_sum)
                    taken = finite.to(targets[0])
                    torch._foreach_mul_(_pick(targets, alike), 1 - taken * beside(decay, taken))
                steps = _pick(updates, alike)
                add_scaled(_pick(targets, alike), steps, rate.multiplier, 1 - momentum)
        if wanted is not None:
            self._round(wanted, targets, offset, portions)

    def follow_rise(self, rates: dict[int, Rate]) -> None:
        """Scale down the offsets of 16-bit weights by the factor by which their `lr` has risen.

        The offset is in units of `lr`, and under a low one it holds all that rounding has lost.
        """
        if self.params[0].dtype.itemsize > 2:
            return
        offsets = defaultdict(list)
        for member in self.members:
            rate = rates.get(member.group_index)
            ratio = rate.last_over_present if rate else 1.0
            if isinstance(ratio, Tensor) or ratio < 1:
                offsets[ratio].append(local(member.entry["average_offset"]))
        for ratio, same in offsets.items():
            torch._foreach_mul_(same, beside(ratio, same[0]))

    def _portions(self, rates: dict[int, Rate]) -> dict[tuple[Rate, float], list[int]]:
        """Return the places among the active members, by their rate and momentum."""
        by_group = defaultdict(list)
        for place, member in enumerate(self.select(self.members)):
            by_group[member.group_index, member.momentum].append(place)
        # Equal groups are merged, so that many cost about what one does.
        portions: dict[tuple[Rate, float], list[int]] = defaultdict(list)
        for (index, momentum), places in by_group.items():
            portions[rates[index], momentum] += places
        return portions

    def _round(
        self,
        wanted: Stacks,
        views: list[Tensor],
        offset: Stacks,
        portions: dict[tuple[Rate, float], list[int]],
    ) -> None:
        """Set 16-bit weights, and add what they round away to the offset."""
        weights = self.weights()
        for places in self._by_strides(range(len(views))).values():
            torch._foreach_copy_(_pick(weights, places), _pick(views, places))
        (lost,) = wanted.chunks
        lost.sub_(self.pack(weights)[0].chunks[0])
        # Without momentum the offset would never reach the weights. That quotient is not finite.
        for (rate, momentum), places in portions.items():
            torch._foreach_div_(_pick(views, places), beside(rate.multiplier * momentum, lost))
        lost.nan_to_num_(0.0, 0.0, 0.0)
        torch._foreach_add_(offset.parts, wanted.parts)


def add_scaled(targets: list[Tensor], updates: list[Tensor], lr: Number, factor: float) -> None:
    """targets += lr · factor · updates. It may overwrite the updates."""
    if isinstance(lr, Tensor):  # as `alpha`, it would be read from its device
        torch._foreach_mul_(updates, beside(lr, updates[0]))
        torch._foreach_add_(targets, updates, alpha=factor)
    else:
        torch._foreach_add_(targets, updates, alpha=lr * factor)


def _pick(tensors: list[Tensor], places: list[int]) -> list[Tensor]:
    return [tensors[place] for place in places]


def _gradient(param: Tensor, plain: bool) -> Tensor:
    gradient = param.grad
    if gradient is None:  # FSDP1 gives an empty shard none
        return torch.zeros_like(local(param))
    if plain and gradient.layout == torch.strided:
        # The order of a sum follows the strides, and the step must not depend on those.
        return gradient.contiguous() if param.is_contiguous() else gradient
    return local(gradient, like=param)
