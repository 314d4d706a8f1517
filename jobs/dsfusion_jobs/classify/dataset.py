"""The training table as arrays, which every executor holds whole."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.shared.splits import LabelledRows
from dsfusion_jobs.classify.columns import (
    choose_features,
    feature_names,
    read_targets,
    shared_column,
    views_by_pattern,
)
from dsfusion_jobs.classify.giveaways import giveaway_warnings
from dsfusion_jobs.classify.labels import usable_labels
from dsfusion_jobs.classify.options import ColumnOptions, LabelOptions
from dsfusion_jobs.formats.models.encoding import TableEncoding
from dsfusion_jobs.formats.tables.columns import labels_of
from dsfusion_jobs.formats.tables.roles import ColumnRole
from dsfusion_jobs.formats.tables.spellings import one_spelling
from dsfusion_jobs.formats.tables.table import Table


@dataclass(frozen=True, eq=False)
class Dataset:
    """The labelled rows, in order of time within each record. A label may be ambiguous."""

    x: np.ndarray  # (rows, features)
    rows: LabelledRows
    row_numbers: np.ndarray  # (rows,): each one's place in the input table
    classes: list[str]
    names: list[str]  # of the features
    views: dict[str, list[int]]
    encodings: list[TableEncoding]  # how each table became features
    roles: list[list[ColumnRole]]  # of each table's columns
    targets: np.ndarray  # (rows, targets)
    unlabelled: np.ndarray  # (other rows, features); empty unless the method uses them
    unlabelled_subjects: np.ndarray  # (other rows,)

    def frame(self, rows: np.ndarray) -> pd.DataFrame:
        """Some rows' features, with their names."""
        return pd.DataFrame(self.x[rows], columns=self.names, copy=False)

    def truth(self, rows: np.ndarray) -> np.ndarray:
        """Each row's class by number, and -1 where its label is ambiguous."""
        return pd.Index(self.classes).get_indexer(self.rows.labels[rows])

    def without_features(self) -> Self:
        """A light copy, which is enough for scoring."""
        return replace(self, x=self.x[:0], targets=self.targets[:0], unlabelled=self.unlabelled[:0])


def _text_or_empty(table: Table, position: int) -> np.ndarray:
    return table.text(position, allow_empty=True)


def _read_times(tables: list[Table]) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's start, and the (2, rows) span of signal that it draws on; None unless every row has times."""
    starts = shared_column(tables, "start_s", Table.numbers).values
    ends = shared_column(tables, "end_s", Table.numbers).values
    lookbacks = shared_column(tables, "lookback_start_s", Table.numbers).values
    if starts is None or ends is None or not np.isfinite(starts + ends).all():
        return None
    earliest = starts if lookbacks is None else np.fmin(starts, lookbacks)
    return starts, np.array([earliest, ends])


def _read_origins(tables: list[Table], groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's subject, which is its group if there are groups; and a name for its record."""
    subjects = shared_column(tables, "subject", _text_or_empty).values
    records = shared_column(tables, "record", _text_or_empty).values
    if subjects is None:
        subjects = np.full(len(tables[0]), "") if groups is None else groups
    # Two subjects' records may have one name.
    records = subjects if records is None else np.char.add(subjects, np.char.add("/", records))
    subjects = subjects if groups is None else groups
    # A subject that is 7 in one part and 7.0 in another would leak across folds.
    return one_spelling(set(subjects.tolist())).apply(subjects), records


def build_dataset(
    tables: list[Table],
    has_headers: list[bool],
    row_numbers: np.ndarray,
    columns: ColumnOptions,
    label_options: LabelOptions,
    warnings: list[str],
) -> Dataset:
    """Turn tables of the same rows into arrays. It adds to ``warnings``."""
    label = shared_column(tables, columns.label, labels_of, "--label")
    group = shared_column(tables, columns.group, Table.text, "--group")
    assert label.values is not None
    subjects, records = _read_origins(tables, group.values)
    times = _read_times(tables)

    n_rows = len(row_numbers)
    encodings, roles = choose_features(tables, has_headers, label, group, columns, warnings)
    names = feature_names(encodings)
    if not names:
        raise InputError(f"{tables[0].path} has no usable feature: each is empty, constant or free text.")
    x = np.hstack([encoding.encode(table, n_rows) for encoding, table in zip(encodings, tables, strict=True)])
    targets = read_targets(tables, columns.targets)
    labels, classes = usable_labels(label.values, columns.label, label_options, warnings)

    # Put each record's rows in order of time, and set the unlabelled ones apart.
    order = np.arange(n_rows)
    spans = None
    if times is not None:
        starts, spans = times
        order = np.lexsort([starts, pd.factorize(records)[0]])
    labelled = order[labels[order] != ""]
    unlabelled = order[label.values[order] == ""] if label_options.uses_unlabelled else order[:0]
    if spans is not None:
        spans = spans[:, labelled]
    warnings += giveaway_warnings(x[labelled], names, labels[labelled])

    return Dataset(
        x=x[labelled],
        rows=LabelledRows(labels[labelled], subjects[labelled], records[labelled], spans),
        row_numbers=row_numbers[labelled],
        classes=classes,
        names=names,
        views=views_by_pattern(names, columns.views),
        encodings=encodings,
        roles=roles,
        targets=targets[labelled],
        unlabelled=x[unlabelled],
        unlabelled_subjects=subjects[unlabelled],
    )
