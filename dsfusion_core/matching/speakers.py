"""Which source spoke most for each class: the one whose template correlates best with the candidate."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.matching.correlation import tiles
from dsfusion_core.matching.sources import Sources

NO_SOURCE = np.iinfo(np.int64).max
"""In place of a source's key, where no template of the class correlates above 0."""


def source_keys(names: np.ndarray) -> np.ndarray:
    """An integer for each source, that is the same wherever the source is held. A numbered source keeps its number."""
    if names.dtype.kind in "iu":
        return names.astype(np.int64)
    return np.array([stable_hash(str(name)) for name in names], np.int64)


@compiled
def _keep_loudest(
    correlations: np.ndarray,
    candidates: np.ndarray,
    classes: np.ndarray,
    keys: np.ndarray,
    loudest: np.ndarray,
    loudest_keys: np.ndarray,
) -> None:
    for row, class_ in enumerate(classes):
        for column, candidate in enumerate(candidates):
            correlation = correlations[row, column]
            so_far = loudest[candidate, class_]
            wins_tie = correlation == so_far and so_far > 0 and keys[row] < loudest_keys[candidate, class_]
            if correlation > so_far or wins_tie:
                loudest[candidate, class_] = correlation
                loudest_keys[candidate, class_] = keys[row]


@dataclass(frozen=True, eq=False)
class Speakers:
    """The best correlation with each class, and the key of the source that gave it, both (n_candidates, n_classes).

    ``a + b`` keeps the better of each, and the lower key of a tie, so order is free.
    """

    correlations: np.ndarray
    keys: np.ndarray

    @classmethod
    def none(cls, n_candidates: int, n_classes: int) -> Self:
        """Before any source has spoken."""
        shape = (n_candidates, n_classes)
        return cls(np.zeros(shape, np.float32), np.full(shape, NO_SOURCE))

    def hear(
        self, correlations: np.ndarray, candidates: np.ndarray, classes: np.ndarray, keys: np.ndarray
    ) -> None:
        """Take in correlations (templates, candidates), given each template's class and its source's key."""
        _keep_loudest(
            np.ascontiguousarray(correlations), candidates, classes, keys, self.correlations, self.keys
        )

    def __add__(self, other: Self) -> Self:
        wins_tie = (other.correlations == self.correlations) & (other.keys < self.keys)
        other_wins = (other.correlations > self.correlations) | wins_tie
        return type(self)(
            np.maximum(self.correlations, other.correlations), np.where(other_wins, other.keys, self.keys)
        )


def find_speakers(sources: Sources, standardised: np.ndarray, n_classes: int) -> Speakers:
    """Among all the templates of these sources."""
    speakers = Speakers.none(len(standardised), n_classes)
    keys = np.repeat(source_keys(sources.names), sources.sizes)
    candidates = np.arange(len(standardised))
    for tile in tiles(sources.templates, sources.starts, standardised):
        classes = sources.classes[tile.templates].copy()
        speakers.hear(tile.correlations, candidates[tile.candidates], classes, keys[tile.templates])
    return speakers
