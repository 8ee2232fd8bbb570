"""The parameters as flat buffers: their layout, their state, and the way in and out of them."""
