"""Tests on Spark: the table is turned, so that each task holds every row of a few features."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field
from pyspark import RDD
from pyspark.sql import DataFrame

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.statistics import effects
from dsfusion_jobs.formats.tables.columns import feature_columns, labels_of, locate, numbers_or_text
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.runtime.blocks import from_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import CommaList, checked
from dsfusion_jobs.runtime.tasks import by_number, map_capped

_TASK_CELLS = 1 << 22
_MOST_CONDITIONS = 50


class Question(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    label: str = Field("label", description="The column of conditions, by name or position.")
    group: str | None = Field(
        None, description="The column of subjects. Each subject then counts once, by its means."
    )
    conditions: CommaList[str] | None = Field(
        None,
        min_length=2,
        description="The labels to compare. Effects are the second less the first. [default: all, sorted]",
    )
    test: CommaList[Literal["t", "wilcoxon", "anova"]] | None = Field(
        None, min_length=1, description="t, wilcoxon or anova. [default: t for two conditions, else anova]"
    )
    normalise: bool = Field(False, description="Standardise each feature within each subject first.")
    top: int | None = Field(
        None,
        ge=1,
        description="A feature ranks high if it is among a subject's best this many. [default: a tenth]",
    )
    columns: CommaList[str] | None = Field(
        None, description="The features to use; * matches anything. [default: all]"
    )
    ignore: CommaList[str] = Field([], description="Columns that are not features.")


@dataclass
class Comparison:
    conditions: list[str]
    paired: bool
    rows: int
    warnings: list[str] = field(default_factory=list)
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)


def _design(cells: dict[tuple[str, str], int], question: Question) -> Comparison:
    """From the rows of each (label, group). Subjects are paired if most of them are in every condition."""
    labels = sorted({label for label, _ in cells} - {""})
    conditions = list(dict.fromkeys(question.conditions or labels))
    if not set(conditions) <= set(labels) or not 2 <= len(conditions) <= _MOST_CONDITIONS:
        raise InputError(
            f"It takes 2 to {_MOST_CONDITIONS} conditions, and {question.label!r} holds "
            f"{listing(labels) or 'none'}. Check --label and --conditions."
        )
    if "t" in (question.test or ()) and len(conditions) > 2:
        raise InputError(
            f"A t test compares two conditions, not {listing(conditions)}. Choose two with --conditions, or use anova."
        )
    if question.normalise and not question.group:
        raise InputError("--normalise works within each subject. Name their column with --group.")
    seen = pd.Series([group for label, group in cells if label in conditions]).value_counts()
    whole, single = int((seen == len(conditions)).sum()), int((seen == 1).sum())
    found = Comparison(
        conditions,
        bool(question.group) and whole >= max(single, 1),
        sum(n for (label, _), n in cells.items() if label in conditions),
    )
    if question.group:
        used = whole if found.paired else single
        if used < (2 if found.paired else 2 * len(conditions)):
            raise InputError(
                f"Only {used} of the subjects in {question.group!r} can be compared. It takes two in each condition."
            )
        if question.normalise and not found.paired:
            raise InputError(
                "--normalise would erase the difference, since each subject is in one condition. Leave it out."
            )
        if used < len(seen):
            why = "lack a condition" if found.paired else "are in several conditions"
            found.warnings.append(
                f"The tests leave out {len(seen) - used:,} of {len(seen):,} subjects that {why}."
            )
    if unlabelled := sum(count for (label, _), count in cells.items() if not label):
        found.warnings.append(f"Left out {many(unlabelled, 'row')} without a label.")
    return found


def _test(
    parts: list[tuple], question: Question, conditions: int, paired: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The tests of some features, and each subject's own Fisher scores for them."""
    _, codes, groups, blocks, worded = zip(*sorted(parts, key=lambda part: part[0]), strict=True)
    labels, values = np.concatenate(codes), np.vstack(blocks)
    subjects = np.concatenate(groups) if question.group else None
    if subjects is not None and question.normalise:
        values = effects.standardised_within(values, subjects)
    units = effects.units_of(values, labels, conditions, subjects, paired)
    shared = {"fisher_score": effects.fisher_scores(values, labels), "text": np.any(worded, axis=0)}
    shared |= {f"mean_{k}": pd.DataFrame(part).mean().to_numpy() for k, part in enumerate(units)}
    kinds = dict.fromkeys(question.test or ["t" if conditions == 2 else "anova"])
    own = (
        [
            effects.fisher_scores(values[rows], labels[rows])
            for rows in pd.Series(labels).groupby(subjects).indices.values()
        ]
        if paired
        else []
    )
    return pd.concat([effects.run_test(units, kind, paired).assign(**shared) for kind in kinds]), np.reshape(
        own, (len(own), values.shape[1])
    )


def compare_tables(
    tables: "RDD[Table]", path: str, names: list[str], question: Question, partitions: int | None
) -> Comparison:
    label = locate(path, names, question.label, "--label")
    group = None if question.group is None else locate(path, names, question.group, "--group")
    columns, passed_over = feature_columns(
        path, names, [label, label if group is None else group], question.columns, question.ignore
    )

    def keys(table: Table) -> tuple[np.ndarray, np.ndarray]:
        if table.names != names:
            raise InputError(
                f"{table.path} has other columns than the first part of {path}. Give them the same."
            )
        return labels_of(table, label), np.full(len(table), "") if group is None else table.text(group)

    found = _design(
        tables.flatMap(
            lambda table: zip(*(part.tolist() for part in keys(table)), strict=True)
        ).countByValue(),
        question,
    )
    conditions, paired = found.conditions, found.paired
    tasks = min(
        len(columns),
        max(partitions or tables.context.defaultParallelism, -(-found.rows * len(columns) // _TASK_CELLS)),
    )
    shares = np.array_split(columns, tasks)

    def turn(partition: int, blocks: Iterable[Table]) -> Iterator[tuple[int, tuple]]:
        for number, table in enumerate(blocks):
            labels, groups = keys(table)
            codes = pd.Index(conditions).get_indexer(labels)
            for task, share in enumerate(shares):
                read = [numbers_or_text(table, k) for k in share.tolist()]
                values = np.array(
                    [np.full(len(table), np.nan) if column.dtype.kind == "U" else column for column in read]
                ).T
                yield (
                    task,
                    (
                        (partition, number),
                        codes[codes >= 0],
                        groups[codes >= 0],
                        values[codes >= 0],
                        [c.dtype.kind == "U" for c in read],
                    ),
                )

    turned = by_number(tables.mapPartitionsWithIndex(turn), tasks, tasks)
    results = map_capped(
        turned, lambda items: (_test(parts, question, len(conditions), paired) for _, parts in items)
    ).collect()
    table = pd.concat(
        [rows.assign(position=share[rows.index]) for (rows, _), share in zip(results, shares, strict=True)],
        ignore_index=True,
    )
    table.insert(0, "feature", np.array(names, object)[table.position])
    scores = pd.DataFrame(np.hstack([own for _, own in results]), columns=columns).dropna(how="all")
    high = (scores.rank(axis=1, ascending=False) <= (question.top or max(1, len(columns) // 10))).mean()
    table.insert(table.columns.get_loc("fisher_score") + 1, "top_share", table.position.map(high))
    for reason, left in (
        ("hold text", table.feature[table.text].unique()),
        ("have no VIEW__ prefix (see --columns)", passed_over),
    ):
        if len(left):
            found.warnings.append(f"These columns {reason}, and were not tested: {listing(left)}.")
    table = table[~table.text].rename(
        columns={f"mean_{k}": f"mean_{name}" for k, name in enumerate(conditions)}
    )
    if table.empty:
        raise InputError(f"{path} has no numeric feature.")
    table.insert(
        table.columns.get_loc("p") + 1,
        "corrected_p",
        table.groupby("test").p.transform(lambda p: effects.corrected(p.to_numpy())),
    )
    if table.p.isna().any():
        found.warnings.append(
            "These are constant or mostly missing, so their tests are null: "
            f"{listing(table.feature[table.p.isna()].unique())}."
        )
    if group is None and any(name.lower() == "subject" for name in names):
        found.warnings.append(
            "Every row counts as independent, though the table has subjects. Pass --group subject, or p will be too small."
        )
    found.effects = (
        table.sort_values(["p", "position", "test"]).drop(columns=["text", "position"]).reset_index(drop=True)
    )
    return found


def compare_features(frame: DataFrame, **question: Any) -> pd.DataFrame:
    """The ``effects`` table of a DataFrame of features. ``question`` takes the flags' names."""
    check_executors(frame.sparkSession)
    tables = from_frame(frame).map(lambda rows: Table("the frame", rows, np.arange(len(rows)), ""))
    with input_errors():
        return compare_tables(tables, "the frame", frame.columns, checked(Question, question), None).effects
