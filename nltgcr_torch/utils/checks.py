"""Checks of arguments. Each error names the argument, its value and what to pass instead."""

import math
from numbers import Integral, Real
from typing import Any


def require(valid: bool, name: str, value: object, remedy: str) -> None:
    """Raise a ValueError unless `valid`. `remedy` completes the sentence "Pass ..."."""
    if not valid:
        raise ValueError(f"Invalid {name}={value!r}. Pass {remedy}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_number(name: str, value: Any) -> None:
    require(_is_number(value) and value >= 0, name, value, "a finite number of at least 0")


def require_positive(name: str, value: Any) -> None:
    require(_is_number(value) and value > 0, name, value, "a finite number above 0")


def require_fraction(name: str, value: Any) -> None:
    require(_is_number(value) and 0 <= value < 1, name, value, "a number from 0 to just under 1")


def require_count(name: str, value: Any, least: int = 1) -> None:
    valid = _is_number(value) and isinstance(value, Integral) and int(value) >= least
    require(valid, name, value, f"a whole number of at least {least}")
