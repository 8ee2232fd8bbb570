"""The window update: Algorithm 2 of the paper, in a form that trains networks on minibatches."""
