"""How an input is read, as ``dsfusion inspect`` prints it and every report shows it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dsfusion_core.foundation.errors import many

_COUNTS_SHOWN = 12


class Part(NamedTuple):
    """A channel or a column: its name in the file, what it is taken for, and its unit, type or reason."""

    name: str
    role: str
    detail: str = ""


@dataclass(frozen=True)
class Account:
    """It holds nothing from a header's personal fields.

    Attributes
    ----------
    facts : dict
        Such as the format, the rate and the labels, each in words.
    parts : list of Part
        The channels or the columns, with those that are left out.
    remarks : list of str
        Sentences on what was dropped or guessed.
    """

    path: str
    facts: dict[str, str]
    parts: list[Part] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def counted(values: Iterable[str] | Mapping[str, int], noun: str) -> str:
    """As in "2 labels: rest (40), task (12)". The commonest come first."""
    counts = Counter(values)
    shown = [f"{value} ({count:,})" for value, count in counts.most_common(_COUNTS_SHOWN)]
    if len(counts) > _COUNTS_SHOWN:
        shown.append("and more")
    return f"{many(len(counts), noun)}: {', '.join(shown)}" if counts else "none"
