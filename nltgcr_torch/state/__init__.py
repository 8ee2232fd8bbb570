"""What `optimizer.state` holds, how it lies in buffers, and how older versions are read."""
