"""What one call of `step` does, from the closure's first call to the update.

The default method goes: plan, review, update. `plan/plan.py` lays the parameters out,
`monitor/review.py` decides what the step does, and `updates/` has each update.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch import options
from nltgcr_torch.closure.evaluation import FINITE_DIFFERENCE, Evaluation
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.monitor import calls, counters, full_batch, newcomers, window
from nltgcr_torch.monitor.call import Call, Memory, StepResult
from nltgcr_torch.monitor.detection import Verdict
from nltgcr_torch.monitor.learning_rate import LearningRateWatch
from nltgcr_torch.monitor.review import Review
from nltgcr_torch.monitor.scaler import report_to_scaler, unscale_gradients
from nltgcr_torch.monitor.skipped import SKIPPED
from nltgcr_torch.monitor.stall import StallWatch
from nltgcr_torch.monitor.unused import warn_of_unused_options
from nltgcr_torch.plan import evaluation_weights, schedule
from nltgcr_torch.plan.controls import Mode
from nltgcr_torch.plan.entries import form_of, prepare
from nltgcr_torch.plan.plan import is_trained, takes_step
from nltgcr_torch.plan.state import Group, Groups, Run, State, is_full_batch
from nltgcr_torch.stats import ONE_GRADIENT, WINDOW
from nltgcr_torch.updates.flat_step import FlatStep, NotFinite
from nltgcr_torch.updates.one_gradient import one_gradient_update
from nltgcr_torch.updates.paper.step import paper_step
from nltgcr_torch.utils.precision import without_autocast

NOT_FUSED = "NLTGCR cannot compile its step for sharded parameters, so it ignores fused=True."


def default_step(call: Call) -> StepResult:
    """Choose the default method's update, and take it."""
    if full_batch.is_chosen(call):
        result = full_batch.take(call)
        if result is not None:
            return result

    review = Review(call)  # the only part of a minibatch step that may wait for the device
    if review.result is StepResult.SKIPPED:
        return review.result
    if review.verdict is Verdict.FULL_BATCH:
        review.commit()
        full_batch.enter(call)
        return default_step(call)
    if review.verdict is not Verdict.WAIT:
        try:
            _minibatch_update(call, review)
        except NotFinite:  # at the closure's second evaluation
            call.run.skipped += 1
            return StepResult.SKIPPED

    review.commit()
    call.run.steps += 1
    call.memory.external.after_step(call.plan, call.run.steps)
    return review.result


def _minibatch_update(call: Call, review: Review) -> None:
    """Take the window update if it is wanted and can run, or else the one-gradient update."""
    plan = call.plan
    mode = review.mode
    if window.try_update(call, review.check, mode, review.result is StepResult.TAKEN):
        call.run.update = WINDOW
    else:
        window.leave(call)
        inputs = plan.inputs(review.check, mode)
        one_gradient_update(plan, inputs, call.memory.compiler, mode.paused)
        call.run.update = ONE_GRADIENT
    plan.count_step()


def capturable_step(call: Call) -> None:
    """Take the one-gradient update with no review, so that every step has the same kernels."""
    run = call.run
    plan = call.plan
    if is_full_batch(call.state):  # from a checkpoint
        full_batch.leave(call, batch_steps=0)
        plan = call.plan
    window.leave(call)
    counters.to_device(run, plan.pace.device)

    inputs = plan.inputs(call.check_gradient(), Mode())
    one_gradient_update(plan, inputs, call.memory.compiler, capturable=True)
    counters.count_step(run, inputs.check.finite)
    run.update = ONE_GRADIENT
    plan.count_step()


class Stepper:
    """Takes an optimizer's steps, and keeps what is no part of its checkpoint."""

    def __init__(self, defaults: Group, settings: Settings) -> None:
        self.is_paper = defaults["method"] == "paper"
        self.memory = Memory(defaults, settings)
        self.messages = self.memory.messages
        self.lr_watch = LearningRateWatch(enabled=not self.is_paper)
        self.stall_watch = StallWatch()

    @torch.compiler.disable
    def step(self, optimizer: Any, closure: Any, scaler: Any, is_compiled: bool) -> Any:
        """Do all of `NLTGCR.step`. `is_compiled` says that `torch.compile` has wrapped that."""
        was_grad_enabled = torch.is_grad_enabled()
        try:
            with torch.no_grad():
                return self._step(optimizer, closure, scaler, is_compiled)
        except KeyboardInterrupt:  # it may have struck while `no_grad` began or ended
            torch.set_grad_enabled(was_grad_enabled)
            raise

    def _step(self, optimizer: Any, closure: Any, scaler: Any, is_compiled: bool) -> Any:
        groups = optimizer.param_groups
        state = optimizer.state
        has_state = any(state.values())
        options.check_shared(groups)
        calls.check_capture(groups[0], has_state)
        # torch.distributed.checkpoint takes a step with lr = 0, only to have the state allocated.
        allocate_only = not has_state and not any(calls.has_rate(group) for group in groups)
        calls.check_arguments(groups[0], closure, scaler, allocate_only)
        if not has_state:  # the user may have cleared it, to start afresh
            for group in groups:
                group.pop("run", None)
                group.pop("schedule", None)

        evaluation_weights.hide(groups, state)
        evaluation = None if closure is None else self.evaluate(groups, state, closure, scaler)
        # `scaler.step(optimizer)` sets these two for the length of this call.
        grad_scale = getattr(optimizer, "grad_scale", None)
        found_inf = getattr(optimizer, "found_inf", None)
        if grad_scale is not None:
            unscale_gradients(_trained_parameters(groups), grad_scale)
        closure_scaler = evaluation.scaler if evaluation else None
        if found_inf is not None or closure_scaler is not None:
            self.messages.silence(SKIPPED)  # overflows are how a scaler finds its scale

        fused = is_compiled or any(group.get("fused") for group in groups)
        result = self._update(groups, state, evaluation, found_inf, allocate_only, fused)
        if closure_scaler is not None:
            overflow = result is StepResult.SKIPPED
            report_to_scaler(closure_scaler, optimizer, _trained_parameters(groups), overflow)
        return evaluation.loss if evaluation else None

    def evaluate(
        self, groups: Groups, state: State, closure: Callable[[], Any], scaler: Any = None
    ) -> Evaluation:
        """Make the closure's first call, unless `NLTGCRTrainer` has made it already."""
        if isinstance(closure, Evaluation):
            return closure
        shared = groups[0]
        for_window = False
        may_call_again = True
        if not self.is_paper and (shared["full_batch"] or is_full_batch(state)):
            may_call_again = shared["jvp"] != FINITE_DIFFERENCE and shared["probes"]
        elif not self.is_paper:
            for_window = window.is_wanted(groups, closure, self.messages)
            may_call_again = for_window and self.memory.closure.distrust is None
        return Evaluation(
            closure,
            _trained_parameters(groups),
            shared,
            self.memory.closure,
            self.messages,
            scaler=scaler if scaler is not None and scaler.is_enabled() else None,
            may_call_again=may_call_again,
            for_window=for_window,
        )

    def show_evaluation_weights(self, groups: Groups, state: State) -> None:
        """Do all of `NLTGCR.eval`."""
        external = self.memory.external
        plan = self.memory.planner.plan
        # A full batch's last point replaces the weights, so it must not undo any change at all.
        if not is_full_batch(state) or not external.any_changed(plan):
            evaluation_weights.show(groups, state, external.was_written)

    def _update(
        self,
        groups: Groups,
        state: State,
        evaluation: Evaluation | None,
        found_inf: Tensor | None,
        allocate_only: bool,
        fused: bool,
    ) -> StepResult:
        """Update the weights from the gradients that they now have."""
        first = next((p for group in groups for p in group["params"] if takes_step(p)), None)
        if first is None:
            return StepResult.UNKNOWN
        run = Run.read(groups)
        try:
            with without_autocast(first.device):
                if self.is_paper:
                    result = self._paper(groups, state, run, evaluation, allocate_only)
                else:
                    state = self.memory.planner.whole_state(groups, state)
                    fused = fused and not self.memory.compiler.has_failed
                    call = Call(groups, state, run, self.memory, evaluation, found_inf, fused)
                    result = self._default(call, allocate_only)
        except KeyboardInterrupt:
            self._complete_entries(groups, state, run)
            raise
        finally:
            run.write(groups)
        torch.clear_autocast_cache()  # an autocast around the loop holds casts of the old weights
        if not counters.are_on_device(run) and run.skipped:
            self.messages.warn_once(SKIPPED)
        return result

    @torch.no_grad()
    def _complete_entries(self, groups: Groups, state: State, run: Run) -> None:
        """Fill in what an interrupted step left missing, so that the state saves and loads."""
        if self.is_paper:
            self._paper(groups, state, run, None, allocate_only=True)
            return
        for group in groups:
            for param in group["params"]:
                if state.get(param):
                    entry = state[param]
                    form = form_of(param, entry, group["preconditioner"], self.memory.settings)
                    prepare(entry, param, form)

    def _default(self, call: Call, allocate_only: bool) -> StepResult:
        run = call.run
        capturable = call.options.get("capturable", False)
        if counters.are_on_device(run) and not capturable:
            run.to_host()
            counters.update_host_steps(call.state)
        if not allocate_only and not capturable:
            self.lr_watch.watch(call.groups, resumed=run.steps > 0)
        for index, group in enumerate(call.groups):
            if allocate_only or schedule.is_moving(group):
                call.rates[index] = schedule.follow(group, self.memory.settings)

        try:
            if not call.make_plan() or allocate_only:
                return StepResult.UNKNOWN
            newcomers.initialise(call)
            for bucket in call.plan.buckets:
                bucket.follow_rise(call.rates)
            if call.fused and not call.plan.is_fused:
                self.messages.warn_once(NOT_FUSED, UserWarning)
            result = self._count(call, capturable)
        finally:
            call.end()
        warn_of_unused_options(call)
        return result

    def _count(self, call: Call, capturable: bool) -> StepResult:
        """Take the step, and count its gradients even if it fails."""
        if capturable:
            capturable_step(call)
            return StepResult.UNKNOWN
        try:
            return default_step(call)
        finally:
            call.run.gradients += call.closure.calls if call.closure else 1

    def _paper(
        self,
        groups: Groups,
        state: State,
        run: Run,
        evaluation: Evaluation | None,
        allocate_only: bool,
    ) -> StepResult:
        layout = self.memory.closure.layout_of(_trained_parameters(groups))
        flat = FlatStep(layout, groups, None if allocate_only else evaluation)
        if not allocate_only and not any(flat.moving):
            return StepResult.UNKNOWN
        for group in groups:
            schedule.count_decay(group, float(group["lr"]))
        try:
            loss = paper_step(flat, [state[param] for param in layout.params], run)
        except NotFinite:
            return StepResult.SKIPPED
        if loss is not None:
            self.stall_watch.watch(loss, groups[0]["normalize"], self.messages)
        return StepResult.TAKEN


def _trained_parameters(groups: Groups) -> list[Tensor]:
    return [
        param
        for group in groups
        for param in group["params"]
        if not torch.nn.parameter.is_lazy(param) and is_trained(param)
    ]
