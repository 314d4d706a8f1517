"""The one error that means "the input is at fault", and checks that raise it in one voice."""

import difflib
from collections.abc import Iterable, Sequence

_MOST_CHOICES_SHOWN = 30  # chosen by hand, so that a message stays readable


class InputError(ValueError):
    """The data or a setting is wrong. The message names the place, the cause and the fix.

    The command line prints the message and exits with status 2.

    Examples
    --------
    >>> from dsfusion_core import InputError
    >>> from dsfusion_core.belief import Mass
    >>> try:
    ...     Mass({"a": 0.5, "b": 0.2})
    ... except InputError as error:
    ...     print(error)
    Masses must sum to 1; got a sum of 0.7.
    """


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message, as in "'a', 'b' and 3 more"."""
    quoted = [repr(str(name)) for name in names]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most:,} more"
    return text


def many(count: int, noun: str) -> str:
    """A count with its noun, as in "1 class" and "1,200 classes"."""
    if count == 1:
        return f"{count:,} {noun}"
    ending = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{ending}"


def suggestion(name: str, allowed: Sequence[str]) -> str:
    """A sentence that offers the nearest allowed name, or lists them all."""
    nearest = difflib.get_close_matches(name, allowed, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {listing(allowed, _MOST_CHOICES_SHOWN)}."


def check_choice(parameter: str, value: str, allowed: Sequence[str]) -> None:
    """Refuse a value that is not one of those allowed."""
    if value not in allowed:
        raise InputError(
            f"{parameter} must be one of {listing(allowed, _MOST_CHOICES_SHOWN)}; got {value!r}."
        )


def check_between(parameter: str, value: float, low: float, high: float) -> None:
    """Refuse NaN, or a value outside ``low`` to ``high``, which are both allowed."""
    if not low <= value <= high:
        raise InputError(f"{parameter} must be between {low:g} and {high:g}; got {value!r}.")
