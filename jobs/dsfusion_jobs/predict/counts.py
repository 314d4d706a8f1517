"""What the driver learns of the predictions."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_jobs.formats.models.scores import Caution

UNCERTAINTY_BINS = 20


@dataclass(frozen=True)
class PredictionCounts:
    """What the report needs. The counts of blocks add up."""

    by_truth_and_prediction: Counter[tuple[str, str | None]] = field(
        default_factory=Counter
    )  # None abstained
    by_uncertainty_bin: Counter[int] = field(default_factory=Counter)
    without_baseline: frozenset[str] = frozenset()  # people for whom the general committee answered
    blank_rows: int = 0  # with no feature at all
    unknown_rows: int = 0  # unlike training in every view
    covered_rows: int = 0  # whose prediction set holds their label

    def __add__(self, other: "PredictionCounts") -> "PredictionCounts":
        return PredictionCounts(
            self.by_truth_and_prediction + other.by_truth_and_prediction,
            self.by_uncertainty_bin + other.by_uncertainty_bin,
            self.without_baseline | other.without_baseline,
            self.blank_rows + other.blank_rows,
            self.unknown_rows + other.unknown_rows,
            self.covered_rows + other.covered_rows,
        )


def _count_covered(sets: np.ndarray, truth: np.ndarray, classes: list[str]) -> int:
    """Either class of an ambiguous label will do."""
    label_of_row, labels = pd.factorize(truth)
    allowed = np.array([np.isin(classes, [label, *label.split("|")]) for label in labels])
    return int((sets & allowed[label_of_row]).any(axis=1).sum())


def count_predictions(
    x: np.ndarray,
    truth: np.ndarray,
    verdict: Verdict,
    predictions: pa.Table,
    classes: list[str],
    caution: Caution,
) -> PredictionCounts:
    """Of one block. ``truth`` is empty text for a row with no label."""
    assert verdict.uncertainty is not None
    bins = np.minimum(verdict.uncertainty * UNCERTAINTY_BINS, UNCERTAINTY_BINS - 1).astype(int)
    n_covered = 0
    if caution.coverage is not None:
        n_covered = _count_covered(verdict.prediction_sets(caution.coverage), truth, classes)
    return PredictionCounts(
        Counter(zip(truth.tolist(), predictions["predicted"].to_pylist(), strict=True)),
        Counter(bins.tolist()),
        blank_rows=int(np.isnan(x).all(axis=1).sum()),
        unknown_rows=0 if verdict.is_unknown is None else int(verdict.is_unknown.sum()),
        covered_rows=n_covered,
    )
