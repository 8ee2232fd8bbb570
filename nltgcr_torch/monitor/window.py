"""Whether a step may evaluate its closure twice, and whether the second answer can be trusted.

Programs that were written for one evaluation must keep training. So wherever the second cannot be
made or trusted, the step takes the one-gradient update, and one warning gives the reason.
"""

from dataclasses import replace
from typing import Any

import torch

from nltgcr_torch.closure.evaluation import CAUSES
from nltgcr_torch.closure.exact import LossClosure, NoExactProduct
from nltgcr_torch.core.minibatch import GradientCheck
from nltgcr_torch.monitor.call import Call
from nltgcr_torch.monitor.skipped import PATIENCE
from nltgcr_torch.plan.controls import Mode
from nltgcr_torch.plan.state import Groups, WindowRecord
from nltgcr_torch.stats import WINDOW
from nltgcr_torch.updates.flat_step import FlatStep, NotFinite
from nltgcr_torch.updates.window.step import WindowUpdate
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.messages import Messages

NO_WINDOW = "no window"  # the topic of all these warnings, since one reason is enough
FALLBACK = (
    "NLTGCR is taking its one-gradient update in place of the window update, which evaluates the "
    "closure twice, because {reason}. Pass window=False to choose that and silence this."
)
CLIPPING = "clipping"  # the topic of the warnings that advise max_grad_norm
CLIPPED = (
    "NLTGCR's closure seems to clip the gradient, which hides the curvature. So the one-gradient "
    "update takes the place of the window update. Pass max_grad_norm to NLTGCR instead."
)
NO_CLOSURE = "step got no closure"
SHARDED_UNEQUALLY = "only some parameters are sharded; apply fully_shard to the root module too"
NOT_FINITE = "the loss or its gradient keeps being NaN or infinite at the second evaluation"


def is_wanted(groups: Groups, closure: Any, messages: Messages) -> bool:
    """Return whether the options and the kind of closure ask for the window update."""
    options = groups[0]
    wanted = options["window"]
    if wanted is None:
        all_adapt = all(group["adapt"] for group in groups)
        wanted = isinstance(closure, LossClosure) and options["probes"] and all_adapt
    if wanted and options.get("capturable"):
        return _fall_back(messages, "you passed capturable=True")
    return wanted


def needs_review(call: Call) -> bool:
    """Return whether the host must see how this step's second evaluation ends."""
    return _must_test_closure(call) or 0 < call.run.window.failed_products <= PATIENCE


def try_update(call: Call, check: GradientCheck, mode: Mode, is_reviewed: bool) -> bool:
    """Take the window update. Return False if the one-gradient update must take its place.

    Raises:
        NotFinite: If this is a review, and the step is skipped for its second evaluation.
    """
    memory = call.memory
    closure = call.closure
    record = call.run.window
    if closure is None or not closure.for_window:
        record.clipped_reviews = 0  # they were of a closure that the loop no longer passes
        if closure is None and call.options["window"]:
            return _fall_back(memory.messages, NO_CLOSURE)
        return False
    params = [member.param for member in call.plan.members]
    obstacle = memory.closure.distrust or closure.obstacle
    if not obstacle and not call.plan.is_plain and not distributed.are_sharded_alike(params):
        obstacle = SHARDED_UNEQUALLY
    if obstacle:
        return _fall_back(memory.messages, obstacle)
    if not call.all_adapt:
        return False  # other code changes the weights, as the review has warned
    if record.failed_products > PATIENCE and not is_reviewed:
        return False  # it tries again only when the host would see the result
    if is_clipping(record) and not _must_test_closure(call):
        return False  # the clipping may have ceased by the next test

    flat = FlatStep(memory.closure.layout_of(params), call.groups, closure)
    if _must_test_closure(call):
        memory.closure.distrust = _why_not_repeatable(flat)
        if memory.closure.distrust:
            return _fall_back(memory.messages, memory.closure.distrust)
        record.next_test = _next_test(call.run.steps)

    inputs = call.plan.inputs(check, replace(mode, has_hypergradient=False))
    update = WindowUpdate(flat, call.plan, inputs, memory.compiler)
    try:
        update.take(memory.pairs, call.run, mode.paused)
    except NoExactProduct as error:
        memory.closure.distrust = str(error)
        return _fall_back(memory.messages, str(error))
    return _review(call, bool(update.finite)) if is_reviewed else True


def _review(call: Call, was_finite: bool) -> bool:
    """Judge the second evaluation. Return False if the one-gradient update must take the step."""
    assert call.closure is not None
    record = call.run.window
    seems_clipped = call.closure.clipped is not None and bool(call.closure.clipped)
    record.clipped_reviews = record.clipped_reviews + 1 if seems_clipped else 0
    if is_clipping(record):
        call.memory.messages.warn_once(CLIPPED, UserWarning, topic=CLIPPING)

    record.failed_products = 0 if was_finite else record.failed_products + 1
    if record.failed_products > PATIENCE:
        return _fall_back(call.memory.messages, NOT_FINITE)
    if not was_finite:
        raise NotFinite
    return True


def is_clipping(record: WindowRecord) -> bool:
    """Return whether the closure has seemed to clip its gradient too often for chance."""
    return record.clipped_reviews > PATIENCE


def leave(call: Call) -> None:
    """Drop the window update's pairs, if it has any, for another update to take over."""
    record = call.run.window
    if call.run.update != WINDOW and isinstance(record.steps, int) and record.steps == 0:
        return
    record.steps = 0
    entries = [entry for _, entry in call.entries() if entry["window"]]
    for entry in entries:
        entry["window"] = 0
    if entries:  # its steps may have been long, but each was checked against its batch's curvature
        torch._foreach_clamp_max_([entry["log_step_scale"] for entry in entries], 0)


def _fall_back(messages: Messages, reason: str) -> bool:
    messages.warn_once(FALLBACK.format(reason=reason), UserWarning, topic=NO_WINDOW)
    return False


def _must_test_closure(call: Call) -> bool:
    closure = call.closure
    can_test = closure is not None and closure.for_window and closure.can_replay
    return can_test and call.plan.is_readable and call.run.steps >= call.run.window.next_test


def _next_test(steps: int) -> int:
    """Return the step at which to test again a closure that has just passed: 100, 1,000 and so on.

    Its noise may be lost in the large gradients at the start, and matter only later.
    """
    return max(100, 10 * steps)


def _why_not_repeatable(step: FlatStep) -> str | None:
    """Call the closure again at the same weights. Return what is wrong with it, or None.

    Raises:
        NotFinite: If that call overflowed, which says nothing about the closure.
    """
    assert step.closure is not None
    try:
        differs = step.closure.what_differs(step.layout, step.read)
    except NotFinite:
        raise
    except Exception as error:  # such as a second backward through a graph that has been freed
        return f"a second call of the closure failed ({type(error).__name__}: {error})"
    if differs == "gradient":
        cause = CAUSES["gradient"]
        return f"the closure gave two different gradients at the same weights; likely it {cause}"
    return None
