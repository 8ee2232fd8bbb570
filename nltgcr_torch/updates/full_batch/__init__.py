"""The update on a full batch."""
