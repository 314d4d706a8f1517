"""Tests on Spark. The table is transposed, so that each task holds every row of a few features."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from pyspark import RDD
from pyspark.sql import DataFrame

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.compare.design import ComparisonDesign, ComparisonOptions, choose_design
from dsfusion_jobs.compare.effects import FeatureSlice, corrected_and_sorted, gather_tests, run_tests
from dsfusion_jobs.compare.settings import ComparisonSettings
from dsfusion_jobs.formats.account import Account
from dsfusion_jobs.formats.tables.account import account_of_roles
from dsfusion_jobs.formats.tables.columns import feature_columns, labels_of, locate, numbers_or_text
from dsfusion_jobs.formats.tables.roles import ColumnRole, identifiers_among, role_warnings
from dsfusion_jobs.formats.tables.spellings import Spellings, one_spelling
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.vectors import with_vectors_spread
from dsfusion_jobs.inputs.tables import described
from dsfusion_jobs.runtime.blocks import from_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import checked
from dsfusion_jobs.runtime.tasks import by_number, map_capped

_TASK_CELLS = 1 << 22  # a memory bound: the values of one task are about 32 MiB
_ROWS_SEARCHED = 1_000  # for columns that only number the rows; chosen by hand


@dataclass(frozen=True, eq=False)
class Comparison:
    """The table ``effects``, how it was made, and what the user should know of it."""

    effects: pd.DataFrame
    design: ComparisonDesign
    warnings: list[str]
    account: Account


@dataclass(frozen=True)
class _KeyColumns:
    """Where a table keeps its labels and its subjects."""

    path: str
    names: list[str]
    label: int
    group: int | None
    labels: Spellings = field(default_factory=lambda: Spellings({}, []))
    subjects: Spellings = field(default_factory=lambda: Spellings({}, []))

    def read(self, block: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's label and subject, as text. Without a column of subjects, they are all empty."""
        if block.names != self.names:
            raise InputError(
                f"{block.path} has other columns than the first part of {self.path}. Give them the same."
            )
        labels = labels_of(block, self.label)
        subjects = np.full(len(block), "") if self.group is None else block.text(self.group)
        return self.labels.apply(labels), self.subjects.apply(subjects)

    def pairs(self, block: Table) -> Iterable[tuple[str, str]]:
        """The (label, subject) of each row."""
        labels, subjects = self.read(block)
        return zip(labels.tolist(), subjects.tolist(), strict=True)


def _slice_by_task(
    partition: int,
    blocks: Iterable[Table],
    keys: _KeyColumns,
    conditions: list[str],
    positions_by_task: list[np.ndarray],
) -> Iterator[tuple[int, FeatureSlice]]:
    """Cut each block of rows into a slice for each task, without the rows of other labels."""
    for number, block in enumerate(blocks):
        labels, subjects = keys.read(block)
        condition_numbers = pd.Index(conditions).get_indexer(labels)
        kept = condition_numbers >= 0
        for task, positions in enumerate(positions_by_task):
            columns = [numbers_or_text(block, position) for position in positions.tolist()]
            is_text = [column.dtype.kind == "U" for column in columns]
            values = np.full((len(block), len(columns)), np.nan)
            for k, column in enumerate(columns):
                if not is_text[k]:
                    values[:, k] = column
            part = FeatureSlice(
                origin=(partition, number),
                positions=positions,
                is_text=is_text,
                conditions=condition_numbers[kept],
                subjects=subjects[kept],
                values=values[kept],
            )
            yield task, part


def _column_warnings(gathered: pd.DataFrame, unprefixed: list[str]) -> list[str]:
    """Of the columns that were not tested, or could not be."""
    warnings = []
    if text := gathered.feature[gathered.is_text].unique().tolist():
        warnings.append(f"These columns hold text, and were not tested: {listing(text)}.")
    if unprefixed:
        warnings.append(
            f"These columns were not tested, since their names lack a prefix such as eeg__: {listing(unprefixed)}. "
            "Name them in --columns to test them."
        )
    if untestable := gathered.feature[gathered.p.isna() & ~gathered.is_text].unique().tolist():
        warnings.append(
            f"These features are constant or mostly missing, so their tests are null: {listing(untestable)}."
        )
    return warnings


def _count_rows(
    blocks: "RDD[Table]", keys: _KeyColumns, conditions: list[str] | None
) -> tuple[Counter[tuple[str, str]], _KeyColumns]:
    """The rows of each (label, subject), and the keys that read each of those in one spelling."""
    as_written = blocks.flatMap(keys.pairs).countByValue()
    labels = one_spelling({label for label, _ in as_written}, conditions or ())
    subjects = one_spelling({subject for _, subject in as_written})
    counts: Counter[tuple[str, str]] = Counter()
    for (label, subject), count in as_written.items():
        counts[labels.standard.get(label, label), subjects.standard.get(subject, subject)] += count
    return counts, replace(keys, labels=labels, subjects=subjects)


def _roles(
    keys: _KeyColumns, identifiers: dict[int, str], tested: set[str], chosen: set[str]
) -> list[ColumnRole]:
    roles = []
    for position, name in enumerate(keys.names):
        if position in (keys.label, keys.group):
            roles.append(ColumnRole(name, "label" if position == keys.label else "group"))
        elif position in identifiers:
            roles.append(ColumnRole(name, "identifier", identifiers[position]))
        elif name in tested:
            roles.append(ColumnRole(name, "feature"))
        else:
            roles.append(
                ColumnRole(name, "left out", "it holds text" if name in chosen else "it was not chosen")
            )
    return roles


def compare_tables(
    blocks: "RDD[Table]",
    path: str,
    options: ComparisonOptions,
    partitions: int | None,
    where: str | None = None,
) -> Comparison:
    """Test every feature of a table that comes as blocks of rows. ``path`` and ``where`` name it in messages."""
    blocks = blocks.filter(lambda block: len(block) > 0).map(
        partial(with_vectors_spread, kept=[options.label, *options.ignore])
    )
    starts = blocks.map(lambda block: block.take(np.arange(min(len(block), _ROWS_SEARCHED)))).take(1)
    if not starts:
        raise InputError(f"{described(path, where)} has no rows.")
    names = starts[0].names
    label = locate(path, names, options.label, "--label")
    group = None if options.group is None else locate(path, names, options.group, "--group")
    not_features = [label] if group is None else [label, group]
    features, unprefixed = feature_columns(path, names, not_features, options.columns, options.ignore)
    identifiers = identifiers_among(starts[0], features, options.columns)
    features = [position for position in features if position not in identifiers]
    if not features:
        raise InputError(
            f"{path} has only columns that number or name its rows. To test one, name it in --columns."
        )

    # 1. Count the rows of each label and subject, which settles the design.
    counts, keys = _count_rows(blocks, _KeyColumns(path, names, label, group), options.conditions)
    design = choose_design(counts, options)

    # 2. Deal the features out to enough tasks for the cores and for the memory, and test them there.
    n_for_cores = partitions or blocks.context.defaultParallelism
    n_for_memory = math.ceil(design.n_rows * len(features) / _TASK_CELLS)
    n_tasks = min(len(features), max(n_for_cores, n_for_memory))
    positions_by_task = np.array_split(features, n_tasks)
    slices = blocks.mapPartitionsWithIndex(
        partial(_slice_by_task, keys=keys, conditions=design.conditions, positions_by_task=positions_by_task)
    )
    by_task = by_number(slices, n_tasks, n_tasks)
    results = map_capped(by_task, lambda tasks: (run_tests(parts, design) for _, parts in tasks)).collect()

    # 3. Rank and correct over all the features.
    gathered = gather_tests(results, names, options.top)
    numeric = gathered[~gathered.is_text]
    if numeric.empty:
        raise InputError(f"{path} has no numeric feature.")
    warnings = keys.labels.remarks + design.warnings + _column_warnings(gathered, unprefixed)
    if group is None and any(name.lower() == "subject" for name in names):
        warnings.append(
            "Every row was counted as independent, but the table has a subject column. Rows of one subject are alike, "
            "so the p-values are too small. Pass --group subject."
        )
    roles = _roles(keys, identifiers, set(numeric.feature), set(gathered.feature))
    label_counts: Counter[str] = Counter()
    for (name, _), count in counts.items():
        label_counts[name] += count
    account = account_of_roles(replace(starts[0], path=path), roles, counts.total(), label_counts)
    return Comparison(corrected_and_sorted(numeric), design, warnings + role_warnings(path, roles), account)


def compare_features(frame: DataFrame, **settings: object) -> pd.DataFrame:
    """Test which features differ between conditions, and correct for their number.

    Parameters
    ----------
    frame : pyspark.sql.DataFrame
        A row for each observation, with a column of conditions, numeric features, and perhaps subjects.
    **settings
        The flags of ``dsfusion compare`` that say what to compare: ``label`` (the column of conditions, by
        default "label"), ``group`` (that of subjects, which then count once each), ``conditions``, ``test``,
        ``normalise``, ``top``, ``columns`` and ``ignore``.

    Returns
    -------
    pandas.DataFrame
        A row for each feature and test, by rising ``p``: ``feature``, ``test``, ``effect_size``, ``effect``,
        ``statistic``, ``p``, ``corrected_p`` (Benjamini and Hochberg's), ``units``, ``fisher_score``,
        ``top_share``, and ``mean_CONDITION`` for each condition.

    Raises
    ------
    InputError
        If a setting is wrong, a column is missing, or there are too few conditions, subjects or features.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.compare import compare_features
    >>> spark = SparkSession.builder.getOrCreate()
    >>> rows = [("rest", 60.0), ("rest", 64.0), ("task", 80.0), ("task", 86.0)]
    >>> effects = compare_features(spark.createDataFrame(rows, ["label", "pulse"]))
    >>> effects[["feature", "test", "mean_rest", "mean_task"]].values.tolist()
    [['pulse', 'Welch t', 62.0, 83.0]]
    """
    check_executors(frame.sparkSession)
    options = checked(ComparisonSettings, settings).options()
    blocks = from_frame(frame).map(lambda rows: Table("the frame", rows, np.arange(len(rows)), ""))
    with input_errors():
        return compare_tables(blocks, "the frame", options, None).effects
