"""Where the state lies, and how gradients are gathered and updates applied."""
