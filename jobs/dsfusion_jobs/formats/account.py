"""How an input is read, as ``dsfusion inspect`` prints it and every report shows it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from dsfusion_core.foundation.errors import listing, many

_COUNTS_SHOWN = 12
_LISTED_APART = 3  # a longer run of parts that are read alike shares one row
_NAMES_IN_ROW = 24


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


def alike_together(parts: Iterable[Sequence[str]]) -> list[Part]:
    """With one part for each long run of those that are read alike."""
    rows = []
    for (role, detail), alike in groupby(parts, lambda part: tuple(part[1:])):
        names = [part[0] for part in alike]
        if len(names) > _LISTED_APART:
            names = [listing(names, _NAMES_IN_ROW)]
        rows += [Part(name, role, detail) for name in names]
    return rows


def counted(values: Iterable[str] | Mapping[str, int], noun: str) -> str:
    """As in "2 labels: rest (40), task (12)". The commonest come first."""
    counts = Counter(values)
    shown = [f"{value} ({count:,})" for value, count in counts.most_common(_COUNTS_SHOWN)]
    if len(counts) > _COUNTS_SHOWN:
        shown.append("and more")
    return f"{many(len(counts), noun)}: {', '.join(shown)}" if counts else "none"
