"""The result of matching: fused masses, and what follows from them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.belief.decisions import TIE
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.speakers import Speakers
from dsfusion_core.matching.trust.appearance import Appearance, no_appearance
from dsfusion_core.matching.trust.calibration import Calibration
from dsfusion_core.matching.trust.examples import NOT_IN_FRAME, Clues, LabelledClues

NO_CHOICE = -1
_COPY_FROM = 1 - 1e-5  # float32 leaves an exact copy a few millionths short of 1
DEFAULT_FALSE_ALARMS = 0.05
UNCALIBRATED = (
    "there are too few templates of each class to test some against the rest, and no calibration set"
)


@dataclass(frozen=True, eq=False)
class Matches:
    """The fused result for each candidate, as ``match_arrays`` returns it.

    Parameters
    ----------
    frame : ndarray of shape (n_classes,)
        The sorted labels.
    masses : ndarray of shape (n_candidates, n_classes + 1)
        The fused mass of each class, then that of the whole frame.
    conflict : ndarray of shape (n_candidates,)
        The weight of conflict between the sources, -log(1 - K), in nats.

    Examples
    --------
    >>> from dsfusion_core.matching import match_arrays
    >>> templates = [[0, 1, 2], [2, 1, 0]]
    >>> matches = match_arrays(templates, ["up", "down"], [[5, 6, 8], [3, 3, 3]], method="paper")
    >>> matches.labels.tolist()
    ['up', None]
    >>> matches.status.tolist()
    ['matched', 'blank']
    >>> matches.uncertainty.round(2).tolist()
    [0.04, 1.0]
    """

    frame: np.ndarray
    masses: np.ndarray
    conflict: np.ndarray
    # The first three of these names are part of the released signature.
    _standing: np.ndarray = field(repr=False)  # the log support of each class
    _strength: np.ndarray = field(repr=False)  # the best correlation with each class
    _calibration: tuple[Calibration | None, ...] | None = field(repr=False)  # one for each route
    _appearance: Appearance | None = field(default=None, repr=False)
    _routes: np.ndarray | None = field(default=None, repr=False)
    _is_blank: np.ndarray | None = field(default=None, repr=False)
    _false_alarms: float = field(default=DEFAULT_FALSE_ALARMS, repr=False)
    _speakers: Speakers | None = field(default=None, repr=False)

    @property
    def choice(self) -> np.ndarray:
        """(n_candidates,): where in the frame the most believed class is; the first of a tie; -1 with no evidence."""
        beliefs = self.masses[:, :-1]
        highest = self.belief
        first_of_leaders = np.argmax(beliefs >= highest[:, None] * (1 - TIE), axis=1)
        return np.where(highest > 0, first_of_leaders, NO_CHOICE)

    @property
    def labels(self) -> np.ndarray:
        """(n_candidates,): the label of the most believed class, or None with no evidence."""
        labels_then_none = np.array([*self.frame.tolist(), None], dtype=object)
        return labels_then_none[self.choice]

    @property
    def belief(self) -> np.ndarray:
        """(n_candidates,): the mass on the chosen class, from 0 to 1. It is not the probability of being right."""
        return self.masses[:, :-1].max(axis=1)

    @property
    def uncertainty(self) -> np.ndarray:
        """(n_candidates,): the mass on the whole frame, from 0 to 1."""
        return self.masses[:, -1]

    @property
    def plausibility(self) -> np.ndarray:
        """(n_candidates,): the mass that does not speak against the chosen class, which is belief plus uncertainty."""
        return np.minimum(self.belief + self.uncertainty, 1.0)

    @property
    def confidence(self) -> np.ndarray:
        """(n_candidates,): the calibrated probability that the label is right, allowing for a new class.

        It is NaN where there is no label, or if there was nothing to learn it from.
        """
        confidence = np.full(len(self.masses), np.nan)
        for rows, calibration, clues in self._calibrated_routes():
            confidence[rows] = calibration.confidence(clues)
        return confidence

    @property
    def novelty(self) -> np.ndarray:
        """(n_candidates,): the share of known examples that fit the templates better, from 0 to 1.

        It is 1 where there is no label, and NaN if there were no known examples to compare with.
        """
        novelty = np.where(self.choice == NO_CHOICE, 1.0, np.nan)
        for rows, calibration, clues in self._calibrated_routes():
            novelty[rows] = calibration.novelty(clues)
        return novelty

    @property
    def status(self) -> np.ndarray:
        """(n_candidates,): "matched"; "unknown" if it is like no class of the templates; "blank" if it shows nothing."""
        is_unknown = self.choice == NO_CHOICE
        for rows, calibration, clues in self._calibrated_routes():
            is_unknown[rows] = calibration.is_unknown(clues, self._false_alarms)
        status = np.where(is_unknown, "unknown", "matched")
        if self._is_blank is not None:
            status[self._is_blank] = "blank"
        return status

    def prediction_sets(self, coverage: float = 0.95) -> np.ndarray:
        """Find the classes that each candidate could be. The weaker its evidence, the more they are.

        Parameters
        ----------
        coverage : float, default 0.95
            How often, on average, a set should hold the true class. Above 0 and under 1.

        Returns
        -------
        ndarray of bool, of shape (n_candidates, n_classes)
            Whether each class of the frame is in the candidate's set.

        Raises
        ------
        InputError
            If the coverage is out of range, or there was nothing to learn the sets from.
        """
        if not any(self._calibration or ()):
            raise InputError(f"Prediction sets cannot be learned: {UNCALIBRATED}.")
        sets = np.ones(self._standing.shape, bool)
        for rows, calibration, clues in self._calibrated_routes():
            sets[rows] = calibration.prediction_sets(clues, coverage)
        return sets

    def _clues(self) -> Clues:
        return Clues(self._standing, self._strength, self._appearance or no_appearance(self.masses))

    def _calibrated_routes(self) -> Iterator[tuple[np.ndarray, Calibration, Clues]]:
        """For each route that has a calibration: a mask of its decided candidates, that calibration, and their clues."""
        for position, calibration in enumerate(self._calibration or ()):
            if calibration is not None:
                rows = (self._routes == position) & (self.choice != NO_CHOICE)
                yield rows, calibration, self._clues().take(rows)


def labelled_clues(matches: Matches, truth: np.ndarray) -> LabelledClues:
    """Matches with their true labels, to calibrate on. Those with no decision say nothing, and are left out."""
    positions = {label: position for position, label in enumerate(matches.frame.tolist())}
    classes = np.array([positions.get(label, NOT_IN_FRAME) for label in truth.tolist()])
    examples = LabelledClues(matches._clues(), classes, is_damaged=np.zeros(len(classes), bool))
    return examples.take(matches.choice != NO_CHOICE).narrowed()


def nearest_labels(matches: Matches) -> np.ndarray:
    """What the nearest neighbour would answer on the same description: the rival that shows what fusion adds."""
    nearest = np.where(matches.choice == NO_CHOICE, NO_CHOICE, matches._strength.argmax(axis=1))
    return np.array([*matches.frame.tolist(), None], dtype=object)[nearest]


def are_copies(matches: Matches) -> np.ndarray:
    """A mask of the candidates that correlate with a template as only a copy of it would."""
    return matches._strength.max(axis=1) > _COPY_FROM


def took_noisy_route(matches: Matches) -> np.ndarray:
    """A mask of the candidates that were too noisy for the matcher's main route."""
    if matches._routes is None:
        return np.zeros(len(matches.masses), bool)
    return matches._routes > 0
