"""What the host watches: skipped steps, full batches, outside changes and unused options."""
