"""`NLTGCR`: the conventions of torch.optim around a step rule."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from nltgcr_torch import checkpoint, options
from nltgcr_torch.checks import require
from nltgcr_torch.probes.evaluation import FINITE_DIFFERENCE, Evaluation, Memory
from nltgcr_torch.rates import Rates
from nltgcr_torch.rules import average
from nltgcr_torch.rules.default import Default, has_gradient, is_full, stats_of
from nltgcr_torch.rules.entries import PaperRun
from nltgcr_torch.rules.paper import Paper
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.step import Groups, Stats, Step
from nltgcr_torch.vectors import local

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


class NLTGCR(Optimizer):
    """nlTGCR for training networks, with no learning rate to tune. docs/default.md derives it.

    Args:
        params: parameters or groups of them. `lr`, `momentum`, `weight_decay`, `adam_lr`, `adapt`
            and `maximize` may differ between groups.
        lr: multiplies the step. Leave it at 1, or give it to a scheduler.
        m: pairs in the window, which is used when gradients are repeatable (full batches).
        momentum: the share of each noisy gradient's step that is spread over later steps.
        weight_decay: decoupled. It equals that of `AdamW(lr=1e-3)`: each step multiplies the
            weights by 1 − lr · 1e-3 · weight_decay.
        max_grad_norm: clip the gradient to this norm.
        adam_lr: a rate that suits Adam here. The step size starts there, not where the weights
            suggest.
        adapt: False holds the step size where it starts.
        maximize: climb, instead of descending.
        jvp: how a full batch's window gets its images. "finite-difference" is free. "forward"
            (`torch.func.jvp`) and "double-backward" are exact, and take a `LossClosure`.
        preconditioner: "low-rank"; "diagonal", which is cheaper and needs more gradients; or
            "kronecker", the first at full rank.
        probes: False forbids the exact products too.
        method: "paper" is what `NLTGCR.paper` passes, along with that method's options.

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

    _settings = Settings()  # the ablation study's subclasses have others

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        m: int = 1,
        momentum: float = 0.8,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        adam_lr: float | None = None,
        adapt: bool = True,
        maximize: bool = False,
        jvp: str = FINITE_DIFFERENCE,
        preconditioner: str = "low-rank",
        probes: bool = True,
        method: str = "default",
        **more: Any,
    ) -> None:
        require(method in options.OWN, "method", method, "'default' or 'paper'")
        own = {"preconditioner": preconditioner, "probes": probes, "adam_lr": adam_lr}
        own |= {"adapt": adapt}
        more |= {key: value for key, value in own.items() if value != options.OWN["default"][key]}
        options.check_keywords(more, method)
        defaults: dict[str, Any] = {"lr": lr, "momentum": momentum, "m": m}
        defaults |= {"weight_decay": weight_decay}
        defaults |= {"max_grad_norm": max_grad_norm, "maximize": maximize, "jvp": jvp}
        defaults |= {key: more.get(key, value) for key, value in options.OWN[method].items()}
        defaults |= {"method": method, "version": checkpoint.VERSION}
        options.check_values(defaults, defaults)
        self._start(method)
        super().__init__(params, defaults)
        self._rates.check([group["lr"] for group in self.param_groups])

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
        **more: Any,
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
        more |= {"m": m, "momentum": momentum, "weight_decay": weight_decay, "jvp": jvp}
        more |= {"max_grad_norm": max_grad_norm, "normalize": normalize, "method": "paper"}
        more |= {"eta": eta, "line_search": line_search, "restart_every": restart_every}
        return cls(params, lr, **more)

    def _start(self, method: str) -> None:
        """None of this is state: it is a cache, and a note of what has been said."""
        self._paper, self._memory = method == "paper", Memory()
        self._rates = Rates(settled=self._paper)

    @property
    def stats(self) -> Stats:
        """The counters and the latest measurements. It reads from the device."""
        if self._paper:
            run = vars(PaperRun.read(self.state.values()))
            stats = Stats(**{key: run[key] for key in vars(Stats()) if key in run})
        else:
            stats = stats_of(self.param_groups, self.state)
        if stats.skipped:
            self._memory.warn_once(SKIPPED)
        return stats

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            options.check_group(param_group, self.defaults)
            options.check_shared(self.param_groups)
        except ValueError:
            self.param_groups.pop()
            raise

    @torch.no_grad()
    def eval(self) -> None:
        """Set the weights to their running average, to evaluate or save them. It is optional."""
        average.show(self.param_groups, self.state)

    @torch.no_grad()
    def train(self) -> None:
        """Undo `eval`. The next `step` would do so too, but its gradient would be the average's."""
        average.hide(self.state)

    @torch.compiler.disable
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
                `NLTGCR.paper` calls it twice, and it should use the same batch both times.
            scaler: the GradScaler that the closure scales its loss with. Call `scaler.update()`
                afterwards, and neither `scaler.step` nor `scaler.unscale_`.
        """
        groups = self.param_groups
        options.check_shared(groups)
        # torch.distributed.checkpoint takes a step with lr = 0, only to have the state allocated.
        idle = not any(self.state.values()) and not any(group["lr"] for group in groups)
        self._check_call(closure, scaler, idle)
        average.hide(self.state)
        evaluation = closure
        if closure is not None and not isinstance(closure, Evaluation):
            evaluation = self._evaluate(closure, scaler)
        assert evaluation is None or isinstance(evaluation, Evaluation)
        finite = None
        first = next((p for g in groups for p in g["params"] if has_gradient(p)), None)
        if first is not None:
            with torch.autocast(first.device.type, enabled=False):
                finite, skipped = self._take(evaluation, idle)
            torch.clear_autocast_cache()  # an autocast around the loop holds the old weights
            if skipped and (evaluation is None or evaluation.scaler is None):
                self._memory.warn_once(SKIPPED)
        if evaluation is not None and evaluation.scaler is not None:
            self._memory.warned.add(SKIPPED)  # overflows are how a scaler finds its scale
            _unscale(evaluation.scaler, self, overflow=finite is False)
        return None if evaluation is None else evaluation.loss

    def _check_call(self, closure: Any, scaler: Any, idle: bool) -> None:
        jvp = self.param_groups[0]["jvp"]
        if closure is not None and not callable(closure):
            raise TypeError(f"closure={closure!r} is no function. Pass one, or call step().")
        if closure is None and scaler is not None:
            raise TypeError(
                "scaler= goes with a closure. Without one, call scaler.step(optimizer)."
            )
        if closure is None and not idle and (self._paper or jvp != FINITE_DIFFERENCE):
            raise TypeError(
                NO_CLOSURE.format(what="NLTGCR.paper" if self._paper else f"jvp={jvp!r}")
            )

    def _evaluate(self, closure: Callable[[], Any], scaler: Any = None) -> Evaluation:
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        first = self.param_groups[0]
        exact = (
            first["jvp"] != FINITE_DIFFERENCE and first.get("probes", False) and is_full(self.state)
        )
        params = _trained(self.param_groups)
        return Evaluation(closure, params, first, self._memory, scaler, self._paper or exact)

    def _take(self, evaluation: Evaluation | None, idle: bool) -> tuple[bool | None, int]:
        """Whether all was finite, if the host knows; and the run's skipped steps."""
        groups = self.param_groups
        if not self._paper:
            rule = Default(groups, self.state, evaluation, self._memory, self._settings)
            if not idle:
                self._rates.watch(groups, resumed=rule.run.steps > 0)
            return rule.step(idle), rule.run.skipped
        step = Step(self._memory.layout_of(_trained(groups)), groups, evaluation)
        if not idle and not any(step.moving):
            return None, 0
        paper = Paper(step, [self.state[p] for p in step.layout.params])
        finite = paper.step(step, idle)
        paper.n.write(filter(None, self.state.values()))
        return finite, paper.n.skipped

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["state"] = {key: checkpoint.portable(entry) for key, entry in saved["state"].items()}
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A checkpoint that does not fit raises ValueError and changes nothing."""
        loaded = {}

        def read(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            method = self.defaults["method"]
            groups, state = checkpoint.read(saved, self.param_groups, method, self._settings)
            for group in groups:
                options.check_values(group, self.defaults)
            options.check_shared(groups)
            loaded.update(state)
            # Without the state, which torch would round to the parameters' dtype.
            upgraded = [checkpoint.upgrade_options(group) for group in saved["param_groups"]]
            return saved | {"state": {}, "param_groups": upgraded}

        def adopt(_: Optimizer) -> None:
            self.state = defaultdict(dict, loaded)
            self._memory.marks.clear()
            self._memory.spare.clear()

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state:  # from pickle or deepcopy, not from load_state_dict
            first = state["param_groups"][0]
            checkpoint.check_header(state["param_groups"], state["defaults"]["method"])
            if first["version"] < checkpoint.VERSION:
                entries = checkpoint.upgrade_state(state["state"], first, self._settings)
                state = state | {"state": defaultdict(dict, entries)}
                state["defaults"] = checkpoint.upgrade_options(state["defaults"])
                for group in state["param_groups"]:
                    group |= checkpoint.upgrade_options(group)
            self._start(first["method"])
        super().__setstate__(state)


def _trained(groups: Groups) -> list[Tensor]:
    params = (p for g in groups for p in g["params"] if not torch.nn.parameter.is_lazy(p))
    return [p for p in params if p.requires_grad or p.grad is not None]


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
