"""Everything that the default method may conclude about a training loop, for `Stats.guesses`."""

from nltgcr_torch import stats
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.monitor.detection import batches_repeat
from nltgcr_torch.monitor.full_batch import has_given_up
from nltgcr_torch.monitor.window import is_clipping
from nltgcr_torch.plan.controls import max_oscillations
from nltgcr_torch.plan.state import Groups, Run, State


def guesses_of(groups: Groups, state: State, run: Run, settings: Settings) -> tuple[str, ...]:
    """Return the conclusions that are in force. It waits for the device."""
    if groups[0]["method"] == "paper":
        return ()
    entries = [state[param] for group in groups for param in group["params"] if state.get(param)]
    schedules = [group["schedule"] for group in groups if group["adapt"] and "schedule" in group]
    is_on_minibatches = run.update != stats.FULL_BATCH
    oscillations = entries[0]["oscillations"].item()  # all parameters count the same swings

    holds = {
        stats.REPEATED_BATCHES: batches_repeat(run.detection),
        stats.ROUGH_LOSS: has_given_up(run),
        stats.MODIFIED_WEIGHTS: any(entry["modified_externally"] for entry in entries),
        stats.SATURATED_GRADIENTS: any(entry["saturated"] for entry in entries),
        stats.CLIPPING_CLOSURE: is_clipping(run.window),
        stats.TURNED: oscillations > settings.recent_turn,
        stats.OSCILLATION: oscillations > max_oscillations(entries, settings),
        stats.LR_DECAY: any(schedule["compensation"] > 1 for schedule in schedules),
        stats.LR_CUT: any(schedule["adapting"] == 0 for schedule in schedules),
    }
    return tuple(name for name, is_true in holds.items() if is_true and is_on_minibatches)
