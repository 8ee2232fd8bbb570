"""What one call of `step` does, from the closure's first call to the weights.

The caller chooses the update. The one exception is a full batch, noticed in the first steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch import checks, options
from nltgcr_torch.buckets import entries, evaluation_weights, initial
from nltgcr_torch.buckets.buckets import Buckets
from nltgcr_torch.buckets.cache import BucketCache
from nltgcr_torch.buckets.state import Detection, Groups, Run, Search, State
from nltgcr_torch.buckets.workspace import Workspace
from nltgcr_torch.closure import ranks
from nltgcr_torch.closure.evaluation import ClosureCache, Evaluation
from nltgcr_torch.closure.exact import FINITE_DIFFERENCE
from nltgcr_torch.closure.loss_closure import LossClosure
from nltgcr_torch.closure.scaler import report_to_scaler, unscale_gradients
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.stats import FULL_BATCH, ONE_GRADIENT, PAPER, WINDOW
from nltgcr_torch.updates import constraints, minibatch
from nltgcr_torch.updates.flat_step import FlatStep
from nltgcr_torch.updates.full_batch import detection
from nltgcr_torch.updates.full_batch import step as full_batch
from nltgcr_torch.updates.full_batch.detection import Finding
from nltgcr_torch.updates.full_batch.step import Outcome
from nltgcr_torch.updates.minibatch import minibatch_step
from nltgcr_torch.updates.paper import step as paper
from nltgcr_torch.updates.tally import Tally
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.precision import without_autocast, without_tf32

SKIP_CHECK_INTERVAL = 20  # steps between looks at the count of skipped steps, for the warning


class Stepper:
    """Takes an optimizer's steps, and keeps what is no part of its checkpoint."""

    def __init__(self, defaults: dict[str, Any], settings: Settings) -> None:
        self.defaults = defaults
        self.settings = settings
        self.messages = Messages()
        self.cache = BucketCache(settings)
        self.closure_cache = ClosureCache()
        self.tally: Tally | None = None
        self.versions: dict[int, int] = {}  # autograd's counts of writes, after the last step

    def forget_state(self) -> None:
        """Drop what follows from a state that has been replaced."""
        self.cache.forget()
        self.tally = None
        self.versions = {}

    def record_of(self, groups: Groups, state: State) -> Run:
        """Return the run's record, with the device's counts. It waits for the device."""
        run = Run.read(groups)
        if self.tally is not None:
            self.tally.add_to(run)
            run.write(groups)
        if groups[0]["capturable"]:  # the host has not seen the replays
            for entry in state.values():
                if isinstance(entry, dict) and "ema_step" in entry:
                    entry["host_step"] = int(entry["ema_step"])
        return run

    @torch.compiler.disable
    def step(self, optimizer: Any, closure: Any, scaler: Any) -> Any:
        """Do all of `NLTGCR.step`."""
        groups, state = optimizer.param_groups, optimizer.state
        was_grad_enabled = torch.is_grad_enabled()
        is_first = not any(state.values())
        if is_first:  # the user may have cleared the state, to start afresh
            self._clear(groups, state)
        try:
            with torch.no_grad():
                return self._step(optimizer, closure, scaler, is_first)
        except BaseException:
            torch.set_grad_enabled(was_grad_enabled)  # Ctrl-C may strike while `no_grad` ends
            if is_first:
                self._clear(groups, state)
            raise

    def _clear(self, groups: Groups, state: State) -> None:
        self.forget_state()
        for group in groups:
            group.pop("run", None)
            for param in group["params"]:
                state.pop(param, None)

    def _step(self, optimizer: Any, closure: Any, scaler: Any, is_first: bool) -> Any:
        groups, state = optimizer.param_groups, optimizer.state
        params = [param for group in groups for param in group["params"]]
        options.check_shared(groups)
        checks.check_capture(groups[0], is_first)
        # torch.distributed.checkpoint takes a step with lr = 0, only to have the state allocated.
        allocates = is_first and not any(checks.has_rate(group) for group in groups)
        checks.check_arguments(groups[0], closure, scaler, allocates)

        evaluation_weights.hide(groups, state)
        evaluation = closure
        if closure is not None and not isinstance(closure, Evaluation):
            if is_first and scaler is None:
                ranks.check_accelerate()
            evaluation = self.evaluate(groups, closure, scaler)
        # `scaler.step(optimizer)` sets these two for the length of this call.
        if getattr(optimizer, "grad_scale", None) is not None:
            unscale_gradients(params, optimizer.grad_scale)
        found_inf = getattr(optimizer, "found_inf", None)
        if found_inf is not None or (evaluation and evaluation.scaler):
            self.messages.silence(checks.SKIPPED)  # overflows are how a scaler finds its scale

        finite: Any = True
        buckets = self.cache.buckets_for(groups, state, for_all=allocates)
        if buckets is not None and (buckets.begin(groups) or allocates):
            run = Run.read(groups)
            try:
                with without_autocast(buckets.layout.like.device):
                    step = Step(self, buckets, run, evaluation, found_inf)
                    finite = step.allocate() if allocates else step.take()
            except Exception:
                if is_first and evaluation is not None:
                    evaluation.undo()
                raise
            finally:
                if not groups[0]["capturable"] and not allocates:
                    run.gradients += evaluation.calls if evaluation else 1
                run.write(groups)
            self.versions = {id(param): param._version for param in buckets.layout.params}
            torch.clear_autocast_cache()  # an autocast around the loop holds casts of old weights
        elif evaluation is not None:
            checks.warn_of_no_backward(evaluation, params, self.messages)

        if evaluation is None:
            return None
        if evaluation.scaler is not None:
            report_to_scaler(evaluation.scaler, optimizer, params, finite)
        return evaluation.result

    def evaluate(
        self,
        groups: Groups,
        closure: Callable[[], Any],
        scaler: Any = None,
        model: nn.Module | None = None,
    ) -> Evaluation:
        """Make the closure's first call, ready for a second if the update will need one."""
        shared = groups[0]
        jvp = shared["jvp"]
        if shared["method"] == "default" and _takes_full_batch(shared, Run.read(groups)):
            jvp = None if jvp == FINITE_DIFFERENCE else jvp
        elif shared["method"] == "default" and not _wants_window(shared, closure):
            jvp = None
        params = [param for group in groups for param in group["params"]]
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        return Evaluation(closure, params, jvp, self.closure_cache, scaler, model)

    def show_evaluation_weights(self, groups: Groups, state: State) -> None:
        """Do all of `NLTGCR.eval`."""
        run = Run.read(groups)
        if run.update == FULL_BATCH and not run.search.has_last_point:
            return
        buckets = self.cache.buckets_for(groups, state) if run.update == FULL_BATCH else None
        if buckets is not None:  # the last point replaces the weights, so it would undo any change
            buckets.begin(groups)
            step = FlatStep(buckets, None)
            if full_batch.is_modified(full_batch.weights_norm(step), run.search, step):
                return

        def is_users_own(param: Tensor) -> bool:
            return self.versions.get(id(param), param._version) != param._version

        evaluation_weights.show(groups, state, is_users_own)


def _wants_window(shared: dict[str, Any], closure: Any) -> bool:
    return isinstance(closure, LossClosure) if shared["window"] is None else shared["window"]


def _takes_full_batch(shared: dict[str, Any], run: Run) -> bool:
    return run.update == FULL_BATCH or (bool(shared["full_batch"]) and not run.left_full_batch)


class Step:
    """One step, once the gradient is there.

    Args:
        found_inf: The flag of a GradScaler whose `step` has called ours.
    """

    def __init__(
        self,
        stepper: Stepper,
        buckets: Buckets,
        run: Run,
        closure: Evaluation | None,
        found_inf: Tensor | None,
    ) -> None:
        self.stepper = stepper
        self.messages = stepper.messages
        self.settings = stepper.settings
        self.buckets = buckets
        self.groups = buckets.groups
        self.options = buckets.groups[0]
        self.run = run
        self.closure = closure
        self.found_inf = found_inf

    def allocate(self) -> bool:
        """Give the state the keys that these options are sure to need."""
        if self.options["method"] == "paper":
            paper.keep_window(self.buckets, self.run)
        elif self.options["full_batch"]:
            full_batch.keep_window(self.buckets, self.run)
        elif self.options["window"]:
            minibatch.keep_window(self.buckets, self.options["m"])
        return True

    def take(self) -> bool | Tensor:
        """Take the update that the caller has chosen. Return whether the step was finite."""
        if self.options["method"] == "paper":
            assert self.closure is not None
            checks.check_one_flat_tensor(self.buckets, "NLTGCR.paper", "NLTGCR(params)")
            paper.keep_window(self.buckets, self.run)
            return self._count(PAPER, paper.paper_step(self.buckets, self.closure, self.run))

        self._measure_new_parameters()
        self.buckets.limits.update(self.groups, self.buckets.active)
        checks.watch_lr(self.groups, self.run, self.messages)
        outcome = self._full_batch() if _takes_full_batch(self.options, self.run) else None
        finite = self._minibatch() if outcome is None else outcome
        checks.warn_of_unused_options(self.groups, self.stepper.defaults, self.run, self.messages)
        return finite

    def _minibatch(self) -> bool | Tensor:
        """The window update if the closure is to be called again, or else the one-gradient one."""
        buckets, closure, run = self.buckets, self.closure, self.run
        has_window = closure is not None and _wants_window(self.options, closure.closure)
        probe = closure if has_window and closure and closure.repeats_exactly else None

        # Only the first steps wait for the device.
        finding, record = self._look_for_full_batch(has_window)
        if finding is Finding.FULL_BATCH:
            run.detection = record
            outcome = self._full_batch()
            return self._minibatch() if outcome is None else outcome
        if probe and not run.closure_tested and buckets.layout.is_readable:
            space = self._gather(has_window)
            gradient = buckets.gradient(space.gradient, space.scale, space.veto)
            run.closure_tested = checks.test_closure(probe, buckets, gradient)

        minibatch.keep_window(buckets, self.options["m"] if has_window else 0)
        if has_window and run.update == ONE_GRADIENT:  # the sharpness term lowers the stable step
            minibatch.return_to_rest(buckets)
        space = self._gather(has_window)
        if constraints.is_review_due(buckets):
            constraints.review(buckets, space.gradient)
        paused = finding is Finding.PAUSE
        finite = minibatch_step(buckets, space, probe, paused, self._tally(), self.messages)
        buckets.count_step()
        if constraints.is_review_due(buckets):
            constraints.note_weights(buckets)

        run.update = WINDOW if has_window else ONE_GRADIENT
        if record is not run.detection and finite:
            run.detection = record
        if not self.options["capturable"]:  # or else the device counts
            run.steps += 1
            is_due = run.steps <= self.settings.first_steps or run.steps % SKIP_CHECK_INTERVAL == 0
            if is_due and self._tally().has_skipped():
                self.messages.warn_once(checks.SKIPPED)
        return finite

    def _gather(self, has_window: bool) -> Workspace:
        """Return the workspace, with this step's gradient, scale and veto."""
        space = self.buckets.workspace(has_window)
        self.buckets.gather_gradient(space.gradient)
        like = self.buckets.layout.like
        scale = veto = None
        if self.closure is not None:
            scale, veto = self.closure.inverse_scale(like), self.closure.veto(like)
        elif self.found_inf is not None:
            veto = torch.where(self.found_inf.reshape(()) == 0, 0, torch.nan)
        space.set_scale(scale)
        space.set_veto(veto)
        return space

    def _tally(self) -> Tally:
        tally = self.stepper.tally
        like = self.buckets.layout.like
        if tally is None or tally.counts.device != like.device:
            if tally is not None:
                tally.add_to(self.run)
            tally = self.stepper.tally = Tally(like)
        return tally

    def _look_for_full_batch(self, has_window: bool) -> tuple[Finding, Detection]:
        """Return what this step is to do, and the search's record if it is taken."""
        record = self.run.detection
        if not record.has_ended:
            is_open = self.options["full_batch"] is None and self.buckets.layout.is_readable
            record.has_ended = not (is_open and self._can_take_full_batch())
        if record.has_ended:
            return Finding.MOVE, record
        space = self._gather(has_window)
        if not self.buckets.gradient(space.gradient, space.scale, space.veto).finite:
            return Finding.MOVE, record
        finding, record, self.run.residual_check = detection.look(
            record, space.gradient, self.settings
        )
        return finding, record

    def _can_take_full_batch(self) -> bool:
        is_allowed = self.options["full_batch"] is not False and not self.options["capturable"]
        all_adapt = all(group["adapt"] for group in self.groups)
        return (
            is_allowed and all_adapt and distributed.are_sharded_alike(self.buckets.layout.params)
        )

    def _full_batch(self) -> bool | None:
        """Take the full-batch update. If a minibatch update must take over, return None."""
        if self.options["full_batch"]:
            checks.check_one_flat_tensor(self.buckets, "full_batch=True", "full_batch=False")
        if self.found_inf is not None and self.found_inf.item():
            return self._count(self.run.update, False)
        outcome = None
        if self._can_take_full_batch():
            if self.stepper.tally is not None and self.run.update != FULL_BATCH:
                self.stepper.tally.add_to(self.run)
            self.buckets.free_workspace()
            full_batch.keep_window(self.buckets, self.run)
            self.run.update = FULL_BATCH
            outcome = full_batch.full_batch_step(FlatStep(self.buckets, self.closure), self.run)
        if outcome in (Outcome.TAKEN, Outcome.SKIPPED):
            return self._count(FULL_BATCH, outcome is Outcome.TAKEN)
        if outcome is Outcome.MODEL_FAILED:
            self.messages.warn_once(checks.GAVE_UP, UserWarning)
        members = self.buckets.layout.members
        if outcome is Outcome.BATCH_CHANGED and any(each.is_weight_matrix for each in members):
            # The loop takes several steps on each batch, and long ones would overfit it. So the
            # ceiling falls to the value that suits the weights.
            for member in members:
                member.entry["highest_step_size"] /= self.settings.ceiling
        self._leave_full_batch()
        return None

    def _leave_full_batch(self) -> None:
        """Hand over to a minibatch update for good, which starts afresh from these weights."""
        run = self.run
        run.restarts += run.search.pairs > 0
        run.search = Search()
        run.left_full_batch = run.detection.has_ended = run.closure_tested = True
        run.update = ONE_GRADIENT
        self.buckets.storage.keep_window([])
        for member in self.buckets.layout.members:
            entries.restart(member.entry, member.param, member.form)
        self.buckets = self.stepper.cache.rebuild(self.buckets)
        self.buckets.begin(self.groups)
        self.buckets.limits.update(self.groups, self.buckets.active)

    def _count(self, update: str, finite: bool) -> bool:
        """Count a step of an update that decides on the host."""
        if finite:
            self.run.steps += 1
            self.run.update = update
        else:
            self.run.skipped += 1
            self.messages.warn_once(checks.SKIPPED)
        return finite

    def _measure_new_parameters(self) -> None:
        """Give a step size to each active parameter that has none. That waits for the device."""
        new = [
            each for each in self.buckets.active_members() if not each.entry["resting_step_size"]
        ]
        if not new:
            return
        known = [member.entry["resting_step_size"] for member in self.buckets.layout.members]
        with without_tf32():
            initial.set_initial_step_sizes(
                new, list(filter(None, known)), self.groups, self.settings
            )
        checks.warn_of_flat_shards(new, self.options, self.messages)
