"""Warnings that an optimizer gives once: about arguments that do nothing, and about wrappers."""

import warnings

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
    "way, and none by FSDP1. It takes the minibatch update instead. Apply fully_shard to the root "
    "module too, or leave full_batch out."
)

# The options that only one of the default method's two updates uses, with their default values.
FULL_BATCH_OPTIONS = {"m": 1, "jvp": "finite-difference", "probes": True}
MINIBATCH_OPTIONS = {"momentum": 0.8, "max_grad_norm": None}


class Messages:
    """Remembers which warnings have been given."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def warn_once(self, message: str, category: type[Warning] = RuntimeWarning) -> None:
        if message not in self.given:
            self.given.add(message)
            warnings.warn(message, category, stacklevel=2)

    def silence(self, message: str) -> None:
        self.given.add(message)

    def warn_of_full_batch_options(self, options: Group, reason: str) -> None:
        """Say that the window's options are unused, and why the minibatch update runs."""
        unused = _changed(options, FULL_BATCH_OPTIONS)
        if unused and "full-batch options" not in self.given:
            self.given.add("full-batch options")
            warnings.warn(
                f"NLTGCR is not using {unused}. Only its full-batch update has a window and "
                "Hessian-vector products, and it is taking its minibatch update, because "
                f"{reason}. NLTGCR.paper(...) is the method that uses them on minibatches.",
                UserWarning,
                stacklevel=2,
            )

    def warn_of_minibatch_options(self, options: Group) -> None:
        """Say that these options do little or nothing, as the full-batch update runs."""
        unused = _changed(options, MINIBATCH_OPTIONS)
        if unused:
            self.warn_once(
                f"NLTGCR is not applying {unused} to its steps. It is taking its full-batch "
                "update, in which the window and a trust region set each step. Pass "
                "full_batch=False for the minibatch update.",
                UserWarning,
            )


def _changed(options: Group, defaults: Group) -> str:
    """Return those options that differ from their defaults, as the user wrote them."""
    changed = [name for name, default in defaults.items() if options[name] != default]
    return ", ".join(f"{name}={options[name]!r}" for name in changed)
