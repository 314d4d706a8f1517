"""The leading classes of each match, and the source that spoke most for each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.matches import NO_CHOICE, Matches
from dsfusion_core.matching.speakers import NO_SOURCE


@dataclass(frozen=True, eq=False)
class Ranking:
    """One entry for each leading class of each candidate that has a label, by candidate and then by rank.

    Attributes
    ----------
    rows : ndarray
        The candidate's position among the matches.
    ranks : ndarray
        From 1, which is the candidate's label.
    classes : ndarray
        Positions in the frame.
    belief, plausibility : ndarray
        Of the class.
    source_keys : ndarray
        The key of the source whose template of the class correlates best (see ``source_keys``), or NO_SOURCE.
    correlations : ndarray
        That correlation, in the first view, or 0.
    """

    rows: np.ndarray
    ranks: np.ndarray
    classes: np.ndarray
    belief: np.ndarray
    plausibility: np.ndarray
    source_keys: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(cls, matches: Matches, top: int) -> Self:
        """The ``top`` leading classes. Their sources are known if the matcher was asked for as many."""
        choice = matches.choice
        decided = np.flatnonzero(choice != NO_CHOICE)
        top = min(top, len(matches.frame))

        # Belief rises with support, but far classes may all have a belief of 0. Their support still ranks them.
        behind = -matches._standing[decided]
        behind[np.arange(len(decided)), choice[decided]] = -np.inf
        by_rank = np.empty((len(decided), top), np.int64)
        for rank in range(top):
            by_rank[:, rank] = behind.argmin(axis=1)
            behind[np.arange(len(decided)), by_rank[:, rank]] = np.inf

        rows = np.repeat(decided, top)
        classes = by_rank.ravel()
        belief = matches.masses[rows, classes]
        keys = np.full(len(rows), NO_SOURCE)
        correlations = np.zeros(len(rows), np.float32)
        if matches._speakers is not None:
            keys = matches._speakers.keys[rows, classes]
            correlations = matches._speakers.correlations[rows, classes]
        ranks = np.tile(np.arange(1, top + 1), len(decided))
        plausibility = np.minimum(belief + matches.uncertainty[rows], 1.0)
        return cls(rows, ranks, classes, belief, plausibility, keys, correlations)
