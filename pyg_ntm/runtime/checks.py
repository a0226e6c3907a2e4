"""Argument checks, made once at the door."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        kind = "a positive whole number" if minimum == 1 else f"a whole number from {minimum} up"
        raise ValueError(f"{name} must be {kind}, got {value!r}")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive finite number, got {value!r}")
    return number


def option(name: str, value: Any, valid: Collection[str]) -> str:
    """Return `value`, if it is one of the `valid` names."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(map(repr, valid))}")
    return value
