"""The default update on a full batch, and how a full batch is recognised."""
