"""Refuse options and counts that are wrong, or too large."""

import numbers
from typing import Any

MOST_NUMBERS = 10**9
"""In the arrays of one call: 8 GB in float64. Past it a count is taken for a slip, which would
hang the process or exhaust its memory."""


def check_option(name: str, value: Any, options: tuple[Any, ...]) -> None:
    """Refuse a value that is not among the options."""
    if not (isinstance(value, str | None) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number that is known before the run."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, got {value!r}.")
    return int(value)


def check_size(name: str, value: int, numbers_each: int) -> None:
    """Refuse a count for which the arrays would be past `MOST_NUMBERS`."""
    if isinstance(numbers_each, int) and value * numbers_each >= MOST_NUMBERS:  # Not in an export.
        raise ValueError(
            f"{name}={value:,} needs {value * numbers_each:.2g} numbers in memory, and the limit "
            f"is {MOST_NUMBERS:.0e}. Ask for at most {(MOST_NUMBERS - 1) // numbers_each:,} in one "
            "call."
        )
