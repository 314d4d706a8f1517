"""Which traits of an array tell the classes apart, and which should not matter."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from dsfusion_core.foundation.errors import InputError, check_choice, listing

TRAITS = ("position", "size", "aspect", "turn", "polarity", "light", "colour")


@dataclass(frozen=True)
class Invariance:
    """The traits that matter, and those that are ignored. One that is in neither is left to tuning."""

    matters: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()

    @classmethod
    def of(cls, matters: Iterable[str], ignore: Iterable[str]) -> Self:
        """Check a user's choices."""
        matters = (matters,) if isinstance(matters, str) else tuple(matters)
        ignore = (ignore,) if isinstance(ignore, str) else tuple(ignore)
        for trait in matters:
            check_choice("matters", trait, TRAITS)
        for trait in ignore:
            check_choice("ignore", trait, TRAITS)
        both = sorted(set(matters) & set(ignore))
        if both:
            raise InputError(f"{listing(both)} cannot both matter and be ignored. Choose one.")
        return cls(matters, ignore)
