"""A set of sources, wherever it is held. The Spark job supplies its own kind; this one is in memory."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.paper import paper_tally
from dsfusion_core.matching.recipes import Recipe
from dsfusion_core.matching.sharpened import sharpened_tallies
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tally import Tally

MOST_CLASSES = 10_000
MOST_VALUES_PER_SOURCE = 1 << 28
_RUN = 16


def add_tallies(left: list[Tally], right: list[Tally]) -> list[Tally]:
    return [a + b for a, b in zip(left, right, strict=True)]


@dataclass(frozen=True, eq=False)
class Query:
    """Candidates to put to every source: by the published mapping, or at each of some powers."""

    candidates: np.ndarray
    classes: int
    powers: tuple[int, ...] = ()
    without: np.ndarray | None = None  # names of sources to leave out

    def __call__(self, blocks: Iterable[Sources]) -> list[Tally]:
        """The blocks' tallies, or none if they hold no source."""
        total: list[Tally] = []
        unit = standardise(self.candidates)
        for block in blocks:
            if self.without is not None:
                block = block.select(~np.isin(block.names, self.without))
            if len(block) == 0:
                continue
            if self.powers:
                tallies = sharpened_tallies(block, unit, self.classes, self.powers)
            else:
                tallies = [paper_tally(block, self.candidates, unit, self.classes)]
            total = add_tallies(total, tallies) if total else tallies
        return total


def lots(names: np.ndarray, seed: int) -> np.ndarray:
    """A random number for each source, the same wherever the source is held.

    Sources that are numbered in a row are often related, as a font's bold and italic are. They get adjacent
    lots, in runs, so that a source is held out together with its relatives.
    """

    def lot(name: str) -> int:
        if not (numbered := re.fullmatch(r"(.*?)(\d{1,18})", name)):
            return stable_hash(seed, name)
        run, place = divmod(int(numbered[2]), _RUN)
        return stable_hash(seed, numbered[1], run) // _RUN * _RUN + place

    return np.array([lot(str(name)) for name in names], np.int64)


def check_frame(frame: np.ndarray, shape: tuple[int, ...]) -> None:
    values = int(np.prod(shape))
    if len(frame) < 2:
        raise InputError(f"The templates need at least two classes; got only {str(frame[0])!r}.")
    if len(frame) > MOST_CLASSES:
        raise InputError(f"The templates have {len(frame):,} classes; the limit is {MOST_CLASSES:,}.")
    if values < 2:
        raise InputError(f"A template needs at least two values to be correlated; got the shape {shape}.")
    if values * len(frame) > MOST_VALUES_PER_SOURCE:
        raise InputError(
            f"One source holds {len(frame):,} templates of {values:,} values; the limit is "
            f"{MOST_VALUES_PER_SOURCE:,} values in all. Shrink the templates, for example with --size 64x64."
        )


class Library(ABC):
    """frame: the sorted class labels. shape: one template's. templates, sources: how many there are."""

    frame: np.ndarray
    shape: tuple[int, ...]
    templates: int
    sources: int

    @abstractmethod
    def draw(self, count: int, seed: int) -> Sources:
        """The ``count`` sources with the lowest ``lots``."""

    @abstractmethod
    def ask(self, recipe: Recipe, query: Query) -> list[Tally]:
        """Put the query to all the sources, as the recipe describes them."""


class MemoryLibrary(Library):
    def __init__(self, held: Sources, frame: np.ndarray) -> None:
        self.held, self.frame, self.shape = held, frame, held.templates.shape[1:]
        self.templates, self.sources = len(held.classes), len(held)
        self._described: dict[Recipe, Sources] = {}

    def draw(self, count: int, seed: int) -> Sources:
        drawn = lots(self.held.names, seed)
        return self.held.select(drawn <= np.sort(drawn)[:count][-1])

    def ask(self, recipe: Recipe, query: Query) -> list[Tally]:
        if recipe not in self._described:
            self._described[recipe] = recipe.templates(self.held)
        return query([self._described[recipe]])
