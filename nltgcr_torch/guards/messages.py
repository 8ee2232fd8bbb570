"""Warnings that an optimizer gives once: about arguments that do nothing, and about wrappers."""

import warnings

from nltgcr_torch.schedule import decay_fraction, decoupled_decay
from nltgcr_torch.state import Group

SKIPPED = "NLTGCR skipped a step that held a NaN or an infinity. stats.skipped counts them."

FLATTENED = (
    "Under {wrapper}, NLTGCR sees the weights only as flat vectors. It can neither precondition "
    "them as matrices nor tell that they are pretrained, so it learns more slowly, and its step "
    "size may be far too high for fine-tuning. Use DDP or fully_shard (FSDP2). To stay with "
    "{wrapper} and silence this, pass preconditioner='diagonal' and adam_lr=<Adam's rate>."
)

CANNOT_USE_FULL_BATCH = (
    "NLTGCR got full_batch=True, but that update needs all parameters to be sharded in the same "
    "way, and none by FSDP1. It takes the one-gradient update instead. Apply fully_shard to the "
    "root module too, or leave full_batch out."
)

UNUSED_WINDOW = """NLTGCR is not using {unused}. It is taking its one-gradient update, which has \
no window and no Hessian-vector products, because {reason}. This loop takes the window update:

    optimizer = NLTGCR(model.parameters(), m=1)
    for x, y in loader:
        optimizer.step(LossClosure(model, lambda: criterion(model(x), y)))

For any other closure, pass window=True."""

MEANT_AS_L2 = (
    "NLTGCR got weight_decay={value:g}, which is decoupled, as in AdamW(lr=1e-3), and removes only "
    "{fraction:g} of each weight in a step. If it is the L2 coefficient of Adam or SGD, pass "
    "decoupled_weight_decay=False. Decoupled values that have an effect are 0.01 to 1."
)
MAX_USUAL_L2 = 1e-3  # as a decoupled decay, this takes a million steps to shrink a weight by much

# The options that only some of the default method's updates use, with their default values.
WINDOW_OPTIONS = {"m": 1, "jvp": "finite-difference"}
MINIBATCH_OPTIONS = {"momentum": 0.8, "max_grad_norm": None}


class Messages:
    """Remembers which warnings have been given."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def warn_once(
        self, message: str, category: type[Warning] = RuntimeWarning, topic: str | None = None
    ) -> None:
        """Give a warning, unless the same one has been given, or another on the same topic."""
        if (topic or message) not in self.given:
            self.given.add(topic or message)
            warnings.warn(message, category, stacklevel=2)

    def silence(self, topic: str) -> None:
        self.given.add(topic)

    def warn_of_no_window(self, message: str) -> None:
        """Say why the window update does not run. One reason is enough."""
        self.warn_once(message, UserWarning, topic="no window")

    def warn_of_window_options(self, options: Group, reason: str) -> None:
        """Say that the window's options are unused, and why the one-gradient update runs."""
        unused = _changed(options, WINDOW_OPTIONS)
        if unused:
            self.warn_of_no_window(UNUSED_WINDOW.format(unused=unused, reason=reason))

    def warn_if_meant_as_l2(self, group: Group) -> None:
        """Say that a decoupled weight decay is too small to do anything."""
        value = decoupled_decay(group)
        if 0 < value <= MAX_USUAL_L2:
            message = MEANT_AS_L2.format(value=value, fraction=decay_fraction(1.0, value))
            self.warn_once(message, UserWarning, topic="meant as L2")

    def warn_of_minibatch_options(self, options: Group) -> None:
        """Say that these options do little or nothing, as the full-batch update runs."""
        unused = _changed(options, MINIBATCH_OPTIONS)
        if unused:
            self.warn_once(
                f"NLTGCR is not applying {unused} to its steps. It is taking its full-batch "
                "update, in which the window and a trust region set each step. Pass "
                "full_batch=False for a minibatch update.",
                UserWarning,
            )


def _changed(options: Group, defaults: Group) -> str:
    """Return those options that differ from their defaults, as the user wrote them."""
    changed = [name for name, default in defaults.items() if options[name] != default]
    return ", ".join(f"{name}={options[name]!r}" for name in changed)
