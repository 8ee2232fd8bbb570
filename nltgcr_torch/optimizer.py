"""`NLTGCR`: the conventions of torch.optim. `step.py` has what a step does."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from nltgcr_torch import checks, options
from nltgcr_torch.buckets import evaluation_weights
from nltgcr_torch.buckets.controls import highest_step_size, is_moving, resting_step_size
from nltgcr_torch.buckets.state import Group, Run
from nltgcr_torch.checkpoint import loading
from nltgcr_torch.closure.exact import FINITE_DIFFERENCE
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.stats import FULL_BATCH, Stats
from nltgcr_torch.step import Stepper
from nltgcr_torch.utils.checks import require


class NLTGCR(Optimizer):
    """The nonlinear truncated generalized conjugate residual method, with no learning rate to tune.

    The caller chooses between two updates, and `stats.update` names the one that ran.
    `NLTGCR.paper` is the paper's Algorithm 2 exactly as printed.

    **The window update** runs when `step` gets a `LossClosure`. It is Algorithm 2 in a form that
    trains networks, at two gradients a step. For the gradient g, the Hessian H, and a window of the
    last `m` pairs (pᵢ, vᵢ):

        u = γ M g,   v = H u                     precondition, and evaluate again at x + u / 10
        d = u − Σ cᵢ (vᵢ·u) pᵢ                   correct by the stored pairs, damped by cᵢ ≤ 1
        d = d + γ M v / 10                       add the sharpness term
        store (u, v), made conjugate to the window, in place of the oldest pair

    **The one-gradient update** runs with a plain `step()` or an ordinary closure. It has d = u, and
    no window, so it is cheaper, but it is not nlTGCR.

    M whitens the 32 leading directions on each side of a weight matrix, as Shampoo does with all
    of them, and scales the result to an RMS of about 1. The step size γ starts from the scale and
    the width of the weights, and follows its hypergradient. At step t, both updates average the
    weights, with β = `momentum`, λ = `weight_decay` and r = 7 / (6 + t):

        offset ← offset − (d + γ λ x)
        x      ← x + lr (β r offset − (1 − β) (d + γ λ x))
        offset ← (1 − r) offset

    The average takes the place of a decaying learning rate, so **use no schedule, and evaluate
    inside `averaged`**. For many epochs over the same data, give the weight matrices
    `weight_decay=0.3`.

    **The full-batch update** takes over if the first few steps show that the gradient repeats. It
    keeps a window at one gradient a step, and stays within a trust region. It hands back, once and
    for all, if the batch changes or the gradients do not fit a smooth loss.

    Args:
        params: Parameters, or dictionaries that define groups of them. Groups may differ in `lr`,
            `momentum`, `weight_decay`, `decoupled_weight_decay`, `adam_lr`, `adapt`,
            `max_step_size` and `maximize`.
        lr: A multiplier on the step, not a learning rate like Adam's. Leave it at 1. A scheduler
            acts on it exactly as given. Default: 1.0.
        m: The size of the window, which takes 2m copies of the model. The one-gradient update has
            none. Default: 1.
        momentum: β, the fraction of each minibatch step that is spread over later steps. Zero
            trains on the plain iterates. Default: 0.8.
        weight_decay: By default it is AdamW's, with the step size γ as the rate: a step shrinks the
            weights by the fraction lr · γ · weight_decay. Default: 0.
        decoupled_weight_decay: If False, weight_decay · x is added to the gradient instead. That
            is the L2 term of `torch.optim.SGD` and `Adam`, so their values carry over.
            Default: True.
        max_grad_norm: Clip the gradient to this norm. The product Hu is taken without clipping, and
            then scaled by the same factor. Default: None.
        adam_lr: A learning rate that suits Adam on this problem. The step size starts and rests
            there. Default: None, for the values that the weights suggest.
        adapt: If False, the step size stays at its first value, and the full-batch update is not
            used. Default: True.
        max_step_size: A cap on the step size γ, before `lr` multiplies it. It is in the units of
            Adam's learning rate. `step_sizes` reports the present values. Default: None.
        window: True to take the window update with any closure, such as Lightning's or one that
            was written for LBFGS, and False never to take it. If the closure cannot be evaluated
            twice, the first step raises an error. Default: None, to take it with a `LossClosure`.
        full_batch: True if every step sees the same data and no dropout, and False to take a
            minibatch update in any case. Default: None, to find out in the first steps.
        maximize: Raise the loss instead of lowering it. Default: False.
        jvp: How Hu is computed. "finite-difference" takes a second gradient, or on a full batch
            the change over the last step. "forward" (`torch.func.jvp`) and "double-backward" are
            exact, and need a `LossClosure`. Default: "finite-difference".
        preconditioner: "low-rank"; "diagonal", which is cheaper but needs more steps; or
            "kronecker", which whitens all directions of sides up to 1,024. Default: "low-rank".
        fused: With True, a minibatch step on one CUDA device is replayed as a CUDA graph, inside
            your ordinary loop, so that the GPU does not wait for Python. Elsewhere it takes the
            same steps eagerly. As with AdamW, `GradScaler.step` then does not wait for the device
            either. The replay has not yet run on a GPU. Default: None, which is False.
        capturable: Make every step the same one-gradient update, so that it can be captured in a
            CUDA graph after three warm-up steps. Each step then costs more, and the optimizer does
            not look for a full batch. Default: False.
        method: Set by `NLTGCR.paper`. Default: "default".
        **more: The options of the paper's method, and AdamW's `foreach`, which makes no difference.

    Examples:
        >>> from nltgcr_torch import LossClosure
        >>> model = torch.nn.Linear(3, 1)
        >>> optimizer = NLTGCR(model.parameters(), m=1)
        >>> for x in torch.randn(200, 8, 3):
        ...     loss = optimizer.step(LossClosure(model, lambda: (model(x) - 1).square().mean()))
        >>> optimizer.stats.update, loss.item() < 1e-2
        ('window', True)

        A plain loop works too:

        >>> optimizer.zero_grad()
        >>> (model(x) - 1).square().mean().backward()
        >>> optimizer.step()
        >>> optimizer.stats.update
        'one-gradient'

    References:
        He, Zhao, Tang, Ho, Saad and Xi, "An Efficient Nonlinear Acceleration method that Exploits
        Symmetry of the Hessian", 2022, arXiv:2210.12573.
    """

    _settings = Settings()  # the ablation study's subclass has others

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        m: int = 1,
        momentum: float = 0.8,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = True,
        max_grad_norm: float | None = None,
        adam_lr: float | None = None,
        adapt: bool = True,
        max_step_size: float | None = None,
        window: bool | None = None,
        full_batch: bool | None = None,
        maximize: bool = False,
        jvp: str = FINITE_DIFFERENCE,
        preconditioner: str = "low-rank",
        fused: bool | None = None,
        capturable: bool = False,
        method: str = "default",
        **more: Any,
    ) -> None:
        require(method in options.METHOD_OPTIONS, "method", method, "'default' or 'paper'")
        of_default_method = {
            "preconditioner": preconditioner,
            "window": window,
            "adam_lr": adam_lr,
            "adapt": adapt,
            "max_step_size": max_step_size,
            "full_batch": full_batch,
        }
        for name, value in of_default_method.items():
            if value != options.METHOD_OPTIONS["default"][name]:
                more[name] = value
        of_this_program = {"fused": fused, "capturable": capturable}
        options.check_keywords(more | of_this_program, method)

        defaults: dict[str, Any] = {
            "lr": lr,
            "momentum": momentum,
            "m": m,
            "weight_decay": weight_decay,
            "decoupled_weight_decay": decoupled_weight_decay,
            "max_grad_norm": max_grad_norm,
            "maximize": maximize,
            "jvp": jvp,
        }
        for name, default in options.METHOD_OPTIONS[method].items():
            defaults[name] = more.get(name, default)
        defaults |= of_this_program | {"method": method, "version": loading.VERSION}
        options.check_values(defaults, defaults)
        self._stepper = Stepper(defaults, self._settings)
        super().__init__(params, defaults)

    @classmethod
    def paper(
        cls,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        m: int = 1,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = True,
        max_grad_norm: float | None = None,
        jvp: str = FINITE_DIFFERENCE,
        eta: float | None = None,
        line_search: bool = False,
        restart_every: int | None = None,
        normalize: bool = False,
        **more: Any,
    ) -> Self:
        """Return an optimizer that runs the paper's Algorithm 2, one iteration in each step.

        With the Hessian H, and the last `m` pairs (pᵢ, vᵢ) as the columns of P and V:

            r = −gradient,   p = r,   v = H p
            p ← p − Σ (v·vᵢ) pᵢ,   v ← v − Σ (v·vᵢ) vᵢ      orthogonalise
            store p / ‖v‖ and v / ‖v‖ in place of the oldest pair
            x ← x + lr · P Vᵀ r

        `step` needs a closure, and a step costs two gradients. Schedulers act on `lr` as usual.

        The method minimises the gradient's norm. It suits convex problems, but plateaus and saddles
        attract it, and as printed it can leave a network at chance. **To train a network, pass
        `normalize=True`**, as the authors did, and tune `lr` between 0.01 and 10, from 0.1.

        Args:
            params: Parameters, or dictionaries that define groups of them.
            lr: Multiplies the step. Default: 1.0, which is the algorithm as printed.
            m: The size of the window. Default: 1.
            momentum: Heavy-ball momentum on the step. Default: 0.
            weight_decay: Each step multiplies the weights by 1 − lr · 1e-3 · weight_decay.
                Default: 0.
            decoupled_weight_decay: If False, weight_decay · x is added to the gradient instead, as
                in `torch.optim.SGD` and `Adam`. Default: True.
            max_grad_norm: Shorten the step as if the gradient were clipped to this norm.
                Default: None.
            jvp: How Hp is computed: "finite-difference" works with any closure, and "forward" and
                "double-backward" are exact and need a `LossClosure`. Default: "finite-difference".
            eta: The paper's residual check. If ‖r − Vy‖ > eta ‖r‖, restart the window and step by
                lr · r instead. Default: None.
            line_search: Reverse a step that goes uphill, and halve it until the loss falls.
                Default: False.
            restart_every: Empty the window after this many steps. Default: None.
            normalize: Scale each gradient to unit norm along dimension 0. Default: False.
            **more: `maximize`, and AdamW's `foreach` and `fused`, which make no difference here.

        Examples:
            >>> from nltgcr_torch import LossClosure
            >>> model = torch.nn.Linear(3, 1)
            >>> inputs = torch.eye(3)
            >>> closure = LossClosure(model, lambda: (model(inputs) - 1).square().mean())
            >>> optimizer = NLTGCR.paper(model.parameters(), m=2, jvp="forward")
            >>> for _ in range(5):
            ...     loss = optimizer.step(closure)
            >>> loss.item() < 1e-6
            True

        References:
            He, Zhao, Tang, Ho, Saad and Xi, "An Efficient Nonlinear Acceleration method that
            Exploits Symmetry of the Hessian", 2022, arXiv:2210.12573.
        """
        more["method"] = "paper"
        return cls(
            params,
            lr,
            m=m,
            momentum=momentum,
            weight_decay=weight_decay,
            decoupled_weight_decay=decoupled_weight_decay,
            max_grad_norm=max_grad_norm,
            jvp=jvp,
            eta=eta,
            line_search=line_search,
            restart_every=restart_every,
            normalize=normalize,
            **more,
        )

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Tells `scaler.step` to hand over its overflow flag, and not to wait for the device.

        As for AdamW, that is only so on request, since Lightning then refuses to clip gradients.
        """
        return bool(self.defaults["fused"] or self.defaults["capturable"])

    @property
    def stats(self) -> Stats:
        """The run's counters and latest measurements. Reading them waits for the device."""
        started = [group for group in self.param_groups if self._entries(group)]
        if not started:
            return Stats()
        run = self._stepper.record_of(self.param_groups, self.state)
        if run.skipped:
            self._stepper.messages.warn_once(checks.SKIPPED)
        first_moving = next((group for group in started if is_moving(group)), started[0])
        counts = {name: value for name, value in vars(run).items() if hasattr(Stats, name)}
        step_size = self._step_size(first_moving, run)
        return Stats(step_size=step_size, full_batch=run.update == FULL_BATCH, **counts)

    def step_sizes(self) -> list[float]:
        """Return the step size of each parameter group, for logging. It waits for the device.

        On minibatches it is `lr` · γ for the group's first parameter, and compares with Adam's
        learning rate. On a full batch it is the RMS of the last step, and for the paper's method
        the factor on the residual. It is zero for a group that has not moved.
        """
        run = Run.read(self.param_groups)
        return [self._step_size(group, run) for group in self.param_groups]

    def _entries(self, group: Group) -> list[dict[str, Any]]:
        return [self.state[param] for param in group["params"] if self.state.get(param)]

    def _step_size(self, group: Group, run: Run) -> float:
        entries = self._entries(group)
        if not entries or not is_moving(group):
            return 0.0
        if group["method"] == "paper":
            return float(group["lr"]) * run.paper.step_size
        if run.update == FULL_BATCH:
            return run.search.step_size
        entry = entries[0]
        adapted = resting_step_size(entry, group) * math.exp(entry["log_step_scale"].item())
        return float(group["lr"]) * min(adapted, highest_step_size(entry, group, self._settings))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters. If its options are invalid, the optimizer stays as it was."""
        super().add_param_group(param_group)
        try:
            options.check_group(param_group, self.defaults)
            options.check_shared([self.param_groups[0], param_group])
        except ValueError:
            self.param_groups.pop()
            raise
        checks.warn_if_meant_as_l2(param_group, self._stepper.messages)

    @torch.no_grad()
    def eval(self) -> None:
        """Set the weights to those that are best to evaluate or save.

        They are the running average on minibatches, and the last accepted point on a full batch.
        Weights that you have loaded or resized since the last step stay as they are. A model with
        BatchNorm also needs fresh statistics, so use `averaged`, which calls this.
        """
        self._stepper.show_evaluation_weights(self.param_groups, self.state)

    @torch.no_grad()
    def train(self) -> None:
        """Undo `eval`. The next `step` would do so too, but with a gradient of other weights."""
        evaluation_weights.hide(self.param_groups, self.state)

    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Any] | None = None,
        *,
        scaler: torch.amp.GradScaler | None = None,
    ) -> Any:
        """Take a step.

        Args:
            closure: Zeroes the gradients, computes the loss, calls backward and returns the loss.
                The window update and `NLTGCR.paper` call it twice, and it must use the same batch
                both times.
            scaler: The GradScaler that the closure scales its loss with. Call `scaler.update()`
                afterwards, and neither `scaler.step` nor `scaler.unscale_`.

        Returns:
            What the closure returned at the step's starting point, or None without a closure.
        """
        return self._stepper.step(self, closure, scaler)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the optimizer's state. It opens with `torch.load(weights_only=True)`."""

        def detach(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            saved["state"] = loading.separate_copy(saved["state"])

        self._stepper.record_of(self.param_groups, self.state)
        with self.register_state_dict_post_hook(detach, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a state of this or an earlier release.

        Raises:
            ValueError: If the state does not fit this optimizer, which then stays as it was.
        """
        loaded = {}

        def read(optimizer: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            method = self.defaults["method"]
            groups, state = loading.read(saved, self.param_groups, method, self._settings)
            for group, ours in zip(groups, self.param_groups, strict=True):
                group |= {name: ours[name] for name in options.OF_THIS_PROGRAM}
                options.check_values(group, self.defaults)
            options.check_shared(groups)
            loaded.update(state)
            # torch gets no state, since it would round it to the parameters' dtype.
            return saved | {"state": {}, "param_groups": groups}

        def adopt(optimizer: Optimizer) -> None:
            self.state = defaultdict(dict, loaded)
            self._stepper.forget_state()

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._stepper.record_of(self.param_groups, self.state)
        state = defaultdict(dict, loading.separate_copy(self.state))
        return super().__getstate__() | {"state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" not in state:  # from load_state_dict, not from pickle or deepcopy
            super().__setstate__(state)
            return
        super().__setstate__(loading.upgrade_pickle(state, self._settings))
        self._stepper = Stepper(self.defaults, self._settings)
