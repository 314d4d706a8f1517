"""Votes, probabilities and truth as pandas or NumPy hold them, brought into one list of rows."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from dsfusion_core.belief.voting.ballots import (
    PROBABILITY,
    TRUTH,
    VOTE,
    Rows,
    check_confidences,
    check_probabilities,
)
from dsfusion_core.belief.voting.vocabulary import NO_ANSWER, Vocabulary
from dsfusion_core.foundation.errors import InputError, listing

ITEM_COLUMNS = ("item", "task")
SOURCE_COLUMNS = ("source", "worker")
_SCORE_PREFIX = "score_"  # as predict writes its probabilities, among other columns
_OTHER_PREFIXES = ("p_", "prob_", "proba_", "probability_")
_NAMES_OF_TRUTH = {"truth", "gold", "true_label", "gold_label", "ground_truth"}


def label_columns(names: list[str]) -> dict[str, str]:
    """The columns that hold probabilities, each with its label."""
    for prefix in (_SCORE_PREFIX, *_OTHER_PREFIXES):
        prefixed = [name for name in names if name.startswith(prefix)]
        if len(prefixed) > 1:
            return {name: name.removeprefix(prefix) for name in prefixed}
    return {name: name for name in names}


def refuse_truth_as_source(table: str, names: Iterable[object]) -> None:
    """In a table with a column for each source, the truth would pass for a perfect one."""
    for name in names:
        if str(name).casefold().replace(" ", "_") in _NAMES_OF_TRUTH:
            raise InputError(
                f"{table}: the column {name!r} would be taken for a source. Give it as the truth, and leave it out "
                "of the votes (--source-columns lists those to take)."
            )


def _find(table: pd.DataFrame, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if name in table.columns), None)


def _by_item(table: pd.DataFrame) -> pd.DataFrame:
    """With the items as its index."""
    item = _find(table, ITEM_COLUMNS)
    return table if item is None else table.set_index(item)


def _long(role: int, item: Any, source: Any, answer: Any, value: Any = np.nan) -> pd.DataFrame:
    columns = {"item": item, "source": source, "answer": answer, "value": value}
    plain = {
        name: getattr(column, "array", column) for name, column in columns.items()
    }  # so that no index aligns them
    return pd.DataFrame(plain).assign(role=np.int8(role))


def _cells(table: pd.DataFrame) -> tuple[Any, Any, np.ndarray]:
    """The row's name, the column's name and the value of each cell, row by row."""
    n_rows, n_columns = table.shape
    return (
        table.index.repeat(n_columns),
        table.columns.take(np.tile(np.arange(n_columns), n_rows)),
        table.to_numpy().ravel(),
    )


def _votes(votes: Any) -> pd.DataFrame:
    if not isinstance(votes, pd.DataFrame) and np.ndim(votes) != 2:
        raise InputError("votes must be a DataFrame, or an array of shape (n_items, n_sources).")
    table = _by_item(pd.DataFrame(votes))
    source = _find(table, SOURCE_COLUMNS)
    if source is None and "label" not in table.columns:
        refuse_truth_as_source("votes", table.columns)
        if not table.index.is_unique:
            raise InputError(
                "votes repeats items, and has no column 'source'. Give it item, source and label."
            )
        return _long(VOTE, *_cells(table))
    if source is None or "label" not in table.columns or _find(votes, ITEM_COLUMNS) is None:
        raise InputError(
            f"votes needs the columns item, source and label, or a column for each source; it has {listing(votes.columns)}."
        )
    confidence = (
        table["confidence"].to_numpy(float, na_value=np.nan)
        if "confidence" in table
        else np.full(len(table), np.nan)
    )
    check_confidences(confidence, lambda row: f"votes, row {row}")
    return _long(VOTE, table.index, table[source], table["label"], confidence)


def _probabilities(probabilities: Any) -> pd.DataFrame:
    if isinstance(probabilities, Mapping):
        return pd.concat(
            [_probabilities(pd.DataFrame(own).assign(source=name)) for name, own in probabilities.items()]
        )
    source = _find(probabilities, SOURCE_COLUMNS) if isinstance(probabilities, pd.DataFrame) else None
    if source is None:
        raise InputError(
            "probabilities must be a DataFrame with the column source, or a mapping from source to array."
        )
    table = _by_item(probabilities)
    sources = table[source]
    table = table.drop(columns=source).rename(columns=str)
    labels = label_columns(table.columns.tolist())
    try:
        table = table[list(labels)].rename(columns=labels).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"probabilities must have only numbers in {listing(labels)}.") from None
    is_given = check_probabilities(
        table.to_numpy(), lambda row: f"probabilities, source {sources.iloc[row]!r}, row {row}"
    )
    item, label, value = _cells(table[is_given])
    return _long(PROBABILITY, item, sources[is_given].repeat(table.shape[1]), label, value)


def _truth(truth: Any) -> pd.DataFrame:
    if isinstance(truth, pd.DataFrame):
        if "label" not in truth.columns:
            raise InputError(f"truth needs the columns item and label; it has {listing(truth.columns)}.")
        truth = _by_item(truth)["label"]
    labels = pd.Series(truth).dropna()
    return _long(TRUTH, labels.index, None, labels)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The rows, and what their numbers stand for."""

    rows: Rows
    items: pd.Series
    sources: np.ndarray
    vocabulary: Vocabulary

    @classmethod
    def of(
        cls,
        votes: Any,
        probabilities: Any,
        truth: Any,
        frame: Iterable[str] | None,
        abstain: Iterable[object],
    ) -> Self:
        """From the arguments of ``fuse_votes``."""
        said = [
            read(given)
            for read, given in ((_votes, votes), (_probabilities, probabilities))
            if given is not None
        ]
        if not sum(map(len, said)):
            raise InputError("There are no votes and no probabilities.")
        parts = said if truth is None else [*said, _truth(truth)]

        def joined(name: str, of: list[pd.DataFrame]) -> pd.Series:
            return pd.concat([part[name] for part in of], ignore_index=True)

        item, items = pd.factorize(joined("item", parts))
        source, sources = pd.factorize(joined("source", said))
        if min(item.min(), source.min()) < 0:
            raise InputError("An item or a source is missing. Fill it in, or remove the row.")

        # Sources are numbered in the order of their names as text, in which some rules take them.
        order = np.argsort(sources.astype(str), kind="stable")
        source = np.pad(np.argsort(order)[source], (0, len(item) - len(source)))

        coded = [pd.factorize(part.answer) for part in parts]
        texts = [[str(value).strip() for value in values] for _, values in coded]
        uses: dict[bool, Counter[str]] = {False: Counter(), True: Counter()}
        for position, (codes, _) in enumerate(coded):
            for text, count in zip(texts[position], np.bincount(codes[codes >= 0]).tolist(), strict=True):
                uses[position == len(said)][text] += count
        vocabulary = Vocabulary.of(uses[False], uses[True], frame or (), frame is not None, map(str, abstain))
        answers = [
            np.array([*map(vocabulary.numbers.get, own), NO_ANSWER], np.int32)[codes]
            for own, (codes, _) in zip(texts, coded, strict=True)
        ]
        rows = Rows(
            joined("role", parts).to_numpy(),
            item,
            source,
            np.concatenate(answers),
            joined("value", parts).to_numpy(),
        )
        return cls(rows, pd.Series(items), np.asarray(sources)[order], vocabulary)
