"""The arithmetic, as functions of tensors. Nothing here reads from the device."""
