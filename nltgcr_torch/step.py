"""What one call of `step` does, from the closure's first call to the weights.

The caller chooses the update. The one exception is a full batch, noticed in the first steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nltgcr_torch import checks, options
from nltgcr_torch.buckets import entries, evaluation_weights, initial
from nltgcr_torch.buckets.buckets import Buckets, Gradient
from nltgcr_torch.buckets.cache import BucketCache
from nltgcr_torch.buckets.layout import Vector
from nltgcr_torch.buckets.state import Groups, Run, Search, State
from nltgcr_torch.closure import ranks
from nltgcr_torch.closure.evaluation import ClosureCache, Evaluation
from nltgcr_torch.closure.exact import FINITE_DIFFERENCE
from nltgcr_torch.closure.loss_closure import LossClosure
from nltgcr_torch.closure.scaler import report_to_scaler, unscale_gradients
from nltgcr_torch.core.basis import Phase
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.stats import FULL_BATCH, ONE_GRADIENT, PAPER, WINDOW
from nltgcr_torch.updates import constraints, minibatch
from nltgcr_torch.updates.flat_step import FlatStep
from nltgcr_torch.updates.full_batch import detection
from nltgcr_torch.updates.full_batch import step as full_batch
from nltgcr_torch.updates.full_batch.detection import Finding
from nltgcr_torch.updates.full_batch.step import Outcome
from nltgcr_torch.updates.minibatch import MinibatchUpdate
from nltgcr_torch.updates.paper import step as paper
from nltgcr_torch.updates.tally import Tally
from nltgcr_torch.utils import distributed
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.precision import own_arithmetic, without_autocast, without_tf32

# A step that the user captures is the same at every replay, so the device must decide what is due.
EVERY_PHASE = Phase(sketches=True, bases=True, is_masked=True)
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
        capturable = self.options["capturable"]
        gradient = self._gradient(buckets.gather_gradient())

        # Only the first steps wait for the device.
        finding, record = Finding.MOVE, run.detection
        if self._is_looking() and gradient.finite:
            finding, record, run.residual_check = detection.look(
                record, gradient.vector, self.settings
            )
        if finding is Finding.FULL_BATCH:
            run.detection = record
            finite = self._full_batch()
            return self._minibatch() if finite is None else finite
        probes = closure if has_window and closure and closure.repeats_exactly else None
        if probes and not run.closure_tested and buckets.layout.is_readable:
            run.closure_tested = checks.test_closure(probes, buckets, gradient)

        minibatch.keep_window(buckets, self.options["m"] if has_window else 0)
        if has_window and run.update == ONE_GRADIENT:  # the sharpness term lowers the stable step
            minibatch.return_to_rest(buckets)
        tally = self._tally()
        if not capturable and constraints.is_review_due(buckets):
            constraints.review(buckets)
        phase = EVERY_PHASE if capturable else buckets.phase()
        with own_arithmetic(buckets.layout.is_plain):
            update = MinibatchUpdate(buckets, gradient, phase, buckets.in_lockstep())
            direction = update.precondition(gradient.vector.clone() if probes else gradient.vector)
        if probes:
            product = probes.hessian_product(buckets, direction, self.settings.probe_length)
        with own_arithmetic(buckets.layout.is_plain):
            iteration = None
            if probes:
                direction, iteration = update.correct(
                    direction, product, probes.loss_flag(buckets.layout.like), probes.ranks.mean
                )
            paused = finding is Finding.PAUSE
            buckets.apply(update.finish(direction, paused), not paused and update.finite)
            update.update_bases()
            tally.count(update.finite, iteration, is_replayed=capturable)

        buckets.count_step()
        if not capturable and constraints.is_review_due(buckets):
            constraints.note_weights(buckets)
        run.update = WINDOW if has_window else ONE_GRADIENT
        run.steps += not capturable
        if record is not run.detection and update.finite:
            run.detection = record
        is_due = run.steps <= self.settings.first_steps or run.steps % SKIP_CHECK_INTERVAL == 0
        if is_due and not capturable and tally.has_skipped():
            self.messages.warn_once(checks.SKIPPED)
        return update.finite

    def _gradient(self, raw: Vector) -> Gradient:
        like = self.buckets.layout.like
        closure = self.closure
        if closure is not None:
            scale, flag = closure.inverse_scale(like), closure.loss_flag(like)
            return self.buckets.gradient(raw, scale, flag, closure.ranks.mean)
        flag = None
        if self.found_inf is not None:
            flag = torch.where(self.found_inf.to(like.device).reshape(()) == 0, 0, torch.nan)
        return self.buckets.gradient(raw, None, flag, lambda total: total)

    def _tally(self) -> Tally:
        tally = self.stepper.tally
        like = self.buckets.layout.like
        if tally is None or tally.counts.device != like.device:
            if tally is not None:
                tally.add_to(self.run)
            tally = self.stepper.tally = Tally(like)
        return tally

    def _is_looking(self) -> bool:
        """Return whether this is one of the first steps, in which a full batch is looked for."""
        record = self.run.detection
        if not record.has_ended:
            is_open = self.options["full_batch"] is None and self.buckets.layout.is_readable
            record.has_ended = not (is_open and self._can_take_full_batch())
        return not record.has_ended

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
            full_batch.keep_window(self.buckets, self.run)
            self.run.update = FULL_BATCH
            outcome = full_batch.full_batch_step(FlatStep(self.buckets, self.closure), self.run)
        if outcome in (Outcome.TAKEN, Outcome.SKIPPED):
            return self._count(FULL_BATCH, outcome is Outcome.TAKEN)
        if outcome is Outcome.MODEL_FAILED:
            self.messages.warn_once(checks.GAVE_UP, UserWarning)
        members = self.buckets.layout.members
        if outcome is Outcome.BATCH_CHANGED and any(each.is_weight_matrix for each in members):
            # The loop takes several steps on each batch, which would drive the step size up.
            for member in members:
                member.entry["highest_step_size"] = member.entry["resting_step_size"]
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
