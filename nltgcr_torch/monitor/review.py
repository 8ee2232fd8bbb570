"""The host's look at a minibatch step, which decides what the step does.

An ordinary step does not wait for the device. A *review* does, and counts the steps that the
device has skipped on its own. Reviews come at every 20th step, and at a few others that `_is_due`
lists.
"""

from dataclasses import replace

from nltgcr_torch.core.minibatch import GradientCheck
from nltgcr_torch.monitor import detection, full_batch, saturation, skipped, timetable, window
from nltgcr_torch.monitor.call import Call, StepResult
from nltgcr_torch.monitor.detection import Verdict
from nltgcr_torch.plan import initial
from nltgcr_torch.plan.controls import Mode
from nltgcr_torch.stats import WINDOW

MODIFIED = (
    "NLTGCR has found that other code changes the weights between steps, as a clamp does. While "
    "that lasts it takes the one-gradient update, and gives those weights no averaging, a diagonal "
    "preconditioner and a fixed step size, so they may learn more slowly. adam_lr sets that step "
    "size. A parametrization would avoid the change."
)
SATURATED = (
    "NLTGCR has found that many entries of a weight's gradient have the same magnitude, as after "
    "clip_grad_value_. While that lasts the weight gets a diagonal preconditioner, so it may learn "
    "more slowly. Clip with max_grad_norm instead, or pass preconditioner='diagonal'."
)


class Review:
    """Observes one step. Nothing of the search for a full batch is recorded before `commit`.

    Attributes:
        result: `UNKNOWN` unless the host has waited for this step's gradient.
        verdict: What the step is to do, unless it is skipped.
    """

    def __init__(self, call: Call) -> None:
        self.call = call
        self.check: GradientCheck = call.check_gradient()
        self.result = StepResult.UNKNOWN
        self.verdict = Verdict.MOVE
        self._probed = call.run  # a probe works on a copy
        if call.plan.is_readable:
            self._observe()

    @property
    def mode(self) -> Mode:
        return Mode(
            paused=self.verdict is Verdict.PAUSE,
            batches_repeat=detection.batches_repeat(self._probed.detection),
        )

    def _observe(self) -> None:
        call = self.call
        run = call.run
        if self._is_due():
            skipped.count_skips([entry for _, entry in call.entries()], run)
            if not self.check.finite:
                self.result = skipped.skip(call)
                return
            run.skipped_in_a_row = 0
            self.result = StepResult.TAKEN

        restarted = [self._notice_external_changes(), self._notice_saturation()]
        if any(restarted):  # the plan is a new one
            self.check = call.check_gradient()
        if self.result is StepResult.TAKEN and self._should_probe():
            self._probed = replace(run, detection=replace(run.detection))
            may_be_full = call.options["full_batch"] is not False
            self.verdict = detection.probe(self._probed, call.plan, self.check, may_be_full)

    def commit(self) -> None:
        """Record the outcome of a probe, once the step can no longer fail."""
        self.call.run.detection = self._probed.detection
        self.call.run.residual_check = self._probed.residual_check

    def _is_due(self) -> bool:
        """Return whether the host must know now if this step is finite, and so waits for it."""
        call = self.call
        scaler_must_be_told = call.closure is not None and call.closure.scaler is not None
        return (
            timetable.is_review_due(call.run.steps + 1)
            or call.run.skipped_in_a_row > 0
            or self._should_probe()
            or scaler_must_be_told
            or window.needs_review(call)
        )

    def _should_probe(self) -> bool:
        call = self.call
        if not detection.is_probing(call.run):
            return False
        if call.options["full_batch"] is False:
            # A repeated batch would still mislead the hypergradient, if there is one.
            return call.run.update != WINDOW and any(each.adapts for each in call.plan.active)
        return full_batch.can_run(call)

    def _notice_saturation(self) -> bool:
        """Restart matrices that have begun or ceased to be saturated. Return whether any have."""
        call = self.call
        if not timetable.judges_weights(call.run.steps + 1):
            return False
        verdicts = saturation.verdicts(call.plan)
        changed = [each for each, holds in verdicts.items() if holds != each.entry["saturated"]]
        for member in changed:
            member.entry["saturated"] = verdicts[member]
        if any(verdicts.values()):
            call.memory.messages.warn_once(SATURATED, UserWarning, topic=window.CLIPPING)
        return bool(changed) and call.make_plan()

    def _notice_external_changes(self) -> bool:
        """Restart parameters that have begun or ceased to be modified. Return whether any have."""
        call = self.call
        verdicts = call.memory.external.before_step(call.plan, call.run.steps + 1)
        if not verdicts:
            return False
        changed = [
            member
            for member in call.plan.active
            if member.param in verdicts
            and verdicts[member.param] != member.entry["modified_externally"]
        ]
        for member in changed:
            member.entry["modified_externally"] = verdicts[member.param]
            call.restart(member.param, member.entry)
        clamped = [member for member in changed if verdicts[member.param]]
        if clamped:
            initial.lower_for_clamped(clamped)
            call.memory.messages.warn_once(MODIFIED, UserWarning)
        return bool(changed) and call.make_plan()
