"""`NLTGCR`: the conventions of torch.optim around a step rule."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from nltgcr_torch import options
from nltgcr_torch.probes.evaluation import FINITE_DIFFERENCE, Evaluation, Memory
from nltgcr_torch.rules.base import Groups, Rule, Stats, Step
from nltgcr_torch.rules.default import Default
from nltgcr_torch.rules.paper import Paper
from nltgcr_torch.state import checkpoint
from nltgcr_torch.state.fields import VERSION, WINDOW, DefaultNumbers, PaperNumbers
from nltgcr_torch.state.store import State, Store, restore, saved_numbers, snapshot
from nltgcr_torch.vectors import Layout, is_sharded, local, signature

NO_CLOSURE = """{what} evaluates the loss again, so `step` needs a closure:

    def closure():
        optimizer.zero_grad()
        loss = criterion(model(x), y)
        loss.backward()
        return loss

    optimizer.step(closure)

For an exact jvp, pass LossClosure(model, lambda: criterion(model(x), y)). With a GradScaler, call
optimizer.step(closure, scaler=scaler) in place of scaler.step(optimizer). With the transformers
Trainer, use nltgcr_torch.huggingface.NLTGCRTrainer. NLTGCR(params) needs none of this."""
SKIPPED = "NLTGCR skipped a step that held a NaN or an infinity. stats.skipped counts them."
LONGEST_WARM_UP = 500  # steps after which a rate that is set by hand must have grown large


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
        max_grad_norm: clip the gradient to this norm.
        jvp: "finite-difference" takes any closure. "forward" (`torch.func.jvp`) and
            "double-backward" are exact, and take a `LossClosure`.
        preconditioner: "low-rank"; "diagonal", which is cheaper and needs more gradients; or
            "kronecker", which needs more memory and cannot be sharded.
        probes: whether `step(closure)` may call the closure again, about once in 100 steps.

    >>> model, x = torch.nn.Linear(3, 1), torch.eye(3)
    >>> optimizer = NLTGCR(model.parameters(), m=1)
    >>> for _ in range(60):
    ...     optimizer.zero_grad()
    ...     loss = (model(x) - 1).square().mean()
    ...     loss.backward()
    ...     optimizer.step()
    >>> loss.item() < 1e-6
    True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        m: int = 1,
        momentum: float = 0.8,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        jvp: str = FINITE_DIFFERENCE,
        preconditioner: str = "low-rank",
        probes: bool = True,
    ) -> None:
        shared = {"m": m, "max_grad_norm": max_grad_norm, "jvp": jvp}
        shared |= {"preconditioner": preconditioner, "probes": probes}
        self._set_up(params, "default", lr, momentum, weight_decay, **shared)

    @classmethod
    def paper(
        cls,
        params: ParamsT,
        lr: float | Tensor = 1.0,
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
        self, params: ParamsT, method: str, lr: Any, momentum: float, decay: float, **shared: Any
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": decay} | shared
        defaults |= {"method": method, "version": VERSION}
        options.check_values(defaults, defaults)
        super().__init__(params, defaults)
        self._start()
        self._check_rates([group["lr"] for group in self.param_groups])

    def _start(self) -> None:
        """None of this is state: it is a cache, and a note of what has been said."""
        self._store, self._memory = Store[Rule](), Memory()
        self._calls, self._peak_lr, self._rate_checked = 0, 0.0, self.defaults["method"] == "paper"

    @property
    def stats(self) -> Stats:
        """The counters and the latest measurements. It reads from the device."""
        numbers = saved_numbers(self.state)
        stats = Stats() if numbers is None else Stats.of(self._fields().on_host(numbers))
        if stats.skipped:
            self._memory.warn_once(SKIPPED)
        return stats

    def _fields(self) -> type[DefaultNumbers | PaperNumbers]:
        return PaperNumbers if self.defaults["method"] == "paper" else DefaultNumbers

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
        """Take a step. With a closure, return the loss at its starting point.

        Args:
            closure: zeroes the gradients, computes the loss, calls backward and returns the loss.
                It may be called more than once, and should use the same batch each time.
            scaler: the GradScaler that the closure scales its loss with. Call `scaler.update()`
                afterwards, and neither `scaler.step` nor `scaler.unscale_`.
        """
        evaluation, rule, step = self._begin(closure, scaler)
        if rule is not None and step is not None:
            with torch.autocast(rule.layout.device.type, enabled=False):
                rule.step(step)
        return self._end(evaluation, step)

    @torch.compiler.disable
    def _begin(
        self, closure: Any, scaler: Any
    ) -> tuple[Evaluation | None, Rule | None, Step | None]:
        groups, paper = self.param_groups, self.defaults["method"] == "paper"
        options.check_shared(groups)
        # torch.distributed.checkpoint takes a step with lr = 0, only to have the state allocated.
        idle = not any(self.state.values()) and not any(group["lr"] for group in groups)
        if closure is not None and not callable(closure):
            raise TypeError(f"closure={closure!r} is no function. Pass one, or call step().")
        if closure is None and scaler is not None:
            raise TypeError(
                "scaler= goes with a closure. Without one, call scaler.step(optimizer)."
            )
        if closure is None and not idle and (paper or groups[0]["jvp"] != FINITE_DIFFERENCE):
            what = "NLTGCR.paper" if paper else f"jvp={groups[0]['jvp']!r}"
            raise TypeError(NO_CLOSURE.format(what=what))
        evaluation = closure
        if closure is not None and not isinstance(closure, Evaluation):
            evaluation = self._evaluate(closure, scaler)
        if all(p.grad is None for p in _trained(groups)) or (rule := self._rule()) is None:
            return evaluation, None, None
        step = Step(rule.layout, groups, evaluation)
        return evaluation, rule, step if any(step.moving) and not idle else None

    def _evaluate(self, closure: Callable[[], Any], scaler: Any = None) -> Evaluation:
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        first, rule = self.param_groups[0], self._rule() if any(self.state.values()) else None
        will_probe = first.get("probes", True) and (rule is None or rule.will_probe())
        params = _trained(self.param_groups)
        return Evaluation(closure, params, first, self._memory, scaler, will_probe)

    @torch.compiler.disable
    def _end(self, evaluation: Evaluation | None, step: Step | None) -> Any:
        if (rule := self._store.rule) is not None and rule.changed:
            self._store.publish(rule, self.state)
        if evaluation is not None and evaluation.scaler is not None:
            self._memory.warned.add(SKIPPED)  # overflows are how a scaler finds its scale
            _unscale(evaluation.scaler, self, step is not None and step.overflow)
        if step is not None:
            torch.clear_autocast_cache()  # an autocast around the loop holds the old weights
            self._watch_rates()
            if step.skipped:
                self._memory.warn_once(SKIPPED)
        return None if evaluation is None else evaluation.loss

    def _check_rates(self, rates: list[Any]) -> None:
        if not self._rate_checked and (message := options.warning_on_rates(rates)):
            self._rate_checked = True
            warnings.warn(message, UserWarning, stacklevel=4)

    def _watch_rates(self) -> None:
        """A scheduler names its base rate. A loop that sets `lr` itself shows it only with time."""
        groups, self._calls = self.param_groups, self._calls + 1
        if "initial_lr" in groups[0] or "max_lr" in groups[0]:
            if self._calls == 1:
                self._check_rates([g.get("max_lr", g.get("initial_lr", 1.0)) for g in groups])
        elif self._calls <= LONGEST_WARM_UP:
            rates = (1.0 if isinstance(g["lr"], Tensor) else g["lr"] for g in groups)
            self._peak_lr = max(self._peak_lr, *rates)
            if self._calls == LONGEST_WARM_UP == self.stats.steps:
                self._check_rates([self._peak_lr])

    def _rule(self) -> Rule | None:
        """Follow the state, and parameters that were added, frozen, moved or cast."""
        groups, rule = self.param_groups, self._store.current(self.state)
        if (
            rule is None
            or signature(_trained(groups)) != rule.layout.signature
            or not rule.fits(groups)
        ):
            options.check_values(groups[0], self.defaults)
            if (rule := self._restored(groups, self.state, strict=False)) is not None:
                self._store.publish(rule, self.state)
        return rule

    def _restored(self, groups: Groups, state: State, strict: bool) -> Rule | None:
        params, numbers = _trained(groups), saved_numbers(state)
        if not params:
            return None
        if numbers is not None and len(numbers) != len(self._fields()().values()):
            raise ValueError(f"state_dict has {len(numbers)} numbers. Load a whole checkpoint.")
        rule = self._new_rule(params, groups, numbers)
        if numbers is not None:
            rule.resume(restore(rule, state, strict))
        return rule

    def _new_rule(self, params: list[Tensor], groups: Groups, numbers: Tensor | None) -> Rule:
        if self.defaults["method"] == "paper":
            return Paper(Layout(params, stacked=False), groups, numbers)
        return Default(Layout(params, stacked=True), groups, numbers)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        entries = saved["state"]
        if any(is_sharded(row) for entry in entries.values() for row in entry.get(WINDOW, ())):
            saved["state"] = {key: snapshot(entry) for key, entry in entries.items()}
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A checkpoint that does not fit raises ValueError and changes nothing."""
        loaded: list[tuple[State, Rule | None]] = []

        def read(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            groups, state = checkpoint.read(saved, self.param_groups, self.defaults["method"])
            for group in groups:
                options.check_values(group, self.defaults)
            options.check_shared(groups)
            loaded.append((state, self._restored(groups, state, strict=True) if state else None))
            # Without the state, which torch would round to the parameters' dtype.
            upgraded = [checkpoint.upgrade_options(group) for group in saved["param_groups"]]
            return saved | {"state": {}, "param_groups": upgraded}

        def adopt(_: Optimizer) -> None:
            state, rule = loaded[0]
            self.state, self._store = defaultdict(dict, state), Store()
            if rule is not None:
                self._store.publish(rule, self.state)

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state:  # from pickle or deepcopy, not from load_state_dict
            checkpoint.check_header(state["param_groups"], state["defaults"]["method"])
            entries = checkpoint.upgrade_state(state["state"], state["param_groups"][0])
            state = state | {"state": defaultdict(dict, entries)}
            state["defaults"] = checkpoint.upgrade_options(state["defaults"])
            for group in state["param_groups"]:
                group |= checkpoint.upgrade_options(group)
        super().__setstate__(state)
        if "defaults" in state:
            self._start()


def _trained(groups: Groups) -> list[Tensor]:
    lazy = torch.nn.parameter.is_lazy
    return [p for group in groups for p in group["params"] if p.requires_grad and not lazy(p)]


def _unscale(scaler: torch.amp.GradScaler, optimizer: Optimizer, overflow: bool) -> None:
    """Unscale `.grad`, and let the scaler see an overflow even if only the probe had one."""
    gradients = [p.grad for p in _trained(optimizer.param_groups)] if overflow else []
    dense = [local(g) for g in gradients if g is not None and not g.is_sparse]
    entry = next((g[(0,) * g.ndim] for g in dense if g.numel()), None)
    if entry is None:
        scaler.unscale_(optimizer)
        return
    value = entry / scaler.scale(torch.ones((), device=entry.device))
    entry.fill_(torch.inf)
    scaler.unscale_(optimizer)
    entry.copy_(value)
