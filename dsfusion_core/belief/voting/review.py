"""What the votes add to each decision, and the items on which another look would help most."""

import numpy as np
import pandas as pd

from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.voting.ballots import NO_TRUTH, Ballots
from dsfusion_core.belief.voting.calibration import Calibration

MOST_REVIEWED = 10_000
_FEW_VOTES = 3  # chosen by hand


def decision_columns(
    probabilities: np.ndarray,
    leader: np.ndarray,
    truth: np.ndarray,
    frame: Frame,
    calibration: Calibration,
    coverage: float | None,
) -> dict[str, np.ndarray]:
    """``confidence`` in each item's leading label, its ``truth`` and, with a coverage, its set. Missing cells are None."""
    rows = np.arange(len(leader))
    columns = {
        "confidence": probabilities[rows, leader],
        "prediction_set": np.full(len(rows), None),
        "set_size": np.full(len(rows), None),
        "truth": np.array([*frame.labels, None], object)[truth],
    }
    if coverage is not None:
        sets = calibration.prediction_sets(probabilities, coverage)
        sets[rows, leader] = True
        distinct, positions = np.unique(
            np.packbits(sets, axis=1, bitorder="little"), axis=0, return_inverse=True
        )
        names = [frame.name(int.from_bytes(bits.tobytes(), "little")) for bits in distinct]
        columns["prediction_set"] = np.array(names, object)[positions.ravel()]
        columns["set_size"] = sets.sum(axis=1)
    return columns


def most_doubtful(*parts: pd.DataFrame) -> pd.DataFrame:
    """The top of the rows of several parts, in an order that does not depend on the parts."""
    rows = pd.concat(parts, ignore_index=True)
    ranked = rows.assign(key=-rows.gain.round(9), name=rows.item.astype(str)).sort_values(["key", "name"])
    return ranked[rows.columns].head(MOST_REVIEWED).reset_index(drop=True)


def for_review(
    items: pd.Series, ballots: Ballots, probabilities: np.ndarray, leader: np.ndarray, frame: Frame
) -> pd.DataFrame:
    """The items with no truth whose label is most likely wrong. ``gain`` is the chance that a sure look corrects it."""
    gains = 1 - probabilities[np.arange(len(leader)), leader]
    rows = np.flatnonzero(ballots.truth == NO_TRUTH)
    if len(rows) > MOST_REVIEWED:
        least = np.partition(gains[rows].round(9), -MOST_REVIEWED)[-MOST_REVIEWED]
        rows = rows[gains[rows].round(9) >= least]

    rivals = probabilities[rows]
    rivals[np.arange(len(rows)), leader[rows]] = -1
    labels = np.array(frame.labels, object)
    n_votes = ballots.sizes[rows]
    columns = {
        "item": items.iloc[rows].to_numpy(),
        "label": labels[leader[rows]],
        "runner_up": labels[rivals.argmax(axis=1)],
        "gain": gains[rows],
        "votes": n_votes,
        "reason": np.select(
            [n_votes == 0, n_votes < _FEW_VOTES], ["no votes", "few votes"], "split or weak votes"
        ),
    }
    return most_doubtful(pd.DataFrame(columns))
