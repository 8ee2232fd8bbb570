"""Entering the full-batch update, taking it, and leaving it. It waits for the device each step."""

from torch import Tensor

from nltgcr_torch.monitor import detection, skipped, window
from nltgcr_torch.monitor.call import Call, StepResult
from nltgcr_torch.plan.controls import resting_step_size
from nltgcr_torch.plan.plan import is_trained
from nltgcr_torch.plan.state import Run, Search, is_full_batch, set_tensors
from nltgcr_torch.stats import FULL_BATCH
from nltgcr_torch.updates.flat_step import FlatStep, NotFinite
from nltgcr_torch.updates.full_batch.step import (
    LASTING_BATCH,
    PATIENCE,
    FullBatchUpdate,
    Outcome,
    window_fits,
)
from nltgcr_torch.utils import distributed

CANNOT_RUN = (
    "NLTGCR got full_batch=True, but that update needs all parameters to be sharded in the same "
    "way, and none by FSDP1. It takes the one-gradient update instead. Apply fully_shard to the "
    "root module too, or leave full_batch out."
)
GAVE_UP = (
    "NLTGCR's full-batch update found that the gradients do not fit a smooth loss, as when they "
    "are clipped, or the loss is an absolute error. A minibatch update takes over for a while. To "
    "keep the faster one, clip with max_grad_norm. Pass full_batch=False to silence this."
)
RETRY_SPACING = 5  # clipping may have ceased by then, and so few tries cost little


def has_given_up(run: Run) -> bool:
    """Return whether the full-batch update has failed on this loss, and is not yet due again."""
    return run.steps < run.next_full_batch


def can_run(call: Call) -> bool:
    """Return whether the full-batch update could take these parameters."""
    if has_given_up(call.run):
        return False
    params = [member.param for member in call.plan.active]
    return call.plan.is_readable and call.all_adapt and distributed.are_sharded_alike(params)


def is_chosen(call: Call) -> bool:
    """Return whether the full-batch update is running. Enter it if the user has asked for it."""
    if is_full_batch(call.state):
        return True
    if not call.options["full_batch"]:
        return False
    if can_run(call):
        enter(call)
        return True
    if call.plan.is_readable and not has_given_up(call.run):
        call.memory.messages.warn_once(CANNOT_RUN, UserWarning)
    return False


def enter(call: Call) -> None:
    window.leave(call)
    call.memory.external.clear()
    call.run.search = Search(batch_started=call.run.steps)
    for member in call.plan.active:
        set_tensors(member.entry, "full_batch", {})


def take(call: Call) -> StepResult | None:
    """Take the full-batch update. If it has to be left instead, do that and return None."""
    run = call.run
    search = run.search
    external = call.memory.external
    params = [param for param, entry in call.entries() if entry["full_batch"]]
    if not _window_still_fits(call, params):
        leave(call, batch_steps=0)
        return None

    layout = call.memory.closure.layout_of(params)
    modified = external.any_changed(call.plan)
    search.external_updates = (
        search.external_updates + 1 if modified else search.external_updates / 2
    )
    if search.external_updates >= PATIENCE and call.options["full_batch"] is None:
        leave(call, batch_steps=0)
        return None

    step = FlatStep(layout, call.groups, call.closure)
    update = FullBatchUpdate(step, [call.state[param] for param in params], call.plan, run)
    first_step_size = min(resting_step_size(each.entry, each.group) for each in call.plan.active)
    try:
        if call.found_inf is not None and call.found_inf.item():
            return skipped.skip(call)
        outcome = update.take(first_step_size, modified)
    except NotFinite:
        run.skipped += 1
        run.skipped_in_a_row += 1
        if run.skipped_in_a_row <= PATIENCE:
            return StepResult.SKIPPED
        update.retreat()
        result = StepResult.SKIPPED
    else:
        if outcome is Outcome.BATCH_CHANGED:
            batch_steps = run.steps - search.batch_started
            repeated = batch_steps > 1 or run.steps < LASTING_BATCH
            leave(call, batch_steps + 2 if repeated else 0)
            return None
        if outcome is Outcome.MODEL_FAILED:
            _give_up(call)
            return None
        run.steps += 1
        run.skipped_in_a_row = 0
        run.update = FULL_BATCH
        result = StepResult.TAKEN

    external.after_step(call.plan, run.steps, always=True)
    return result


def _give_up(call: Call) -> None:
    """Hand over to a minibatch update, for several times as long as the run has lasted."""
    leave(call, batch_steps=0)
    call.run.next_full_batch = RETRY_SPACING * call.run.steps
    call.memory.messages.warn_once(GAVE_UP, UserWarning)


def _window_still_fits(call: Call, params: list[Tensor]) -> bool:
    """Return False if parameters have joined, frozen or been resized, or options changed."""
    return (
        call.options["full_batch"] is not False
        and call.all_adapt
        and all(member.entry["full_batch"] for member in call.plan.active)
        and all(is_trained(param) for param in params)
        and all(window_fits(call.state[param], call.options["m"]) for param in params)
    )


def leave(call: Call, batch_steps: int) -> None:
    """Drop the window, so that a minibatch update can take this step from a fresh start."""
    run = call.run
    if run.search.pairs:
        run.restarts += 1
    run.search = Search()
    detection.after_full_batch(run, batch_steps)
    for param, entry in call.entries():
        if entry["full_batch"]:
            entry["full_batch"] = 0
            entry["missed_last_step"] = False
            call.restart(param, entry)
    call.memory.external.clear()
    call.make_plan()
