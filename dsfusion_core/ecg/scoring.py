"""Detections against reference beats, matched one to one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.compiled import compiled

BEAT_SYMBOLS = "NLRBAaJSVrFejnE/fQ?"  # the WFDB annotations that mark a beat
WINDOW_S = 0.15  # the customary tolerance in scoring QRS detectors
_FAST_WINDOW_SHARE = 0.25  # of the usual interval; chosen by hand


@compiled
def pair_up(found: np.ndarray, reference: np.ndarray, reach: float) -> np.ndarray:
    """For each detection, the position of its reference beat within ``reach``, or -1. Both are sorted.

    Pairs form from left to right, which gives the most; a nearer detection is preferred where that costs none.
    """
    partners = np.full(len(found), -1)
    j = 0  # the first reference beat that is still free
    for i in range(len(found)):
        while j < len(reference) and reference[j] < found[i] - reach:
            j += 1
        if j == len(reference) or not reference[j] <= found[i] + reach:
            continue
        if i + 1 < len(found):
            next_is_nearer = abs(found[i + 1] - reference[j]) < abs(found[i] - reference[j])
            next_has_another = j + 1 < len(reference) and reference[j + 1] <= found[i + 1] + reach
            if next_is_nearer and not next_has_another:
                continue
        partners[i] = j
        j += 1
    return partners


@dataclass(frozen=True, eq=False)
class Score:
    """How detections compare with reference beats.

    Parameters
    ----------
    reference : int
        The number of reference beats that count.
    missed : int
        How many of them no detection matches.
    is_false : ndarray of bool, of shape (n_found,)
        Which detections match no reference beat.
    """

    reference: int
    missed: int
    is_false: np.ndarray

    @property
    def false(self) -> int:
        """The number of detections that match no reference beat."""
        return int(self.is_false.sum())

    @property
    def error(self) -> float | None:
        """False plus missed beats over reference beats, or None if there are no reference beats."""
        return (self.false + self.missed) / self.reference if self.reference else None


def _outside(samples: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether each sample lies in none of the (first, last) spans: as many have ended as have begun."""
    n_begun = np.searchsorted(np.sort(spans[:, 0]), samples, "right")
    n_ended = np.searchsorted(np.sort(spans[:, 1]), samples)
    return n_begun == n_ended


def score_beats(
    found: ArrayLike, reference: ArrayLike, rate_hz: float, ignore: ArrayLike = (), window_s: float = WINDOW_S
) -> Score:
    """Match detections to reference beats, one to one.

    Parameters
    ----------
    found : array-like of shape (n_found,)
        The samples of the detections, in any order.
    reference : array-like of shape (n_reference,)
        The samples of the true beats, in any order.
    rate_hz : float
        The rate at which the samples count.
    ignore : array-like of shape (n_spans, 2)
        The first and last samples of spans in which nothing counts, such as ventricular flutter.
    window_s : float
        How far a detection may lie from its beat. The customary 150 ms is too wide for a small animal.

    Returns
    -------
    Score
        It has the counts ``reference``, ``false`` and ``missed``; ``error``, which is false plus missed over
        reference, or None with no reference beats; and the mask ``is_false``, in the order of ``found``.

    Examples
    --------
    >>> from dsfusion_core.ecg import score_beats
    >>> score = score_beats([101, 198, 250, 400], [100, 200, 300, 400], rate_hz=100)
    >>> score.false, score.missed, score.error
    (1, 1, 0.5)
    """
    detections = np.asarray(found, float)
    spans = np.asarray(ignore, float).reshape(-1, 2)
    truth = np.sort(np.asarray(reference, float))
    truth = truth[_outside(truth, spans)]

    order = np.argsort(detections)
    matched = np.empty(len(detections), bool)
    matched[order] = pair_up(detections[order], truth, window_s * rate_hz) >= 0
    return Score(
        reference=len(truth),
        missed=len(truth) - int(matched.sum()),
        is_false=~matched & _outside(detections, spans),
    )


def fair_window_s(reference: np.ndarray, rate_hz: float) -> float:
    """The customary tolerance, or less for a heart so fast that any moment would lie within it of a beat."""
    if len(reference) < 2:
        return WINDOW_S
    interval_s = float(np.median(np.diff(np.sort(reference)))) / rate_hz
    return WINDOW_S if interval_s > 2 * WINDOW_S else _FAST_WINDOW_SHARE * interval_s


def reference_beats(samples: np.ndarray, symbols: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """From WFDB annotations: the beats, and the (n_spans, 2) spans of flutter between ``[`` and ``]``."""
    flutter = []
    onset = None
    for sample, symbol in zip(samples.tolist(), symbols, strict=True):
        if symbol == "[" and onset is None:
            onset = sample
        elif symbol == "]" and onset is not None:
            flutter.append((onset, sample))
            onset = None
    if onset is not None:
        flutter.append((onset, np.inf))
    is_beat = np.isin(symbols, list(BEAT_SYMBOLS))
    return samples[is_beat], np.array(flutter, float).reshape(-1, 2)
