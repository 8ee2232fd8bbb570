"""Reading `Stats` and the step sizes out of the optimizer's state."""

import math

from nltgcr_torch.core.settings import Settings
from nltgcr_torch.monitor import counters
from nltgcr_torch.monitor.guesses import guesses_of
from nltgcr_torch.monitor.skipped import unnoticed_skips
from nltgcr_torch.plan.controls import max_log_step_scale, resting_step_size
from nltgcr_torch.plan.schedule import is_moving, multiplier_of
from nltgcr_torch.plan.state import Entry, Group, Groups, Run, State, is_full_batch
from nltgcr_torch.stats import Stats


def stats_of(groups: Groups, state: State, settings: Settings) -> Stats:
    """Return the run's counts, with the steps that the device has skipped on its own."""
    started = [group for group in groups if _entries(group, state)]
    if not started:
        return Stats()
    run = Run.read(groups)
    device_has_counted = counters.are_on_device(run)
    run.to_host()
    skips = 0
    if groups[0]["method"] == "default" and not device_has_counted:
        skips = max(unnoticed_skips([e for group in started for e in _entries(group, state)]))
    first_moving = next((group for group in started if is_moving(group)), started[0])
    return Stats(
        steps=run.steps - skips,
        gradients=run.gradients,
        step_size=step_size_of(first_moving, state, run, settings),
        curvature=run.curvature,
        residual_check=run.residual_check,
        calm=is_full_batch(state),
        restarts=run.restarts,
        skipped=run.skipped + skips,
        lost_probes=run.lost_probes,
        update=run.update,
        guesses=guesses_of(started, state, run, settings),
    )


def step_size_of(group: Group, state: State, run: Run, settings: Settings) -> float:
    """Return the step size of the group's first parameter that has taken a step, or zero."""
    entries = _entries(group, state)
    if not entries or not is_moving(group):
        return 0.0
    if group["method"] == "paper":
        return float(group["lr"]) * run.paper.step_size
    entry = entries[0]
    if entry["full_batch"]:
        return run.search.step_size
    resting = resting_step_size(entry, group)
    log_scale = min(entry["log_step_scale"].item(), max_log_step_scale(resting, group, settings))
    return multiplier_of(group) * resting * math.exp(log_scale)


def _entries(group: Group, state: State) -> list[Entry]:
    return [state[param] for param in group["params"] if state.get(param)]
