"""Warnings about options that do nothing, or not what their user thinks."""

from nltgcr_torch.monitor import window
from nltgcr_torch.monitor.call import Call
from nltgcr_torch.plan.schedule import decay_fraction, decoupled_decay
from nltgcr_torch.plan.state import Group
from nltgcr_torch.stats import FULL_BATCH, ONE_GRADIENT
from nltgcr_torch.utils.messages import Messages

SECOND_CHANCE = 8  # by this step a full batch has usually been found, so unused options are named

# The options that only some of the default method's updates use, with their default values.
WINDOW_OPTIONS = {"m": 1, "jvp": "finite-difference"}
MINIBATCH_OPTIONS = {"momentum": 0.8, "max_grad_norm": None}

UNUSED_WINDOW = """NLTGCR is not using {unused}. It is taking its one-gradient update, which has \
no window and no Hessian-vector products, because {reason}. This loop takes the window update:

    optimizer = NLTGCR(model.parameters(), m=1)
    for x, y in loader:
        optimizer.step(LossClosure(model, lambda: criterion(model(x), y)))

For any other closure, pass window=True."""

UNUSED_ON_FULL_BATCH = (
    "NLTGCR is not applying {unused} to its steps. It is taking its full-batch update, in which "
    "the window and a trust region set each step. Pass full_batch=False for a minibatch update."
)

MEANT_AS_L2 = (
    "NLTGCR got weight_decay={value:g}, which is decoupled, as in AdamW(lr=1e-3), and removes only "
    "{fraction:g} of each weight in a step. If it is the L2 coefficient of Adam or SGD, pass "
    "decoupled_weight_decay=False. Decoupled values that have an effect are 0.01 to 1."
)
MAX_USUAL_L2 = 1e-3  # as a decoupled decay, this takes a million steps to shrink a weight by much


def warn_if_meant_as_l2(group: Group, messages: Messages) -> None:
    """Say that a decoupled weight decay is too small to do anything."""
    value = decoupled_decay(group)
    if 0 < value <= MAX_USUAL_L2:
        message = MEANT_AS_L2.format(value=value, fraction=decay_fraction(1.0, value))
        messages.warn_once(message, UserWarning, topic="meant as L2")


def warn_of_unused_options(call: Call) -> None:
    """Name the options that the last step's update ignores, once it is clear that it stays."""
    run = call.run
    messages = call.memory.messages
    if run.update == FULL_BATCH and run.steps - run.search.batch_started >= SECOND_CHANCE:
        unused = _changed(call.memory.given_options, MINIBATCH_OPTIONS)
        if unused:
            messages.warn_once(UNUSED_ON_FULL_BATCH.format(unused=unused), UserWarning)
    elif run.update == ONE_GRADIENT:
        unused = _changed(call.options, WINDOW_OPTIONS)
        reason = unused and _why_no_window(call)
        if reason:
            message = UNUSED_WINDOW.format(unused=unused, reason=reason)
            messages.warn_once(message, UserWarning, topic=window.NO_WINDOW)


def _why_no_window(call: Call) -> str | None:
    """Return the reason, or None while the full-batch update may yet take over."""
    options = call.options
    if options.get("capturable"):
        return "you passed capturable=True"
    if not all(group["adapt"] for group in call.groups):
        return "you passed adapt=False"
    is_settled = call.run.steps >= SECOND_CHANCE and not call.run.detection.paused
    if not is_settled and options["full_batch"] is not False:
        return None
    if not options["probes"]:
        return "you passed probes=False"
    if options["window"] is False:
        return "you passed window=False"
    if options["full_batch"] is False:
        return "you passed full_batch=False, and step got no LossClosure"
    return (
        "step got no LossClosure, and the gradient changes from call to call, as with minibatches "
        "or dropout (if it does not, pass full_batch=True)"
    )


def _changed(options: Group, defaults: Group) -> str:
    """Return those options that differ from their defaults, as the user wrote them."""
    changed = [name for name, default in defaults.items() if options[name] != default]
    return ", ".join(f"{name}={options[name]!r}" for name in changed)
