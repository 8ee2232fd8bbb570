"""Calling a closure again without leaving a trace, and Hessian-vector products."""
