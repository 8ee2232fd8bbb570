"""The default method: the choice between its three updates, and the host's work around them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from torch import Tensor

from nltgcr_torch import distributed, schedule
from nltgcr_torch.closure.evaluation import ClosureCache, Evaluation
from nltgcr_torch.closure.exact import NoExactProduct
from nltgcr_torch.closure.trainers import Callers
from nltgcr_torch.flat_step import FlatStep, NotFinite
from nltgcr_torch.full_batch import detection
from nltgcr_torch.full_batch.detection import Verdict
from nltgcr_torch.full_batch.step import (
    LASTING_BATCH,
    PATIENCE,
    FullBatchUpdate,
    Outcome,
    window_fits,
)
from nltgcr_torch.guards import messages, skipped
from nltgcr_torch.guards.external import ExternalChanges, checksum
from nltgcr_torch.guards.gradient import GradientCheck, check_gradient
from nltgcr_torch.guards.messages import Messages
from nltgcr_torch.minibatch import entries, initial, sharding
from nltgcr_torch.minibatch.buckets import Bucketing, Member, resting_step_size
from nltgcr_torch.minibatch.step import StepOptions, minibatch_step, own_arithmetic
from nltgcr_torch.precision import without_tf32
from nltgcr_torch.state import (
    Entry,
    Group,
    Groups,
    Run,
    Search,
    State,
    is_full_batch,
    set_tensors,
)
from nltgcr_torch.stats import FULL_BATCH, ONE_GRADIENT, WINDOW
from nltgcr_torch.tensors import has_values
from nltgcr_torch.window_update import choice
from nltgcr_torch.window_update.step import WindowUpdate

SECOND_CHANCE = 8  # by this step a full batch has usually been found, so unused options are named


class StepResult(Enum):
    """What the host knows of a step."""

    TAKEN = auto()
    SKIPPED = auto()  # for a NaN or an infinity
    UNKNOWN = auto()  # the device decided


@dataclass
class DefaultCache:
    """What lasts from one step to the next, but is no part of a checkpoint."""

    bucketing: Bucketing
    closure: ClosureCache
    messages: Messages
    given_options: Group  # as the constructor got them, before any scheduler or trainer
    external: ExternalChanges = field(default_factory=ExternalChanges)
    empty_shards: State = field(default_factory=dict)  # the entries that FSDP1 must not see


def takes_step(param: Tensor) -> bool:
    """Return whether it has a gradient. FSDP1's ranks all step, even those with an empty shard."""
    return param.grad is not None or (distributed.is_flat_shard(param) and param.requires_grad)


def is_trained(param: Tensor) -> bool:
    """Return False for a frozen parameter, unless it has been given a gradient by hand."""
    return param.requires_grad or param.grad is not None


class DefaultStep:
    """Chooses the update for one call of `step`, and takes it."""

    def __init__(
        self,
        groups: Groups,
        state: State,
        run: Run,
        cache: DefaultCache,
        closure: Evaluation | None,
        found_inf: Tensor | None,
    ) -> None:
        """`found_inf` is the flag of a GradScaler whose `step` has called ours."""
        self.groups = groups
        self.options = groups[0]
        self.state = state
        self.run = run
        self.cache = cache
        self.settings = cache.bucketing.settings
        self.closure = closure
        self.found_inf = found_inf
        self.members: list[Member] = []

    def allocate(self) -> None:
        """Create the state of every parameter that has a gradient, and take no step."""
        self._gather(self.groups)

    def take(self) -> StepResult:
        """Take one step."""
        self._gather([group for group in self.groups if schedule.is_moving(group)])
        if not self.members:
            return StepResult.UNKNOWN
        self._initialise_new_parameters()
        self.buckets = self.cache.bucketing.buckets(self.members)
        self.is_readable = has_values(self.buckets[0].weights[0])

        if self.options["full_batch"] and not is_full_batch(self.state):
            if self._can_be_full_batch():
                self._enter_full_batch()
            elif self.is_readable:
                self.cache.messages.warn_once(messages.CANNOT_USE_FULL_BATCH, UserWarning)
        try:
            return self._full_batch_step() if is_full_batch(self.state) else self._minibatch_step()
        finally:
            self.run.gradients += self.closure.calls if self.closure else 1

    def _gather(self, groups: Groups) -> None:
        """Find the parameters that take this step, and make their entries fit them."""
        stepping = [[param for param in group["params"] if takes_step(param)] for group in groups]
        shards = [p for params in stepping for p in params if distributed.is_flat_shard(p)]
        if shards:
            self.state = sharding.with_empty_shards(self.state, shards, self.cache.empty_shards)
        self.rates = [schedule.follow(group, self.settings) for group in groups]
        for group, params, rate in zip(groups, stepping, self.rates, strict=True):
            self.members += self.cache.bucketing.members(params, group, rate, self.state)

    def _entries(self) -> Iterator[tuple[Tensor, Entry]]:
        """Yield each parameter that has an entry, whether or not it takes this step."""
        for group in self.groups:
            for param in group["params"]:
                if self.state.get(param):
                    yield param, self.state[param]

    def _initialise_new_parameters(self) -> None:
        new = [member for member in self.members if member.entry["resting_step_size"] == 0]
        if not new:
            return
        known = [entry["resting_step_size"] for _, entry in self._entries()]
        with without_tf32():
            initial.set_initial_step_sizes(new, [size for size in known if size], self.settings)

        wrapper = Callers().flattening_wrapper([member.param for member in new])
        accepted = self.options["preconditioner"] == "diagonal" and self.options["adam_lr"]
        if wrapper and not accepted:
            self.cache.messages.warn_once(messages.FLATTENED.format(wrapper=wrapper), UserWarning)

    def _minibatch_step(self) -> StepResult:
        run = self.run
        check = self._check_gradient()
        result = StepResult.UNKNOWN
        verdict = Verdict.MOVE
        if self._is_review_due():
            if skipped.count_skips([entry for _, entry in self._entries()], run):
                check = self._rebucket()
            if not check.finite:
                return self._skip()
            run.skipped_in_a_row = 0
            result = StepResult.TAKEN
        if self.is_readable and self._notice_external_changes():
            check = self._rebucket()
        probed = replace(run, detection=replace(run.detection))  # a step that fails must not count
        if result is StepResult.TAKEN and self._should_probe():
            may_be_full = self.options["full_batch"] is not False
            verdict = detection.probe(probed, self.buckets, check, may_be_full, self.settings)

        if verdict in (Verdict.MOVE, Verdict.PAUSE):
            options = StepOptions(
                step=run.steps,
                adaptation=0.0,
                at_most_resting=detection.batches_repeat(probed.detection),
                paused=verdict is Verdict.PAUSE,
            )
            try:
                self._update(check, options, is_reviewed=result is StepResult.TAKEN)
            except NotFinite:
                run.skipped += 1
                return StepResult.SKIPPED
        run.detection = probed.detection
        run.residual_check = probed.residual_check
        if verdict is Verdict.FULL_BATCH:
            self._enter_full_batch()
            return self._full_batch_step()
        run.steps += 1
        if self.is_readable:
            self.cache.external.after_step(self.buckets, run.steps)
        self._warn_of_unused_options()
        return result

    def _check_gradient(self) -> GradientCheck:
        max_grad_norm = self.options["max_grad_norm"]
        return check_gradient(self.buckets, max_grad_norm, self.closure, self.found_inf)

    def _rebucket(self) -> GradientCheck:
        """Make the buckets again, after a change to the entries."""
        self.buckets = self.cache.bucketing.buckets(self.members)
        return self._check_gradient()

    def _is_review_due(self) -> bool:
        """Return whether the host must know now if this step is finite, and so waits for it."""
        if not self.is_readable:
            return False
        scaler_must_be_told = self.closure is not None and self.closure.scaler is not None
        return (
            skipped.is_review_due(self.run.steps + 1)
            or self.run.skipped_in_a_row > 0
            or self._should_probe()
            or scaler_must_be_told
            or self._must_test_closure()
            or 0 < self.run.window.failed_products <= PATIENCE
        )

    def _should_probe(self) -> bool:
        if not detection.is_probing(self.run):
            return False
        if self.options["full_batch"] is False:
            # A repeated batch would still mislead the hypergradient, if there is one.
            return self.run.update != WINDOW and any(bucket.adapts for bucket in self.buckets)
        return self._can_be_full_batch()

    def _skip(self) -> StepResult:
        self.run.skipped += 1
        self.run.skipped_in_a_row += 1
        # Overflows are how a GradScaler finds its scale, and say nothing of the weights.
        has_scaler = self.found_inf is not None or (self.closure and self.closure.scaler)
        if not has_scaler:
            skipped.walk_back(self.buckets, self.run.skipped_in_a_row, self.settings)
        return StepResult.SKIPPED

    def _notice_external_changes(self) -> bool:
        """Restart parameters that have begun or ceased to be modified. Return whether any have."""
        verdicts = self.cache.external.before_step(self.buckets, self.run.steps + 1)
        changed = [
            member
            for member in self.members
            if member.param in verdicts
            and verdicts[member.param] != member.entry["modified_externally"]
        ]
        for member in changed:
            member.entry["modified_externally"] = verdicts[member.param]
            member.form = self._restart(member.param, member.entry)
        clamped = [member for member in changed if verdicts[member.param]]
        if clamped:
            initial.lower_for_clamped(clamped)
        return bool(changed)

    def _restart(self, param: Tensor, entry: Entry) -> entries.Form:
        form = entries.form_of(param, entry, self.options["preconditioner"], self.settings)
        entries.restart(entry, param, form)
        return form

    def _update(self, check: GradientCheck, options: StepOptions, is_reviewed: bool) -> None:
        """Take the window update or the one-gradient update, and count the step in each entry.

        Raises:
            NotFinite: If the host has learnt that the window update skipped this step.
        """
        if self._tries_window(is_reviewed) and self._window_update(check, options, is_reviewed):
            self.run.update = WINDOW
        else:
            self._leave_window()
            self._one_gradient_update(check, options)
            self.run.update = ONE_GRADIENT

        for _, entry in self._entries():
            entry["missed_last_step"] = True
        for member in self.members:
            member.entry["missed_last_step"] = False
            member.entry["host_step"] += 1

    def _one_gradient_update(self, check: GradientCheck, options: StepOptions) -> None:
        with own_arithmetic(self.buckets):
            # Parameters that sat out the last step have a hypergradient of their own, since the
            # others' recent updates are not theirs. They step seldom, so they adapt faster.
            for missed in (False, True):
                buckets = [bucket for bucket in self.buckets if bucket.missed_last_step == missed]
                if not buckets:
                    continue
                adaptation = schedule.fastest_adaptation(self.rates, buckets[0].entries[0]["step"])
                if missed:
                    adaptation = adaptation * self.settings.max_hypergradient
                own_options = replace(options, adaptation=adaptation)
                minibatch_step(buckets, check, own_options, self.settings)

    def _tries_window(self, is_reviewed: bool) -> bool:
        """Return whether the window update is wanted and can run. If it cannot, say why."""
        closure = self.closure
        if closure is None and self.options["window"]:
            return self._fall_back(choice.NO_CLOSURE)
        if closure is None or not closure.for_window:
            return False
        obstacle = self.cache.closure.distrust or closure.obstacle
        if obstacle:
            return self._fall_back(obstacle)
        if not distributed.are_sharded_alike([member.param for member in self.members]):
            return self._fall_back(choice.SHARDED_UNEQUALLY)
        if not all(bucket.adapts for bucket in self.buckets):
            return self._fall_back(choice.MODIFIED)
        # After products that kept failing, it tries again only when the host would see the result.
        return is_reviewed or self.run.window.failed_products <= PATIENCE

    def _fall_back(self, reason: str) -> bool:
        self.cache.messages.warn_of_no_window(choice.FALLBACK.format(reason=reason))
        return False

    def _must_test_closure(self) -> bool:
        can_test = self.closure is not None and self.closure.for_window and self.closure.can_replay
        return can_test and self.is_readable and self.run.steps >= self.run.window.next_test

    def _window_update(self, check: GradientCheck, options: StepOptions, is_reviewed: bool) -> bool:
        """Take the window update. Return False if the one-gradient update must take its place."""
        record = self.run.window
        like_members = distributed.shard_groups(self.members[0].param)
        params = [
            param
            for param, _ in self._entries()
            if is_trained(param) and distributed.shard_groups(param) == like_members
        ]
        flat = FlatStep(self.cache.closure.layout_of(params), self.groups, self.closure)
        if self._must_test_closure():
            self.cache.closure.distrust = choice.why_not_repeatable(flat)
            if self.cache.closure.distrust:
                return self._fall_back(self.cache.closure.distrust)
            record.next_test = choice.next_test(self.run.steps)

        entries = [self.state[param] for param in params]
        options = replace(options, at_most_resting=False)
        update = WindowUpdate(flat, entries, self.buckets, check, options, self.settings)
        try:
            taken = update.take(self.run)
        except NoExactProduct as error:
            self.cache.closure.distrust = str(error)
            return self._fall_back(str(error))
        if not is_reviewed:
            return True

        assert self.closure is not None
        if self.closure.clipped is not None and self.closure.clipped:
            record.clipped_reviews += 1
        else:
            record.clipped_reviews = 0
        if record.clipped_reviews > PATIENCE:
            self.cache.messages.warn_once(choice.CLIPPED, UserWarning)
        record.failed_products = 0 if taken else record.failed_products + 1
        if record.failed_products > PATIENCE:
            return self._fall_back(choice.NOT_FINITE)
        if record.failed_products:
            raise NotFinite
        return True

    def _leave_window(self) -> None:
        """Drop the window update's pairs, if it has any, for another update to take over."""
        windowed = [entry for _, entry in self._entries() if entry["window"]]
        for entry in windowed:
            entry["window"] = 0
            # Its steps may have been long, but each was checked against its batch's curvature.
            entry["log_step_scale"].clamp_max_(0)
        if windowed:
            self.run.window.steps = 0

    def _warn_of_unused_options(self) -> None:
        if self.run.update == WINDOW:
            return
        is_settled = self.run.steps >= SECOND_CHANCE and not self.run.detection.paused
        if not all(group["adapt"] for group in self.groups):
            reason = "you passed adapt=False"
        elif not is_settled and self.options["full_batch"] is not False:
            return  # the full-batch update may yet take over
        elif not self.options["probes"]:
            reason = "you passed probes=False"
        elif self.options["window"] is False:
            reason = "you passed window=False"
        elif self.options["full_batch"] is False:
            reason = "you passed full_batch=False, and step got no LossClosure"
        else:
            reason = (
                "step got no LossClosure, and the gradient changes from call to call, as with "
                "minibatches or dropout (if it does not, pass full_batch=True)"
            )
        self.cache.messages.warn_of_window_options(self.options, reason)

    def _can_be_full_batch(self) -> bool:
        params = [member.param for member in self.members]
        all_adapt = all(bucket.adapts for bucket in self.buckets)
        return self.is_readable and all_adapt and distributed.are_sharded_alike(params)

    def _enter_full_batch(self) -> None:
        self._leave_window()
        self.run.search = Search(batch_started=self.run.steps)
        for member in self.members:
            set_tensors(member.entry, "full_batch", {})

    def _full_batch_step(self) -> StepResult:
        """Take the full-batch update, or leave it and take the minibatch one."""
        run = self.run
        params = [param for param, entry in self._entries() if entry["full_batch"]]
        if not self._window_still_fits(params):
            return self._leave_full_batch(batch_steps=0)

        layout = self.cache.closure.layout_of(params)
        modified = False
        if self.cache.external.whole_checksum is not None:
            changed = self.cache.external.whole_checksum != checksum(layout.gather(params))
            modified = bool(layout.sum_over_shards(changed.float()))
        search = run.search
        search.external_updates = (
            search.external_updates + 1 if modified else search.external_updates / 2
        )
        if search.external_updates >= PATIENCE and self.options["full_batch"] is None:
            return self._leave_full_batch(batch_steps=0)

        step = FlatStep(layout, self.groups, self.closure)
        state = [self.state[param] for param in params]
        update = FullBatchUpdate(step, state, self.buckets, run, self.settings)
        try:
            if self.found_inf is not None and self.found_inf.item():
                return self._skip()
            outcome = update.take(self._first_step_size(), modified)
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
                return self._leave_full_batch(batch_steps + 2 if repeated else 0)
            run.steps += 1
            run.skipped_in_a_row = 0
            run.update = FULL_BATCH
            result = StepResult.TAKEN

        self.cache.external.clear()
        self.cache.external.whole_checksum = checksum(layout.gather(params))
        if run.steps - search.batch_started >= SECOND_CHANCE:
            self.cache.messages.warn_of_minibatch_options(self.cache.given_options)
        return result

    def _window_still_fits(self, params: list[Tensor]) -> bool:
        """Return False if parameters have joined, frozen or been resized, or options changed."""
        return (
            self.options["full_batch"] is not False
            and all(bucket.adapts for bucket in self.buckets)
            and all(member.entry["full_batch"] for member in self.members)
            and all(is_trained(param) for param in params)
            and all(window_fits(self.state[param], self.options["m"]) for param in params)
        )

    def _first_step_size(self) -> float:
        return min(resting_step_size(member.entry, member.group) for member in self.members)

    def _leave_full_batch(self, batch_steps: int) -> StepResult:
        """Drop the window, and take this step as a minibatch one from a fresh start."""
        if self.run.search.pairs:
            self.run.restarts += 1
        self.run.search = Search()
        detection.after_full_batch(self.run, batch_steps)
        for param, entry in self._entries():
            if entry["full_batch"]:
                entry["full_batch"] = 0
                entry["missed_last_step"] = False
                self._restart(param, entry)
        self.cache.external.clear()
        self.buckets = self.cache.bucketing.buckets(self.members)
        return self._minibatch_step()
