"""The training table, which every executor holds whole."""

from collections import Counter
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.base import views_by_prefix
from dsfusion_core.learning.splits import Rows
from dsfusion_jobs.classify.settings import Study
from dsfusion_jobs.formats.models.encoding import Source, describe, numbered, view_names
from dsfusion_jobs.formats.tables.columns import feature_columns, labels_of, locate, matching
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.runtime.tasks import collect_each

MOST_CELLS, MOST_ROWS, MOST_CLASSES = 20_000_000, 500_000, 200


@dataclass(frozen=True, eq=False)
class Dataset:
    """The labelled rows, in order of time; ``index`` gives each one's place in the table. A label may be ambiguous."""

    x: np.ndarray
    rows: Rows
    index: np.ndarray
    classes: list[str]
    names: list[str]
    views: dict[str, list[int]]
    targets: np.ndarray
    unlabelled: np.ndarray
    unlabelled_subjects: np.ndarray

    def frame(self, rows: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.x[rows], columns=self.names, copy=False)

    def truth(self, rows: np.ndarray) -> np.ndarray:
        """Each row's class by number, and -1 where its label is ambiguous."""
        return pd.Index(self.classes).get_indexer(self.rows.labels[rows])


def gather(blocks: dict[str, "RDD[Table]"], study: Study, seed: int) -> tuple[list[Table], np.ndarray]:
    """Each table on the driver, and its rows' numbers. Their size is checked, and any sample drawn, on the executors."""
    counted = dict(zip(blocks, numbered(list(blocks.values()), list(blocks)), strict=True))
    counts, width = (
        {path: count for path, (_, count, _) in counted.items()},
        sum(len(names) for *_, names in counted.values()),
    )
    if len(set(counts.values())) > 1:
        raise InputError(
            "The tables are views of the same rows, but their rows differ: "
            f"{', '.join(f'{n:,} in {p}' for p, n in counts.items())}."
        )
    total, room = max(counts.values()), min(MOST_ROWS, MOST_CELLS // width)
    if min(total, study.sample or total) > room:
        raise InputError(
            f"The table has {total:,} rows of {width:,} columns. Every executor holds it whole, so the limit is "
            f"{MOST_CELLS:,} cells and {MOST_ROWS:,} rows. Pass --sample {room}; predict takes any size."
        )
    index = (
        np.sort(generator(seed, "sample").choice(total, study.sample, replace=False))
        if (study.sample or total) < total
        else np.arange(total)
    )

    def sampled(pair: tuple[int, Table]) -> Table:
        return pair[1].take(
            index[slice(*np.searchsorted(index, [pair[0], pair[0] + len(pair[1])]))] - pair[0]
        )

    tables = []
    for path, parts in zip(
        counted, collect_each([own.map(sampled) for own, *_ in counted.values()]), strict=True
    ):
        try:
            tables.append(Table.join(parts))
        except pa.ArrowException as error:
            raise InputError(
                f"The parts of {path} differ in their columns' types ({error}). Write them alike."
            ) from None
    return tables, index


def _shared(tables: list[Table], name: str | None, flag: str, read: Any) -> tuple[Any, list[int | None]]:
    """A column that one or more of the tables have, and that must agree between them. Without a flag it is optional."""
    positions, faults = list[int | None](), []
    for table in tables:
        try:
            positions.append(None if name is None else locate(table.path, table.names, name, flag))
        except InputError as fault:
            positions.append(None)
            faults.append(fault)
    found = [(table, read(table, k)) for table, k in zip(tables, positions, strict=True) if k is not None]
    if not found and flag and faults:
        raise faults[0]
    for table, values in found[1:]:
        if (differs := values.astype(str) != found[0][1].astype(str)).any():
            raise InputError(
                f"{table.place(int(differs.argmax()))}: its {name} is not that of {found[0][0].path}. Put "
                "the tables' rows in one order."
            )
    return found[0][1] if found else None, positions


def _views(names: list[str], patterns: dict[str, str]) -> dict[str, list[int]]:
    views = {}
    for view, text in patterns.items():
        wanted = [part.strip().lower() for part in text.split("|")]
        spellings = [(name.lower(), name.lower().partition("=")[0]) for name in names]
        hits = [
            [k for k, own in enumerate(spellings) if any(s == part or fnmatchcase(s, part) for s in own)]
            for part in wanted
        ]
        if not all(hits):
            raise InputError(
                f"--views: {wanted[hits.index([])]!r} matches no feature. They are {listing(names)}."
            )
        views[view] = sorted(set().union(*hits))
    return views or views_by_prefix(names)


def _sources(
    tables: list[Table], headers: list[bool], taken: list[list[int | None]], study: Study, warnings: list[str]
) -> list[Source]:
    sources = []
    for k, (table, name) in enumerate(zip(tables, view_names([table.path for table in tables]), strict=True)):

        def own(patterns: list[str], table: Table = table) -> list[str]:
            """A name that only another of the tables has is no error."""
            return [p for p in patterns if table.has(p) or not any(other.has(p) for other in tables)]

        barred = [position for column in taken if (position := column[k]) is not None]
        wanted = study.columns or (["*"] if study.views else None)
        columns, passed_over = feature_columns(
            table.path, table.names, barred, wanted and own(wanted), own([*study.ignore, *study.targets])
        )
        kept, remarks = describe(table, columns)
        remarks["have no VIEW__ prefix, and were left out (see --columns)"] = passed_over
        warnings += [
            f"These columns of {name} {remark}: {listing(names)}."
            for remark, names in remarks.items()
            if names
        ]
        sources.append(Source(name, table.names, headers[k], taken[0][k], kept))
    return sources


def _within_views(sources: list[Source], patterns: dict[str, str]) -> list[Source]:
    """Without the columns that no view takes, so that every method sees the same features."""
    prefixed = len(sources) > 1
    names = [name for source in sources for name in source.features(prefixed)]
    used = {names[k] for columns in _views(names, patterns).values() for k in columns}
    return [
        replace(
            source,
            columns=[
                c for c in source.columns if used & set(replace(source, columns=[c]).features(prefixed))
            ],
        )
        for source in sources
    ]


def _classes(labels: np.ndarray, study: Study, warnings: list[str]) -> tuple[np.ndarray, list[str]]:
    """The labels with empty text for those that cannot be used, and the classes."""
    if study.method == "naps":
        tidy = {
            label: "|".join(sorted({part.strip() for part in label.split("|")} - {""}))
            for label in set(labels.tolist())
        }
        labels = np.array([tidy[label] for label in labels.tolist()])
    counts = Counter(labels.tolist())
    plain = {label for label in counts if label and "|" not in label}
    vague = [label for label in counts if "|" in label and set(label.split("|")) <= plain]
    if len(plain) > MOST_CLASSES:
        raise InputError(
            f"{study.label!r} has {len(plain):,} different values; the limit is {MOST_CLASSES} classes. Check --label."
        )
    if study.method != "naps":
        plain |= {label for label in counts if "|" in label} - set(vague)
        if vague:
            warnings.append(
                f"Only naps learns from ambiguous labels such as {vague[0]!r}, so those rows count as unlabelled."
            )
    rare = sorted(label for label in plain if counts[label] < study.min_class_rows)
    usable = plain - set(rare)
    if study.method == "naps":
        usable |= {label for label in counts if "|" in label and not set(label.split("|")) & set(rare)}
    classes = sorted(
        {part for label in usable for part in (label.split("|") if study.method == "naps" else [label])}
    )
    if len(classes) < 2:
        raise InputError(
            f"It takes two classes, and {study.label!r} leaves {listing(classes) or 'none'}. Check --label "
            "and --min-class-rows."
        )
    if alike := [
        label for label in classes if sum(label.casefold() == other.casefold() for other in classes) > 1
    ]:
        warnings.append(
            f"These labels differ only in letter case, and count as different classes: {listing(alike)}."
        )
    if rare:
        warnings.append(f"Left out the classes with under {study.min_class_rows} rows: {listing(rare, 20)}.")
    if tiny := [label for label in classes if counts[label] < study.folds]:
        warnings.append(
            f"These classes have under {study.folds} rows, so some folds lack them and their scores mean "
            f"little: {listing(tiny)}."
        )
    if counts[""]:
        warnings.append(
            f"{counts['']:,} rows have no label"
            + (", and serve for pre-training." if study.method == "deep" else ", and were left out.")
        )
    return np.where(np.isin(labels, list(usable)), labels, ""), classes


def build(
    tables: list[Table], headers: list[bool], index: np.ndarray, study: Study
) -> tuple[Dataset, list[Source], list[str]]:
    warnings, count = list[str](), len(index)
    given, at_label = _shared(tables, study.label, "--label", labels_of)
    groups, at_group = _shared(tables, study.group, "--group", Table.text)
    subjects, records = (
        _shared(tables, name, "", lambda table, k: table.text(k, allow_empty=True))[0]
        for name in ("subject", "record")
    )
    starts, ends, reaches = (
        _shared(tables, name, "", Table.numbers)[0] for name in ("start_s", "end_s", "lookback_start_s")
    )
    sources = _within_views(_sources(tables, headers, [at_label, at_group], study, warnings), study.views)
    names = [name for source in sources for name in source.features(len(sources) > 1)]
    if not names:
        raise InputError(f"{tables[0].path} has no usable feature: each is empty, constant or free text.")
    x = np.hstack([source.encode(table, count) for source, table in zip(sources, tables, strict=True)])
    holder = next((table for table in tables if all(map(table.has, study.targets))), tables[0])
    targets = np.reshape(
        [holder.numbers(k) for k in matching(holder.path, holder.names, study.targets, "--targets")],
        (-1, count),
    ).T
    labels, classes = _classes(given, study, warnings)
    if groups is None and subjects is not None and len(set(subjects)) > 1 and study.scheme == "kfold":
        warnings.append(
            "The same subjects are in training and test rows, which flatters every score. Pass --group "
            "subject to test on unseen ones."
        )
    owners = next(column for column in (groups, subjects, np.full(count, "")) if column is not None)
    records = np.char.add(
        owners if subjects is None else subjects, "" if records is None else np.char.add("/", records)
    )
    timed = starts is not None and ends is not None and np.isfinite(starts + ends).all()
    order = np.lexsort([starts, pd.factorize(records)[0]]) if timed else np.arange(count)
    known, unknown = (
        order[labels[order] != ""],
        order[given[order] == ""] if study.method == "deep" else order[:0],
    )
    spans = (
        np.array([starts if reaches is None else np.fmin(starts, reaches), ends])[:, known] if timed else None
    )
    rows, views = Rows(labels[known], owners[known], records[known], spans), _views(names, study.views)
    return (
        Dataset(
            x[known], rows, index[known], classes, names, views, targets[known], x[unknown], owners[unknown]
        ),
        sources,
        warnings,
    )
