"""Detections against reference beats, matched one to one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.compiled import compiled

BEAT_SYMBOLS = "NLRBAaJSVrFejnE/fQ?"
WINDOW_S = 0.15


@compiled
def pair_up(found: np.ndarray, reference: np.ndarray, reach: float) -> np.ndarray:
    """For each detection, its reference beat's position or -1. Both are sorted.

    Pairs form from left to right, which gives the most; a nearer detection is preferred where that costs none.
    """
    partner, j = np.full(len(found), -1), 0
    for i in range(len(found)):
        while j < len(reference) and reference[j] < found[i] - reach:
            j += 1
        if j < len(reference) and reference[j] <= found[i] + reach:
            nearer = i + 1 < len(found) and abs(found[i + 1] - reference[j]) < abs(found[i] - reference[j])
            if not nearer or (j + 1 < len(reference) and reference[j + 1] <= found[i + 1] + reach):
                partner[i] = j
                j += 1
    return partner


@dataclass(frozen=True, eq=False)
class Score:
    """``is_false`` marks the detections that match no reference beat."""

    reference: int
    missed: int
    is_false: np.ndarray

    @property
    def false(self) -> int:
        return int(self.is_false.sum())

    @property
    def error(self) -> float | None:
        """False plus missed beats over reference beats."""
        return (self.false + self.missed) / self.reference if self.reference else None


def score_beats(found: ArrayLike, reference: ArrayLike, rate_hz: float, ignore: ArrayLike = ()) -> Score:
    """Match sample numbers within 150 ms. ``ignore`` holds (first, last) spans in which nothing counts."""
    ours, theirs = np.asarray(found, float), np.sort(np.asarray(reference, float))
    spans = np.asarray(ignore, float).reshape(-1, 2)

    def counted(samples: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(spans[:, 0]), samples, "right") == np.searchsorted(
            np.sort(spans[:, 1]), samples
        )

    theirs, order = theirs[counted(theirs)], np.argsort(ours)
    matched = np.empty(len(ours), bool)
    matched[order] = pair_up(ours[order], theirs, WINDOW_S * rate_hz) >= 0
    return Score(len(theirs), len(theirs) - int(matched.sum()), ~matched & counted(ours))


def reference_beats(samples: np.ndarray, symbols: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """From WFDB annotations: the beats, and the spans of flutter between ``[`` and ``]``."""
    spans, opened = [], None
    for sample, symbol in zip(samples.tolist(), symbols, strict=True):
        if symbol == "[" and opened is None:
            opened = sample
        elif symbol == "]" and opened is not None:
            spans.append((opened, sample))
            opened = None
    if opened is not None:
        spans.append((opened, np.inf))
    return samples[np.isin(symbols, list(BEAT_SYMBOLS))], np.array(spans, float).reshape(-1, 2)
