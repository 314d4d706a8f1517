"""The ways in which tables hold votes, probabilities and truth. Rows are checked while their lines are still known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.voting.ballots import (
    PROBABILITY,
    TRUTH,
    VOTE,
    check_confidences,
    check_probabilities,
)
from dsfusion_core.belief.voting.inputs import (
    ITEM_COLUMNS,
    SOURCE_COLUMNS,
    label_columns,
    refuse_truth_as_source,
)
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.combine.votes.rows import VoteRows
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.sets import coded_sets
from dsfusion_jobs.formats.tables.table import Table

_MORE_ITEM_COLUMNS = ("id", "row")  # predict writes row
_TRUTH_COLUMNS = ("truth", "label", "gold")
_MANY_ANSWERS = 50  # a column with more, in over half of its rows, holds text or numbers and no votes


@dataclass(frozen=True)
class Columns:
    """The columns that the user named. ``passed_over`` are those of partition folders, which are no sources."""

    item: str | None = None
    source: str | None = None
    label: str | None = None
    confidence: str | None = None
    sources: tuple[str, ...] = ()
    passed_over: tuple[str, ...] = ()


def _find(table: Table, *names: str | None) -> str | None:
    return next((name for name in names if name is not None and table.has(name)), None)


def _lacking(table: Table, role: str) -> InputError:
    return InputError(
        f"{table.path} has no column {role!r}; its header holds {listing(table.names)}. Name it with --{role}-column."
    )


def _item_column(table: Table, columns: Columns) -> str:
    name = _find(table, columns.item, *ITEM_COLUMNS, *_MORE_ITEM_COLUMNS)
    if name is None:
        raise _lacking(table, "item")
    return name


def _other_columns(table: Table, taken: Sequence[str]) -> list[str]:
    keys = set(map(key, taken))
    return [name for name in table.names if name and key(name) not in keys]


def _wide(table: Table, item_column: str, columns: Columns) -> VoteRows:
    names = list(columns.sources) or _other_columns(table, [item_column, *columns.passed_over])
    if not names:
        raise _lacking(table, "label")
    item = table.coded(item_column)
    answers = [coded_sets(table, name) for name in names]

    # Another table that was taken for a wide one would give wrong results in silence.
    if not columns.sources:
        refuse_truth_as_source(table.path, names)
        if len(item.values) < len(table):
            raise InputError(
                f"{table.path} repeats items, and has no column 'source'. If it has a row for each vote, name its columns "
                "with --source-column and --label-column. If each column is a source, list them in --source-columns."
            )
        for name, own in zip(names, answers, strict=True):
            if len(own.values) > max(_MANY_ANSWERS, len(table) / 2):
                raise InputError(
                    f"{table.path}: the column {name!r} differs in most rows, so it holds no votes. "
                    "List the columns that do in --source-columns."
                )

    answer = CodedText.join(answers)
    rows = VoteRows.of(
        VOTE,
        CodedText(np.tile(item.codes, len(names)), item.values),
        CodedText(np.repeat(np.arange(len(names)), len(table)), pa.array(names, pa.string())),
        answer,
    )
    # The first column's empty cells stay, so that an item with no votes is still listed.
    is_kept = pc.not_equal(answer.values, "").to_numpy(zero_copy_only=False)[answer.codes]
    is_kept[: len(table)] = True
    return rows.take(np.flatnonzero(is_kept))


def vote_uses(table: Table, columns: Columns) -> dict[str, str]:
    """What ``read_votes`` takes each column for."""
    item = _item_column(table, columns)
    source = columns.source or _find(table, *SOURCE_COLUMNS)
    label = columns.label or _find(table, "label")
    if columns.sources or (source is None and label is None):
        names = columns.sources or _other_columns(table, [item, *columns.passed_over])
        return {item: "item"} | dict.fromkeys(names, "a source's votes")
    uses = {item: "item", source: "source", label: "vote", columns.confidence or "confidence": "confidence"}
    return {name: use for name, use in uses.items() if name}


def read_votes(table: Table, columns: Columns) -> VoteRows:
    """A row for each vote; or, with neither a source nor a label column, a column for each source."""
    item = _item_column(table, columns)
    source = columns.source or _find(table, *SOURCE_COLUMNS)
    label = columns.label or _find(table, "label")
    if columns.sources or (source is None and label is None):
        return _wide(table, item, columns)
    if source is None or label is None:
        raise _lacking(table, "source" if source is None else "label")

    confidences = None
    if confidence := columns.confidence or _find(table, "confidence"):
        confidences = table.numbers(confidence)
        check_confidences(confidences, table.place)
    return VoteRows.of(VOTE, table.coded(item), table.coded(source), coded_sets(table, label), confidences)


def read_probabilities(table: Table, columns: Columns, own_name: str) -> VoteRows:
    """A column for each label. A table that names no source is one source, called ``own_name``."""
    item_column = _item_column(table, columns)
    source_column = _find(table, columns.source, *SOURCE_COLUMNS, "model")
    labels = label_columns(_other_columns(table, [item_column, source_column or "", *columns.passed_over]))
    if len(labels) < 2:
        raise InputError(
            f"{table.path} needs a column of probabilities for each label; it has {listing(table.names)}."
        )
    values = np.column_stack([table.numbers(table.names.index(name)) for name in labels])
    is_given = check_probabilities(values, table.place)

    # A row of empty cells is no vote.
    item = table.coded(item_column)
    source = table.coded(source_column) if source_column else CodedText.constant(own_name, len(table))
    rows = np.repeat(np.arange(len(table)), len(labels))
    codes = np.where(is_given[:, None], np.arange(len(labels)), len(labels)).ravel()
    answer = CodedText(codes, pa.array([*labels.values(), ""], pa.string()))
    return VoteRows.of(PROBABILITY, item[rows], source[rows], answer, values.ravel())


def read_truth(table: Table, columns: Columns) -> VoteRows:
    """An item whose label is empty has no truth."""
    item = table.coded(_item_column(table, columns))
    label = _find(table, _TRUTH_COLUMNS[0], columns.label, *_TRUTH_COLUMNS[1:])
    if label is None:
        raise _lacking(table, "label")
    return VoteRows.of(TRUTH, item, CodedText.constant("", len(table)), coded_sets(table, label))
