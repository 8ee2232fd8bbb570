"""Calling a closure, and calling it again without leaving a trace."""
