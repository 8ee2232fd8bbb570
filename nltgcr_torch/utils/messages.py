"""Warnings that an optimizer gives only once."""

import warnings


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
