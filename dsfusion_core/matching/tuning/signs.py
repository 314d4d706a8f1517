"""Decide whether an array and its negative are of one class."""

from dataclasses import replace

import numpy as np

from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.tuning.design import Design
from dsfusion_core.matching.tuning.held_out import Split

# Chosen by hand.
_PROBES_PER_SPLIT = 200
_RESTORED_SHARE = 0.7  # of the negatives, which must be turned back
_HARMED_SHARE = 0.01  # of the probes, which may be negated by mistake


def sign_matters(design: Design, splits: list[Split], asked: Invariance) -> bool:
    """The sign matters unless negated probes can be told from whole ones, and so be turned back.

    They cannot where one class is the negative of another.
    """
    if "polarity" in asked.matters + asked.ignored or not splits:
        return "polarity" not in asked.ignored
    restored = []
    harmed = []
    for split in splits:
        sign_check = replace(design, views=design.views[:1], checks_sign=True).route(split.fit).sign_check
        assert sign_check is not None
        probes = split.probes[:: 1 + len(split.probes) // _PROBES_PER_SPLIT].astype(np.float32)
        restored.append(~_are_equal(sign_check(-probes), -probes))
        harmed.append(~_are_equal(sign_check(probes), probes))
    return bool(
        np.concatenate(restored).mean() < _RESTORED_SHARE or np.concatenate(harmed).mean() > _HARMED_SHARE
    )


def _are_equal(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return ((left == right) | np.isnan(left)).reshape(len(left), -1).all(axis=1)
