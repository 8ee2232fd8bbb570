"""The two ends of every update: gathering the gradient, and applying a step to the weights.

`maximize`, clipping and both kinds of weight decay are written here, once for all updates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.bucket import Member
from nltgcr_torch.buckets.controls import GroupOptions, StepSizeLimits, Table, is_moving
from nltgcr_torch.buckets.graphs import can_capture
from nltgcr_torch.buckets.layout import Layout, Vector
from nltgcr_torch.buckets.state import Groups
from nltgcr_torch.buckets.storage import MinibatchStorage, Storage
from nltgcr_torch.buckets.workspace import Workspace
from nltgcr_torch.core.basis import Phase, is_basis_due, is_sketch_due
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils.distributed import is_flat_shard

# The preconditioner can raise a squared norm by about this factor, which must not overflow.
HEADROOM = 1e6


@dataclass
class Gradient:
    """What is known of the gradient of what a step lowers: clipped, and with its L2 term."""

    squared_norms: Tensor  # of each parameter's part, or zeros unless it is finite
    scale: Tensor | None  # by which the loss has been multiplied, if at all
    finite: Tensor  # a flag that the step is to be taken, which is the same on every rank


class Buckets:
    """The parameters that are being trained, with their state. It lasts while they stay the same.

    Attributes:
        active: For each parameter, whether it takes the present step.
        active_mask: The same on the device, as ones and zeros. If all do, it may be a single one.
        replays: Whether CUDA graphs may replay the step. Its kernels must then be the same
            whichever parameters take it, so it takes no shortcut where they agree.
    """

    def __init__(
        self, members: list[Member], groups: Groups, settings: Settings, on_loss: Callable[[], None]
    ) -> None:
        self.settings = settings
        self.layout = layout = Layout(members, settings)
        self.options = GroupOptions(layout, len(groups))
        self.limits = StepSizeLimits(layout, settings)
        is_paper = groups[0]["method"] == "paper"
        self.storage = (Storage if is_paper else MinibatchStorage)(layout, on_loss)
        self.storage.watch()
        self._active = Table(1, len(members), layout.like)
        self._can_capture = can_capture(layout)
        self._workspace: Workspace | None = None

    @property
    def state(self) -> MinibatchStorage:
        """The storage of the default method."""
        assert isinstance(self.storage, MinibatchStorage)
        return self.storage

    def begin(self, groups: Groups) -> bool:
        """Find the parameters that take this step, and their options. Return whether any does."""
        self.groups = groups
        moving = [is_moving(group) for group in groups]
        members = self.layout.members
        self.active = [moving[each.group_index] and takes_step(each.param) for each in members]
        if self._active.is_stale(self.active):
            self._active.write([self.active], self.active)
        (mask,) = self._active.rows
        self.replays = bool(groups[0]["fused"]) and self._can_capture
        self.active_mask = mask[:1] if all(self.active) and not self.replays else mask
        self.options.update(groups, may_share=not self.replays)
        return any(self.active)

    def workspace(self, has_window: bool) -> Workspace:
        """Return the working memory of a minibatch step."""
        if self._workspace is None or self._workspace.has_window != has_window:
            self.free_workspace()
            self._workspace = Workspace(self.layout, has_window)
        if self.replays:  # weight decay is all that reads the weights inside a graph
            read = self.layout.params if self.options.has_decay or self.options.has_l2 else ()
            addresses = [param.data_ptr() for param in read]
            self._workspace.graphs.require_memory((self.groups[0]["m"], addresses))
        return self._workspace

    def free_workspace(self) -> None:
        self._workspace = None

    def active_members(self) -> list[Member]:
        pairs = zip(self.layout.members, self.active, strict=True)
        return [member for member, is_active in pairs if is_active]

    def phase(self) -> Phase:
        """Return which occasional updates of the preconditioner this step includes.

        The host decides, so as not to wait for the device. If one matrix is due, all take part.
        """
        if self.groups[0]["capturable"]:  # the user's graph is the same at every replay
            return Phase(sketches=True, bases=True, is_masked=True)
        matrices = [member for member in self.active_members() if member.form.is_matrix]
        steps = {member.entry["host_step"] + 1 for member in matrices}
        return Phase(
            sketches=any(is_sketch_due(step, self.settings) for step in steps),
            bases=any(is_basis_due(step, self.settings) for step in steps),
        )

    def in_lockstep(self) -> bool:
        """Return whether all parameters take this step, and have taken the same ones before."""
        if self.replays:
            return False
        steps = {member.entry["host_step"] for member in self.layout.members}
        return len(steps) == 1 and all(self.active)

    def count_step(self) -> None:
        """Count a step in each active parameter's entry, on the host."""
        for member in self.active_members():
            member.entry["host_step"] += 1

    def of_active(self, tensors: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Return one tensor for each parameter, with None for those that sit this step out."""
        pairs = zip(tensors, self.active, strict=True)
        return [tensor if is_active else None for tensor, is_active in pairs]

    def active_weights(self) -> list[Tensor | None]:
        return self.of_active(self.layout.params)

    def gather_gradient(self, out: Vector | None = None) -> Vector:
        """Return the `.grad` of the active parameters, as it is."""
        return self.layout.gather(self.of_active([p.grad for p in self.layout.params]), out)

    def gradient(self, raw: Vector, scale: Tensor | None, veto: Tensor | None) -> Gradient:
        """Turn the gathered gradient into the one that a minibatch step uses, in place.

        Args:
            scale, veto: As in `Workspace`.
        """
        squared_norms = raw.squared_norms(veto)
        total = squared_norms.sum()
        finite = is_safely_finite(total)
        max_grad_norm = self.options.max_grad_norm
        if max_grad_norm is not None:
            norm = total.sqrt() if scale is None else total.sqrt() * scale
            clip = clip_factor(norm, max_grad_norm)
            scale = clip if scale is None else clip * scale

        self.for_descent(raw, scale)
        if self.options.has_l2:
            squared_norms = raw.squared_norms()
        elif scale is not None:
            squared_norms = squared_norms * scale.square()
        return Gradient(torch.where(finite, squared_norms, 0), scale, finite)

    def for_descent(self, raw: Vector, scale: Tensor | None, step: Vector | None = None) -> Vector:
        """Turn a gradient of the loss into that of what the step lowers, in place.

        That is the loss times `scale`, negated for groups that maximize, plus the L2 term.

        Args:
            step: If given, `raw` is the change of the gradient over this step.
        """
        for factor in (scale, self.options.sign):
            if factor is not None:
                raw.mul_(factor)
        l2 = self.options.l2
        if l2 is not None and step is not None:
            raw.addcmul_(step, l2)
        elif l2 is not None:
            self.layout.add_weights(raw, l2 * self.active_mask)
        return raw

    def add_decay(self, update: Vector, rates: Tensor) -> None:
        """Add each parameter's rate, times its decoupled weight decay and weights, to an update."""
        decay = self.options.decay
        if decay is not None:
            self.layout.add_weights(update, rates * decay)

    def apply(self, change: Vector, is_step: Tensor | bool = True) -> None:
        """Add a vector to the active parameters' weights. It may be overwritten.

        What 16-bit weights round away is added to the next change, as in Kahan's summation. Weight
        decay and most late steps would be lost otherwise.

        Args:
            is_step: Unless this flag is set, that waits, so that a change of zero moves nothing.
        """
        layout = self.layout
        weights = self.active_weights()
        errors = self.storage.rounding_errors
        if all(error is None for error in errors):
            layout.add_to(weights, change)
            return

        wanted = layout.gather(layout.params).add_(change)
        for flat, error in zip(wanted.flats, errors, strict=True):
            if error is not None:
                paid = error * (
                    is_step.to(error.device) if isinstance(is_step, Tensor) else is_step
                )
                flat.add_(paid)
                error.sub_(paid)
        layout.scatter(wanted, weights)
        lost = wanted.add_(layout.gather(layout.params, change), alpha=-1)
        for flat, error in zip(lost.flats, errors, strict=True):
            if error is not None:
                error.add_(flat)


def takes_step(param: Tensor) -> bool:
    """Return whether it has a gradient. FSDP1's ranks all step, even those with an empty shard."""
    return param.grad is not None or (is_flat_shard(param) and param.requires_grad)


def is_trained(param: Tensor) -> bool:
    """Return False for a frozen parameter, unless it has been given a gradient by hand."""
    return param.requires_grad or param.grad is not None


def is_safely_finite(squared_norm: Tensor) -> Tensor:
    """Return a flag that a vector of this squared norm is finite, with room to spare."""
    return squared_norm < torch.finfo(squared_norm.dtype).max / HEADROOM


def clip_factor(norm: Any, max_grad_norm: Any) -> Any:
    """Return the factor that brings a gradient's norm, a number or a tensor, under the limit."""
    if max_grad_norm is None:
        return 1.0
    is_tensor = isinstance(norm, Tensor)
    return max_grad_norm / (
        norm.clamp_min(max_grad_norm) if is_tensor else max(norm, max_grad_norm)
    )
