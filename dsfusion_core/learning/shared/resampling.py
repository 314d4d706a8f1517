"""The balancing of classes of Li 2015, section 7.3.2, with imbalanced-learn's samplers."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.errors import check_choice

RESAMPLINGS = ("none", "under", "over", "smote", "borderline", "adasyn")

# A class between these multiples of the even share stays as it is (section 7.3.2).
_TOO_FEW = 0.9
_TOO_MANY = 1.1
# imbalanced-learn's defaults, which are lowered for a small class.
_NEIGHBOURS = 5
_BORDER_NEIGHBOURS = 10


@dataclass(frozen=True, eq=False)
class Resampled:
    """Training rows after balancing. The original rows that were kept come first."""

    x: np.ndarray  # (rows, features)
    y: np.ndarray  # (rows,)
    origin: np.ndarray  # (rows,): each row's number in the input, or -1 if it was added
    notes: list[str]  # where one method stood in for another


def _new_rows(x: np.ndarray, y: np.ndarray, label: int, wanted: int, method: str, seed: int) -> np.ndarray:
    """Up to about ``wanted`` new rows of one class, or none if the method has nothing to work from."""
    from imblearn.over_sampling import ADASYN, SMOTE, BorderlineSMOTE, RandomOverSampler  # slow to import

    count = int((y == label).sum())
    options = {"sampling_strategy": {label: count + wanted}, "random_state": seed}
    neighbours = min(_NEIGHBOURS, count - 1)
    if method == "over":
        sampler = RandomOverSampler(**options)
    elif neighbours < 1:
        return x[:0]
    elif method == "borderline":
        border_neighbours = min(_BORDER_NEIGHBOURS, len(y) - 1)
        sampler = BorderlineSMOTE(**options, k_neighbors=neighbours, m_neighbors=border_neighbours)
    elif method == "smote":
        sampler = SMOTE(**options, k_neighbors=neighbours)
    else:
        sampler = ADASYN(**options, n_neighbors=neighbours)
    try:
        all_rows, _ = sampler.fit_resample(x, y)
    except (RuntimeError, ValueError):  # ADASYN, when no other class is near
        return x[:0]
    return all_rows[len(x) :]


def resample(x: np.ndarray, y: np.ndarray, method: str, seed: int, labels: np.ndarray) -> Resampled:
    """Even out the classes. ``y`` holds positions in ``labels``, which names them for the notes.

    A class over 110% of the even share is cut to that share at random. One under 90% is filled up to it by the
    method, unless that is ``under``.
    """
    check_choice("resampling", method, RESAMPLINGS)
    if method == "none":
        return Resampled(x, y, np.arange(len(y)), [])

    random = np.random.default_rng(seed)
    present = np.unique(y).tolist()
    even_share = len(y) / len(present)
    target = round(even_share)
    kept, added_x, added_y, notes = [], [], [], []
    for label in present:
        rows = np.flatnonzero(y == label)
        if len(rows) > _TOO_MANY * even_share:
            kept.append(random.choice(rows, target, replace=False))
            continue
        kept.append(rows)
        if method == "under" or len(rows) >= min(_TOO_FEW * even_share, target):
            continue

        # Fill the class up. SMOTE, and then plain copies, stand in for a method that finds nothing.
        for attempt in dict.fromkeys((method, "smote", "over")):
            new_rows = _new_rows(x, y, label, target - len(rows), attempt, seed % 2**32)
            if len(new_rows):
                break
        if attempt != method:
            notes.append(
                f"{method} had no neighbours to work from in the class {str(labels[label])!r}, so {attempt} stood in"
            )
        added_x.append(new_rows)
        added_y.append(np.full(len(new_rows), label, y.dtype))

    originals = np.sort(np.concatenate(kept))
    return Resampled(
        x=np.vstack([x[originals], *added_x]),
        y=np.concatenate([y[originals], *added_y]),
        origin=np.concatenate([originals, np.full(sum(map(len, added_y)), -1)]),
        notes=notes,
    )
