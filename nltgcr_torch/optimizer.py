"""`NLTGCR`: the conventions of torch.optim around a step rule."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from nltgcr_torch import options
from nltgcr_torch.probes.evaluation import FINITE_DIFFERENCE, Evaluation, NotFinite
from nltgcr_torch.probes.replay import Modules
from nltgcr_torch.rules.base import Groups, Rule, Stats
from nltgcr_torch.rules.default import DefaultRule
from nltgcr_torch.rules.paper import PaperRule
from nltgcr_torch.state import checkpoint
from nltgcr_torch.vectors import Layout, local, signature

NO_CLOSURE = """NLTGCR.step needs a closure, because it evaluates the loss again:

    def closure():
        optimizer.zero_grad()
        loss = criterion(model(x), y)
        loss.backward()
        return loss

    optimizer.step(closure)

With a GradScaler, call optimizer.step(closure, scaler=scaler) in place of scaler.step(optimizer).
In Lightning, use precision="bf16-mixed", not "16-mixed". With the transformers Trainer, use
nltgcr_torch.huggingface.NLTGCRTrainer."""


class NLTGCR(Optimizer):
    """nlTGCR for training networks, with no learning rate to tune. docs/default.md derives it.

    Args:
        params: parameters or groups of them. `lr`, `momentum` and `weight_decay` may differ
            between groups.
        lr: multiplies the step. Leave it at 1, or give it to a scheduler.
        m: pairs in the window, which is used when gradients are repeatable (full batches).
        momentum: the share of each noisy gradient's step that is spread over later steps.
        weight_decay: decoupled. It equals that of `AdamW(lr=1e-3)`: each step multiplies the
            weights by 1 − lr · 1e-3 · weight_decay.
        max_grad_norm: clip the gradient to this norm. Curvature is measured without clipping.
        jvp: "finite-difference" takes any closure. "forward" (`torch.func.jvp`) and
            "double-backward" are exact, and take a `LossClosure`.
        preconditioner: "diagonal", or "kronecker", which takes fewer gradients and more memory.

    >>> model, x = torch.nn.Linear(3, 1), torch.eye(3)
    >>> optimizer = NLTGCR(model.parameters(), m=1)
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = (model(x) - 1).square().mean()
    ...     loss.backward()
    ...     return loss
    >>> losses = [optimizer.step(closure).item() for _ in range(40)]
    >>> losses[-1] < 1e-6
    True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        m: int = 1,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        jvp: str = FINITE_DIFFERENCE,
        preconditioner: str = "diagonal",
    ) -> None:
        shared = {"m": m, "max_grad_norm": max_grad_norm, "jvp": jvp}
        self._set_up(
            params, "default", lr, momentum, weight_decay, **shared, preconditioner=preconditioner
        )

    @classmethod
    def paper(
        cls,
        params: ParamsT,
        lr: float = 1.0,
        *,
        m: int = 1,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        jvp: str = FINITE_DIFFERENCE,
        eta: float | None = None,
        line_search: bool = False,
        restart_every: int | None = None,
        normalize: bool = False,
    ) -> Self:
        """Algorithm 2 as printed: one iteration and two gradients a step.

        It minimises the gradient's norm, so it suits convex problems; saddles attract it.

        Args:
            momentum: heavy-ball momentum on the step.
            eta: the residual check. If ‖r − Vy‖ > eta ‖r‖, restart and step by lr · r instead.
            line_search: reverse a step that ascends, and halve it until the loss falls.
            restart_every: empty the window after this many steps.
            normalize: scale each gradient to unit norm along dimension 0, as the authors did to
                train networks.

        The other arguments are those of `NLTGCR`.
        """
        shared = {"m": m, "max_grad_norm": max_grad_norm, "jvp": jvp, "normalize": normalize}
        guards = {"eta": eta, "line_search": line_search, "restart_every": restart_every}
        optimizer = cls.__new__(cls)
        optimizer._set_up(params, "paper", lr, momentum, weight_decay, **shared, **guards)
        return optimizer

    def _set_up(
        self, params: ParamsT, method: str, lr: float, momentum: float, decay: float, **shared: Any
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": decay} | shared
        defaults |= {"method": method, "version": checkpoint.VERSION}
        options.check_values(defaults, defaults)
        super().__init__(params, defaults)
        # State exists from the start, so that a distributed checkpoint has tensors to load into.
        self._adopt(self._new_rule(self.param_groups, {}))

    def _new_rule(self, groups: Groups, state: checkpoint.State) -> Rule:
        rule = PaperRule if self.defaults["method"] == "paper" else DefaultRule
        return rule(Layout(_trained(groups, state)), groups)

    def _adopt(self, rule: Rule) -> None:
        self._rule, self._warned = rule, rule.stats.skipped > 0
        self._modules: Modules | None = None
        self.state = defaultdict(dict, checkpoint.export(rule))

    @property
    def stats(self) -> Stats:
        """A copy of the counters and the latest measurements."""
        return replace(self._rule.stats)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            options.check_values(param_group, self.defaults)
            options.check_parameters(param_group["params"])
            options.check_shared(self.param_groups)
        except ValueError:
            self.param_groups.pop()
            raise

    @torch.no_grad()
    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Any] | None = None,
        *,
        scaler: torch.amp.GradScaler | None = None,
    ) -> Any:
        """Take a step, and return the loss at its starting point.

        Args:
            closure: zeroes the gradients, computes the loss, calls backward and returns the loss.
                It may be called more than once, and must use the same batch each time.
            scaler: the GradScaler that the closure scales its loss with. Call `scaler.update()`
                afterwards, and neither `scaler.step` nor `scaler.unscale_`.
        """
        if not callable(closure):
            raise TypeError(NO_CLOSURE)
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        rule, modules = self._ready()
        at = Evaluation(closure, rule.layout, self.param_groups, modules, scaler, rule.will_probe())
        overflow = False
        try:
            if any(at.moving):
                with torch.autocast(rule.layout.device.type, enabled=False):
                    rule.step(at, self.param_groups)
                rule.stats.steps += 1
        except NotFinite:
            overflow = True
            rule.stats.skipped += 1
        rule.stats.gradients += at.calls
        if scaler is not None:
            _unscale(scaler, self, at, overflow)
        elif overflow and not self._warned:
            self._warned = True
            message = (
                "NLTGCR skipped a step that held a NaN or an infinity. stats.skipped counts them."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return at.loss

    def _ready(self) -> tuple[Rule, Modules]:
        """Follow parameters that were added, unfrozen, moved or cast since the last step."""
        groups, old = self.param_groups, self._rule
        options.check_shared(groups)
        known = self.state if old.stats.steps else {}
        if signature(_trained(groups, known)) != old.layout.signature or not old.fits(groups):
            options.check_values(groups[0], self.defaults)
            rule = self._new_rule(groups, known)
            checkpoint.restore(rule, checkpoint.export(old), strict=False)
            rule.forget()
            self._adopt(rule)
        if self._rule.layout.problem:
            raise ValueError(self._rule.layout.problem)
        if self._modules is None:
            self._modules = Modules(self._rule.layout.params)
        return self._rule, self._modules

    def state_dict(self) -> dict[str, Any]:
        self.state = defaultdict(dict, checkpoint.export(self._rule))
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A checkpoint that does not fit raises ValueError and changes nothing."""
        loaded: list[Rule] = []

        def read(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            loaded.append(self._rule_from(saved))
            return saved | {"state": {}}  # or torch would round it to the parameters' dtype

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(lambda _: self._adopt(loaded[0]), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _rule_from(self, saved: dict[str, Any]) -> Rule:
        if not {"state", "param_groups"} <= saved.keys():
            raise ValueError(f"state_dict has the keys {list(saved)}. Pass optimizer.state_dict().")
        checkpoint.check_header(saved["param_groups"], self.defaults["method"])
        sizes = [
            [len(g["params"]) for g in gs] for gs in (saved["param_groups"], self.param_groups)
        ]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"state_dict has groups of {sizes[0]} parameters, and the optimizer of {sizes[1]}. "
                "Build the optimizer with the groups that it was saved with."
            )
        groups, state = [], dict[Tensor, Any]()
        for theirs, ours in zip(saved["param_groups"], self.param_groups, strict=True):
            options.check_values(theirs, self.defaults)
            groups.append(theirs | {"params": ours["params"]})
            keys = zip(theirs["params"], ours["params"], strict=True)
            state |= {param: saved["state"][key] for key, param in keys if key in saved["state"]}
        options.check_shared(groups)
        rule = self._new_rule(groups, state)
        checkpoint.restore(rule, state, strict=True)
        if any(param not in state for param in rule.layout.params):
            rule.forget()
        return rule

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"state": checkpoint.export(self._rule)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "defaults" in state:  # from pickle or deepcopy, not from load_state_dict
            rule = self._new_rule(self.param_groups, self.state)
            checkpoint.restore(rule, self.state, strict=False)
            if any(param not in self.state for param in rule.layout.params):
                rule.forget()
            self._adopt(rule)


def _trained(groups: Groups, state: checkpoint.State) -> list[list[Tensor]]:
    """The parameters that need state. One that is frozen in mid-run keeps what it has."""
    lazy = torch.nn.parameter.is_lazy
    return [
        [p for p in group["params"] if (p.requires_grad or state.get(p)) and not lazy(p)]
        for group in groups
    ]


def _unscale(
    scaler: torch.amp.GradScaler, optimizer: Optimizer, at: Evaluation, overflow: bool
) -> None:
    """Unscale `.grad`, and let the scaler see an overflow even if only the probe had one."""
    dense = [local(g) for g in at.gradients if g is not None and not g.is_sparse]
    entry = next((g[(0,) * g.ndim] for g in dense if g.numel()), None) if overflow else None
    if entry is None:
        scaler.unscale_(optimizer)
        return
    value = entry / scaler.scale(torch.ones((), device=entry.device))
    entry.fill_(torch.inf)
    scaler.unscale_(optimizer)
    entry.copy_(value)
