"""The balancing of Li 2015, section 7.3.2, with imbalanced-learn's samplers."""

import numpy as np

from dsfusion_core.foundation.errors import check_choice

RESAMPLINGS = ("none", "under", "over", "smote", "borderline", "adasyn")


def _synthetic(x: np.ndarray, y: np.ndarray, label: int, wanted: int, method: str, seed: int) -> np.ndarray:
    """Up to about ``wanted`` new rows of one class, or none if the method has nothing to work from."""
    from imblearn.over_sampling import ADASYN, SMOTE, BorderlineSMOTE, RandomOverSampler

    count = int((y == label).sum())
    options, near = {"sampling_strategy": {label: count + wanted}, "random_state": seed}, min(5, count - 1)
    if method == "over":
        sampler = RandomOverSampler(**options)
    elif near < 1:
        return x[:0]
    elif method == "borderline":
        sampler = BorderlineSMOTE(**options, k_neighbors=near, m_neighbors=min(10, len(y) - 1))
    else:
        sampler = (
            SMOTE(**options, k_neighbors=near) if method == "smote" else ADASYN(**options, n_neighbors=near)
        )
    try:
        return sampler.fit_resample(x, y)[0][len(x) :]
    except (RuntimeError, ValueError):  # ADASYN, when no other class is near
        return x[:0]


def resample(
    x: np.ndarray, y: np.ndarray, method: str, seed: int, names: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """New rows, their classes, the row that each is (-1 if it was added), and notes on any fallback.

    A class over 110% of the even share is cut to that share at random. One under 90% is filled up to it by the
    method, unless that is ``under``. Classes between stay as they are.
    """
    check_choice("resampling", method, RESAMPLINGS)
    if method == "none":
        return x, y, np.arange(len(y)), []
    labels, counts = np.unique(y, return_counts=True)
    random, share, notes = np.random.default_rng(seed), len(y) / len(labels), []
    kept, added = [], {}
    for label, count in zip(labels.tolist(), counts.tolist(), strict=True):
        rows = np.flatnonzero(y == label)
        kept.append(random.choice(rows, round(share), replace=False) if count > 1.1 * share else rows)
        if count < 0.9 * share and round(share) > count and method != "under":
            for attempt in dict.fromkeys((method, "smote", "over")):
                added[label] = _synthetic(x, y, label, round(share) - count, attempt, seed % 2**32)
                if len(added[label]):
                    break
            if attempt != method:
                notes.append(
                    f"{method} had no neighbours to work from in the class {str(names[label])!r}, so {attempt} stood in"
                )
    rows = np.sort(np.concatenate(kept))
    new_y = np.repeat(list(added), [len(part) for part in added.values()]).astype(y.dtype) if added else y[:0]
    return (
        np.vstack([x[rows], *added.values()]),
        np.concatenate([y[rows], new_y]),
        np.concatenate([rows, np.full(len(new_y), -1)]),
        notes,
    )
