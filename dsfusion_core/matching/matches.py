"""The result of matching: fused masses, and what follows from them."""

from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.belief.decisions import TIE
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.trust import NOT_IN_FRAME, Calibration, CalibrationExamples

NO_CHOICE = -1
UNCALIBRATED = "the templates have too few sources to hold some out, and there is no calibration set"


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
    >>> matches.uncertainty.round(2).tolist()
    [0.04, 1.0]
    """

    frame: np.ndarray
    masses: np.ndarray
    conflict: np.ndarray
    # These names are part of the released signature.
    _standing: np.ndarray = field(repr=False)  # (n_candidates, n_classes), from trust.log_support
    _strength: np.ndarray = field(repr=False)  # (n_candidates,), the best correlation with any template
    _calibration: Calibration | None = field(repr=False)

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
        """(n_candidates,): the calibrated probability that the label is right.

        It is NaN where there is no label, or if there was nothing to learn it from.
        """
        if self._calibration is None:
            return np.full(len(self.masses), np.nan)
        confidence = self._calibration.confidence(self._standing, self._strength)
        return np.where(self.belief > 0, confidence, np.nan)

    def prediction_sets(self, coverage: float = 0.95) -> np.ndarray:
        """Find the classes that each candidate could be.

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
        if self._calibration is None:
            raise InputError(f"Prediction sets cannot be learned: {UNCALIBRATED}.")
        behind_leader = self._standing.max(axis=1, keepdims=True) - self._standing
        return behind_leader <= self._calibration.widest_gap(coverage) + TIE


def calibration_examples(matches: Matches, truth: np.ndarray) -> CalibrationExamples:
    """Matches with their true labels, to calibrate on. Those with no decision say nothing, and are left out."""
    positions = {label: position for position, label in enumerate(matches.frame.tolist())}
    classes = np.array([positions.get(label, NOT_IN_FRAME) for label in truth.tolist()])
    decided = matches.choice != NO_CHOICE
    return CalibrationExamples.of(matches._standing[decided], matches._strength[decided], classes[decided])
