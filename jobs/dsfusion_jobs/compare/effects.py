"""The table ``effects``: each task tests a few features, and the driver ranks and corrects them all."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsfusion_core.statistics import effects
from dsfusion_jobs.compare.design import ComparisonDesign

_TOP_FRACTION = 10  # by default, a subject's best tenth of the features rank high


@dataclass(frozen=True, eq=False)
class FeatureSlice:
    """Some rows of one task's features."""

    origin: tuple[int, int]  # the partition, and the block within it, which give the rows' order
    positions: np.ndarray  # (n_features,), among the table's columns
    is_text: list[bool]  # for each feature; its values are then NaN
    conditions: np.ndarray  # (n_rows,), counted from 0
    subjects: np.ndarray  # (n_rows,)
    values: np.ndarray  # (n_rows, n_features)


@dataclass(frozen=True, eq=False)
class TestedFeatures:
    """What one task gives."""

    rows: pd.DataFrame  # of ``effects``, with ``position`` and ``is_text`` beside
    subject_scores: pd.DataFrame  # each paired subject's own Fisher scores, with a column for each position


def run_tests(slices: list[FeatureSlice], design: ComparisonDesign) -> TestedFeatures:
    """Test one task's features, given all their rows."""
    slices = sorted(slices, key=lambda part: part.origin)
    positions = slices[0].positions
    labels = np.concatenate([part.conditions for part in slices])
    values = np.vstack([part.values for part in slices])
    subjects = np.concatenate([part.subjects for part in slices]) if design.by_subject else None
    if subjects is not None and design.normalise:
        values = effects.standardised_within(values, subjects)
    units = effects.units_of(values, labels, len(design.conditions), subjects, design.paired)

    # These columns are the same for every test.
    shared = {
        "position": positions,
        "is_text": np.any([part.is_text for part in slices], axis=0),
        "fisher_score": effects.fisher_scores(values, labels),
    }
    for condition, means in zip(
        design.conditions, effects.condition_means(units, design.paired), strict=True
    ):
        shared[f"mean_{condition}"] = means
    rows = pd.concat([effects.run_test(units, kind, design.paired).assign(**shared) for kind in design.tests])

    scores = []
    if design.paired:
        for subject_rows in pd.Series(labels).groupby(subjects).indices.values():
            scores.append(effects.fisher_scores(values[subject_rows], labels[subject_rows]))
    return TestedFeatures(rows, pd.DataFrame(np.reshape(scores, (-1, len(positions))), columns=positions))


def _top_shares(subject_scores: pd.DataFrame, top: int | None) -> pd.Series:
    """For each feature, the share of subjects for whom it is among the best ``top``."""
    n_best = top or max(1, subject_scores.shape[1] // _TOP_FRACTION)
    ranks = subject_scores.dropna(how="all").rank(axis=1, ascending=False)
    return (ranks <= n_best).mean()


def _insert_after(table: pd.DataFrame, column: str, name: str, values: pd.Series) -> None:
    table.insert(table.columns.get_loc(column) + 1, name, values)


def gather_tests(results: list[TestedFeatures], names: list[str], top: int | None) -> pd.DataFrame:
    """All the tasks' rows, with each feature's name and its ``top_share``."""
    table = pd.concat([result.rows for result in results], ignore_index=True)
    table.insert(0, "feature", np.array(names, object)[table.position])
    shares = _top_shares(pd.concat([result.subject_scores for result in results], axis=1), top)
    _insert_after(table, "fisher_score", "top_share", table.position.map(shares))
    return table


def corrected_and_sorted(table: pd.DataFrame) -> pd.DataFrame:
    """The finished table, from the gathered rows of the numeric features."""
    table = table.drop(columns="is_text")
    corrected_p = table.groupby("test").p.transform(lambda p: effects.corrected(p.to_numpy()))
    _insert_after(table, "p", "corrected_p", corrected_p)
    return table.sort_values(["p", "position", "test"]).drop(columns="position").reset_index(drop=True)
