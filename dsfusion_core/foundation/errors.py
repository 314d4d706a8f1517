"""The one error that means "the input is at fault", and checks that raise it in one voice."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """The data or a setting is wrong. The message names the place, the cause and the fix."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def many(count: int, noun: str) -> str:
    """As in "1 class" and "1,200 classes"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def suggestion(name: str, allowed: Sequence[str]) -> str:
    """A sentence that offers the nearest allowed name, or lists them all."""
    nearest = difflib.get_close_matches(name, allowed, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listing(allowed, 30)}."


def check_choice(parameter: str, value: str, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise InputError(f"{parameter} must be one of {listing(allowed, 30)}; got {value!r}.")


def check_between(parameter: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{parameter} must be between {low:g} and {high:g}; got {value!r}.")
