"""Parameters at their first step, when their weights are measured once."""

from nltgcr_torch.closure.trainers import Callers
from nltgcr_torch.monitor.call import Call
from nltgcr_torch.plan import initial
from nltgcr_torch.utils.precision import without_tf32

FLATTENED = (
    "Under {wrapper}, NLTGCR sees the weights only as flat vectors. It can neither precondition "
    "them as matrices nor tell that they are pretrained, so it learns more slowly, and its step "
    "size may be far too high for fine-tuning. Use DDP or fully_shard (FSDP2). To stay with "
    "{wrapper} and silence this, pass preconditioner='diagonal' and adam_lr=<Adam's rate>."
)


def initialise(call: Call) -> None:
    """Give a step size to each active parameter that has none yet. That waits for the device."""
    new = [member for member in call.plan.active if member.entry["resting_step_size"] == 0]
    if not new:
        return
    known = [entry["resting_step_size"] for _, entry in call.entries()]
    with without_tf32():
        initial.set_initial_step_sizes(new, [size for size in known if size], call.plan.settings)

    wrapper = Callers().flattening_wrapper([member.param for member in new])
    accepted = call.options["preconditioner"] == "diagonal" and call.options["adam_lr"]
    if wrapper and not accepted:
        call.memory.messages.warn_once(FLATTENED.format(wrapper=wrapper), UserWarning)
