"""Refusing a call of `step` that cannot work, and warning of options that mislead."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.bucket import Member
from nltgcr_torch.buckets.buckets import Buckets, Gradient
from nltgcr_torch.buckets.controls import decoupled_decay
from nltgcr_torch.buckets.state import Group, Groups, Run
from nltgcr_torch.closure import exact
from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.closure.exact import FINITE_DIFFERENCE
from nltgcr_torch.closure.loss_closure import LossClosure
from nltgcr_torch.stats import FULL_BATCH, ONE_GRADIENT
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.tensors import has_values, is_capturing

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

NO_WINDOW = (
    "NLTGCR's window update calls the closure twice in a step, but {problem}. {remedy}, or pass "
    "window=False for the one-gradient update."
)
UNUSED_WINDOW = """NLTGCR is not using {unused}. It is taking its one-gradient update, which has \
no window and no Hessian-vector products. This loop takes the window update:

    optimizer = NLTGCR(model.parameters(), m=1)
    for x, y in loader:
        optimizer.step(LossClosure(model, lambda: criterion(model(x), y)))

For any other closure, pass window=True. If every step sees the same data, pass full_batch=True."""
UNUSED_ON_FULL_BATCH = (
    "NLTGCR is not applying {unused} to its steps. It is taking its full-batch update, in which "
    "the window and a trust region set each step. Pass full_batch=False for a minibatch update."
)
SKIPPED = "NLTGCR skipped a step that held a NaN or an infinity. stats.skipped counts them."
GAVE_UP = (
    "NLTGCR's full-batch update found that the gradients do not fit a quadratic model of the loss, "
    "as when they are clipped, or the loss is an absolute error. A minibatch update takes over. To "
    "keep the faster one, clip with max_grad_norm. Pass full_batch=False to silence this."
)

# The options that only some of the default method's updates use, with their default values.
WINDOW_OPTIONS = {"m": 1, "jvp": FINITE_DIFFERENCE}
MINIBATCH_OPTIONS = {"momentum": 0.8, "max_grad_norm": None}
SETTLED_STEPS = 8  # of a full batch, after which it is unlikely to be one of many

MAX_REPEAT_ERROR = 0.05  # of the gradient; kernels that add in no fixed order stay far below this
MAX_FOREIGN_LR = 0.3  # a run whose `lr` never gets above this was meant for another optimizer
FLAT_STEPS = 20  # for which `lr` must not have risen, beyond as many as it rose for
LONGEST_EPOCH = 2000  # steps for which a scheduler may hold the first rate of its warm-up
MAX_USUAL_L2 = 1e-3  # as a decoupled decay, this takes 100,000 steps to shrink a weight by much


def check_arguments(options: Group, closure: Any, scaler: Any, allocates: bool) -> None:
    """Raise an error unless `step` got the closure that these options need."""
    if closure is None:
        if scaler is not None:
            raise TypeError(
                "scaler= goes with a closure. Without one, call scaler.step(optimizer)."
            )
        needs_closure = {
            "NLTGCR.paper": options["method"] == "paper",
            "window=True": options.get("window"),
            f"jvp={options['jvp']!r}": options["jvp"] != FINITE_DIFFERENCE,
        }
        for what, holds in needs_closure.items():
            if holds and not allocates:
                raise TypeError(NO_CLOSURE.format(what=what))
        return

    if not callable(closure):
        raise TypeError(f"closure={closure!r} is no function. Pass one, or call step().")
    if options["jvp"] != FINITE_DIFFERENCE:
        exact.check_closure(options["jvp"], closure)
    if options["capturable"] and scaler is not None:
        raise TypeError("scaler= needs the host. With capturable=True, call scaler.step.")
    if options["capturable"] and options["window"] is None and isinstance(closure, LossClosure):
        problem = "capturable=True allows only one call"
        raise ValueError(NO_WINDOW.format(problem=problem, remedy="Leave that out"))


def check_capture(options: Group, is_first: bool) -> None:
    """Raise a RuntimeError inside the capture of a CUDA graph whose replays would be wrong."""
    if not is_capturing():
        return
    if not options["capturable"]:
        raise RuntimeError(
            "This step cannot be captured in a CUDA graph: the host counts the steps and decides "
            "what each does, so replays would be wrong. Pass capturable=True to NLTGCR, or call "
            "optimizer.step() outside the graph."
        )
    if is_first:
        raise RuntimeError(
            "NLTGCR's first step measures the weights and allocates the state, so it cannot be "
            "captured in a CUDA graph. Take three warm-up steps first."
        )


def check_one_flat_tensor(buckets: Buckets, what: str, instead: str) -> None:
    """Raise a ValueError unless one all-reduce can complete a sum over all parameters."""
    if not buckets.layout.is_plain and not distributed.are_sharded_alike(buckets.layout.params):
        raise ValueError(
            f"{what} needs all params to be sharded in the same way, and none by FSDP1. Apply "
            f"fully_shard to the root module too, or use {instead}."
        )


def test_closure(closure: Evaluation, buckets: Buckets, gradient: Gradient) -> bool:
    """Call the closure again at the same weights. Return False if this step can show nothing.

    Raises:
        RuntimeError: If it fails, or gives another gradient.
    """
    squared_norm = gradient.squared_norms.sum().item()
    if squared_norm == 0:  # as it also is in a step that is not finite
        return False
    if closure.computes_no_gradient(buckets):
        remedy = "Compute the loss and call backward inside it"
        raise RuntimeError(NO_WINDOW.format(problem="it computed no gradient", remedy=remedy))
    try:
        change = closure.repeat_error(buckets)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        problem = f"the second call failed ({type(error).__name__}: {error})"
        remedy = "Fetch the batch before the step, and compute the loss inside the closure"
        raise RuntimeError(NO_WINDOW.format(problem=problem, remedy=remedy)) from error

    if gradient.scale is not None:
        change.mul_(gradient.scale)
    error_squared = closure.ranks.mean(change.squared_norms().sum()).item()
    if MAX_REPEAT_ERROR**2 * squared_norm < error_squared < float("inf"):
        problem = (
            "it gave two different gradients at the same weights. Likely it draws its own batch, "
            "uses a generator of its own, or carries a hidden state outside its modules"
        )
        raise RuntimeError(NO_WINDOW.format(problem=problem, remedy="Do that before the step"))
    return error_squared < float("inf")


def has_rate(group: Group) -> bool:
    """Return whether the group's `lr` is not zero. A tensor is read from its device."""
    lr = group["lr"]
    return (isinstance(lr, Tensor) and not has_values(lr)) or bool(lr)


def watch_lr(groups: Groups, run: Run, messages: Messages) -> None:
    """Warn once `lr` has stopped rising, if it was surely meant for another optimizer."""
    rates = [group["lr"] for group in groups]
    is_on_device = any(isinstance(lr, Tensor) and not lr.is_cpu for lr in rates)
    if run.highest_lr > MAX_FOREIGN_LR or is_on_device or groups[0]["capturable"]:
        return
    lr = max(map(float, rates))
    if lr > run.highest_lr:
        run.highest_lr, run.highest_lr_step = lr, run.steps
    # A scheduler that warms up once in an epoch holds its first rate for long.
    planned = max(float(group.get("max_lr") or group.get("initial_lr", 0)) for group in groups)
    may_rise = planned > MAX_FOREIGN_LR and lr == run.highest_lr
    has_peaked = run.steps >= 2 * run.highest_lr_step + (LONGEST_EPOCH if may_rise else FLAT_STEPS)
    if has_peaked and run.highest_lr <= MAX_FOREIGN_LR:
        message = (
            f"NLTGCR got lr={run.highest_lr:g}, but its lr is a multiplier on a step size that it "
            "finds itself, so that will train slowly. Pass lr=1.0, also as a trainer's "
            "learning_rate or a schedule's peak. To start from a rate that suits Adam, pass it as "
            "adam_lr."
        )
        messages.warn_once(message, UserWarning, topic="lr")


def warn_if_meant_as_l2(group: Group, messages: Messages) -> None:
    """Say that a decoupled weight decay is too small to do anything."""
    value = decoupled_decay(group)
    if 0 < value <= MAX_USUAL_L2:
        message = (
            f"NLTGCR got weight_decay={value:g}, which is decoupled, as in AdamW, and too small to "
            "have an effect. If it is the L2 coefficient of Adam or SGD, replace it by 0.3, or "
            "pass decoupled_weight_decay=False."
        )
        messages.warn_once(message, UserWarning, topic="meant as L2")


def warn_of_unused_options(groups: Groups, given: Group, run: Run, messages: Messages) -> None:
    """Name the options that the last step's update ignores, once it is clear that it stays.

    Args:
        given: The options as the constructor got them, before any scheduler or trainer.
    """
    if run.update == FULL_BATCH and run.steps - run.search.batch_started >= SETTLED_STEPS:
        message, unused = UNUSED_ON_FULL_BATCH, _changed(given, MINIBATCH_OPTIONS)
    elif run.update == ONE_GRADIENT and run.detection.has_ended:
        message, unused = UNUSED_WINDOW, _changed(groups[0], WINDOW_OPTIONS)
    else:
        return
    if unused:
        messages.warn_once(message.format(unused=unused), UserWarning)


def _changed(options: Group, defaults: Group) -> str:
    """Return those options that differ from their defaults, as the user wrote them."""
    changed = [name for name, default in defaults.items() if options[name] != default]
    return ", ".join(f"{name}={options[name]!r}" for name in changed)


def warn_of_no_backward(closure: Evaluation, params: Sequence[Tensor], messages: Messages) -> None:
    """Warn if a closure has returned a loss, but no parameter has a gradient."""
    has_graph = isinstance(closure.loss, Tensor) and closure.loss.requires_grad
    if has_graph and all(param.grad is None for param in params):
        message = (
            "NLTGCR took no step: its closure returned a loss, but no parameter has a gradient. "
            "Call backward inside the closure, or pass LossClosure(model, function)."
        )
        messages.warn_once(message, UserWarning)


def warn_of_flat_shards(members: Sequence[Member], options: Group, messages: Messages) -> None:
    """Warn that FSDP1 hides the shapes of the weights, unless the user has allowed for that."""
    is_allowed_for = options["preconditioner"] == "diagonal" and options["adam_lr"]
    if not is_allowed_for and any(distributed.is_flat_shard(each.param) for each in members):
        message = (
            f"Under {distributed.FSDP1}, NLTGCR sees the weights only as flat vectors. It can "
            "neither precondition them as matrices nor tell that they are pretrained, so it learns "
            "more slowly, and its step size may be far too high for fine-tuning. Use DDP or "
            "fully_shard (FSDP2). To silence this, pass preconditioner='diagonal' and "
            "adam_lr=<Adam's rate>."
        )
        messages.warn_once(message, UserWarning)
