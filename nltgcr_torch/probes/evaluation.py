"""One step's view of the loss: its gradient here, and how that changes along a direction."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from nltgcr_torch.probes import exact
from nltgcr_torch.probes.replay import Modules, Replay
from nltgcr_torch.probes.trainers import micro_batches, replica_groups
from nltgcr_torch.vectors import Layout, copies, is_sharded, local

FINITE_DIFFERENCE = "finite-difference"


class NotFinite(Exception):
    """The loss, the gradient or a probe holds a NaN or an infinity. Nothing has been changed."""


class Evaluation:
    """Calls the closure once on construction. Whatever is asked later leaves no trace.

    Attributes:
        loss: what the closure returned.
        moving: for each group, the indices of the parameters that have a gradient and lr ≠ 0.
        g: the flat, unscaled gradient of those parameters, and zero elsewhere.
        calls: evaluations of the closure and exact products, so far.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        layout: Layout,
        groups: Sequence[dict[str, Any]],
        modules: Modules,
        scaler: torch.amp.GradScaler | None,
        will_probe: bool,
    ) -> None:
        self.closure, self.layout, self.jvp = closure, layout, groups[0]["jvp"]
        self.modules, self.autocast = modules, torch.is_autocast_enabled(layout.device.type)
        self.replicas = replica_groups(modules.owners, layout)
        self.micro_batches = micro_batches(modules.owners)
        if self.jvp != FINITE_DIFFERENCE:
            self._check_exact(scaler)
        if will_probe:
            self.replay = Replay(layout.device, modules)
            self.earlier = _copy_gradients([p.grad for p in layout.params])
        self.calls = 0
        self.losses: list[Any] = []
        self.loss = self._call()
        self.gradients = [p.grad for p in layout.params]
        self.moving = [
            [i for i in members if self.gradients[i] is not None and group["lr"] != 0]
            for group, members in zip(groups, layout.members, strict=True)
        ]
        self.held = sorted(set(range(len(layout.params))).difference(*self.moving))
        self.scale = scaler.scale(torch.ones((), device=layout.device)) if scaler else None
        self.raw = layout.gather(self.gradients)
        self.g = self._usable(self.raw.clone() if self.held else self.raw)

    def _check_exact(self, scaler: torch.amp.GradScaler | None) -> None:
        if self.replicas or self.layout.mesh is not None or scaler is not None:
            raise RuntimeError(
                f"jvp={self.jvp!r} bypasses the gradient hooks of DDP and FSDP, and a GradScaler's "
                f"scale. Use jvp={FINITE_DIFFERENCE!r} with them."
            )
        if not isinstance(self.closure, exact.LossClosure):
            raise TypeError(
                f"jvp={self.jvp!r} cannot use a closure that calls backward. Pass "
                "LossClosure(model, lambda: criterion(model(x), y)) to step, or use "
                f"jvp={FINITE_DIFFERENCE!r}."
            )
        if not {*map(id, self.layout.params)} <= {*map(id, self.closure.model.parameters())}:
            raise ValueError(
                "LossClosure's model lacks some of the optimizer's parameters. Pass a module that "
                "holds them all, such as an nn.ModuleList."
            )

    def _users_autocast(self) -> torch.autocast:
        """The step's own arithmetic runs without autocast; the closure gets it back."""
        return torch.autocast(self.layout.device.type, enabled=self.autocast)

    def _call(self) -> Any:
        self.calls += 1
        with self._users_autocast(), torch.enable_grad():
            self.losses.append(loss := self.closure())
        return loss

    def _usable(self, flat: Tensor) -> Tensor:
        return self.hold(flat if self.scale is None else flat / self.scale)

    def hold(self, flat: Tensor) -> Tensor:
        """Zero, in place, the entries of the parameters that this step does not move."""
        if self.held:
            views = self.layout.views(flat)
            torch._foreach_zero_([views[i] for i in self.held])
        return flat

    def place(self, x: Tensor) -> None:
        """Set the parameters that this step moves to their values in x."""
        held = set(self.held)
        self.layout.scatter(x, [None if i in held else p for i, p in enumerate(self.layout.params)])

    def shared_loss(self) -> Tensor:
        """The loss, for `read`; or zero if there is none, or ranks that `read` cannot reach."""
        alone = not dist.is_available() or not dist.is_initialized() or dist.get_world_size() == 1
        known = alone or self.replicas or self.layout.mesh is not None
        return self._as_tensor(self.loss if known and _is_numeric(self.loss) else 0.0).sum()

    def probe(self, p: Tensor, difference: bool = False) -> tuple[Tensor, Tensor]:
        """The direction as the weights could represent it, and u ≈ g(x + p) − g(x) along it.

        An exact back end returns u = Jp instead, unless `difference` is set.
        """
        # A bad gradient is found by `read`; until then the model must not see NaN weights.
        p = self.hold(p.nan_to_num(0.0, 0.0, 0.0))
        if self.jvp != FINITE_DIFFERENCE and not difference:
            return p, self._exact_product(p)
        with self._displaced(p) as x:
            p = self.layout.gather(self.layout.params).sub_(x)
            self._call()
            u = self.layout.gather([param.grad for param in self.layout.params]).sub_(self.raw)
        return p, self._usable(u if self.micro_batches == 1 else u.mul_(self.micro_batches))

    def _exact_product(self, p: Tensor) -> Tensor:
        self.calls += 1
        params = self.layout.params
        tangents = [
            (torch.view_as_complex(view.clone()) if param.is_complex() else view).to(param.dtype)
            for view, param in zip(self.layout.views(p), params, strict=True)
        ]
        with self.replay.rewound(), self._users_autocast():
            images = exact.product(self.jvp, self.closure, params, tangents)  # type: ignore[arg-type]
        return self.hold(self.layout.gather(images))

    def loss_at(self, d: Tensor | None) -> float:
        """The loss at x + d, or at x, as a mean over the ranks. It may be NaN."""
        loss = self.loss
        if loss is None:
            raise TypeError("line_search=True needs the loss, but the closure returned None.")
        if d is not None:
            with self._displaced(d):
                loss = self._call()
            self.losses.pop()
        value = self._as_tensor(loss).sum() / self.layout.shards
        return self._mean_over_replicas(self.layout.total(value)).item()

    @contextmanager
    def _displaced(self, p: Tensor) -> Iterator[Tensor]:
        """Move the weights by p, with everything else as the first evaluation found it."""
        layout, x = self.layout, self.layout.gather(self.layout.params)
        aside = [(param, param.grad) for param in self.modules.other_parameters]
        with self.replay.rewound():
            try:
                # Earlier gradients enter both evaluations or neither, so they cancel in u.
                for param, gradient in zip(
                    layout.params, _copy_gradients(self.earlier), strict=True
                ):
                    param.grad = gradient
                for param, _ in aside:
                    param.grad = None
                layout.add(p, self.moving, [1.0] * len(self.moving))
                yield x
            finally:
                layout.scatter(x, layout.params)
                for param, gradient in (*zip(layout.params, self.gradients, strict=True), *aside):
                    param.grad = gradient
                # DDP's gradients may be views of buckets, which the second backward overwrote.
                layout.scatter(self.raw, [g if _is_dense(g) else None for g in self.gradients])

    def read(self, *partial_sums: Tensor) -> list[float]:
        """The step's one transfer to the host: sums over all shards, equal on all ranks.

        Raises:
            NotFinite: on every rank, if a sum or any rank's loss is not finite.
        """
        flags = [self._as_tensor(loss) * 0 for loss in self.losses if _is_numeric(loss)]
        sums = torch.cat([part.reshape(-1) for part in (*partial_sums, *flags)])
        count = sum(part.numel() for part in partial_sums)
        sums = torch.cat([sums[:count], sums[count:].sum().unsqueeze(0)])
        values = self._mean_over_replicas(self.layout.total(sums)).tolist()
        if not all(map(math.isfinite, values)):
            raise NotFinite
        return values[:count]

    def _as_tensor(self, loss: Any) -> Tensor:
        layout = self.layout
        if isinstance(loss, Tensor):
            return local(loss.detach()).to(layout.device, layout.dtype)
        return torch.full((), loss, dtype=layout.dtype, device=layout.device)

    def _mean_over_replicas(self, values: Tensor) -> Tensor:
        for group in self.replicas:
            dist.all_reduce(values, group=group)
            values /= group.size()
        return values


def _is_numeric(loss: Any) -> bool:
    return isinstance(loss, Tensor | float)


def _is_dense(gradient: Tensor | None) -> bool:
    return gradient is not None and gradient.layout == torch.strided


def _copy_gradients(gradients: Sequence[Tensor | None]) -> list[Tensor | None]:
    plain = {i: g for i, g in enumerate(gradients) if g is not None and _is_dense(g)}
    plain = {i: g for i, g in plain.items() if not is_sharded(g)}
    made = dict(zip(plain, copies(list(plain.values())), strict=True))
    return [
        made[i] if i in made else g if g is None else g.clone() for i, g in enumerate(gradients)
    ]
