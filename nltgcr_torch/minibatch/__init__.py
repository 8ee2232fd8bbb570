"""The default update on minibatches: precondition, scale, average and apply."""
