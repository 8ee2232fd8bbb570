"""The mathematics of a step: a gradient goes in, and a change of the weights comes out."""
