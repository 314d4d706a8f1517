"""Features that alone tell every row's class, as a copy of the label or a code derived from it does."""

import numpy as np

from dsfusion_core.foundation.errors import listing

# Both chosen by hand, so that chance alone does not raise the warning.
_LEAST_ROWS = 20
_LEAST_ROWS_PER_RUN = 5


def _tells_the_class(values: np.ndarray, classes: np.ndarray, n_classes: int) -> bool:
    """Whether each value has one class, and either each class has a range of its own or the values are few."""
    is_known = ~np.isnan(values)
    order = np.argsort(values[is_known])
    values, classes = values[is_known][order], classes[is_known][order]
    if len(values) < max(_LEAST_ROWS, len(is_known) / 2):
        return False
    new_value = values[1:] != values[:-1]
    new_class = classes[1:] != classes[:-1]
    if (new_class & ~new_value).any() or np.count_nonzero(np.bincount(classes)) < n_classes:
        return False
    n_runs = new_class.sum() + 1 if new_class.sum() < n_classes else new_value.sum() + 1
    return bool(n_runs * _LEAST_ROWS_PER_RUN <= len(values))


def giveaway_warnings(x: np.ndarray, names: list[str], labels: np.ndarray) -> list[str]:
    """One warning, or none. The features ``site=a`` and ``site=b`` of a text column are judged together."""
    distinct, classes = np.unique(labels, return_inverse=True)
    by_column: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        by_column.setdefault(name.partition("=")[0], []).append(position)

    telling = []
    for name, positions in by_column.items():
        values = x[:, positions] @ np.arange(1, len(positions) + 1)  # for text, each word's number
        if _tells_the_class(values, classes, len(distinct)):
            telling.append(name)
    if not telling:
        return []
    return [
        f"Each of these features alone gives every row's label away: {listing(telling)}. If one was derived from "
        "the label, or is not known beforehand, leave it out with --ignore."
    ]
