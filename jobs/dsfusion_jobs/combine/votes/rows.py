"""Blocks of votes, probabilities and truths, in one long form."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.voting.ballots import TRUTH
from dsfusion_core.foundation.errors import InputError
from dsfusion_jobs.combine.schemas import SAVED_VOTES
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import hash_text, rows_by_place

# All chosen by hand. Blocks are joined before they are split, since each fragment has a cost of its own.
_FRAGMENT_ROWS = 20_000
_MOST_JOINED_ROWS = 2_000_000
_MOST_ANSWERS = 65_536


@dataclass(frozen=True, eq=False)
class VoteRows:
    """The fields of ``Rows``, with the names as coded text. ``value`` is None if no row has one."""

    role: np.ndarray
    item: CodedText
    source: CodedText
    answer: CodedText
    value: np.ndarray | None

    def __len__(self) -> int:
        return len(self.role)

    @classmethod
    def of(
        cls, role: int, item: CodedText, source: CodedText, answer: CodedText, value: np.ndarray | None = None
    ) -> Self:
        """Rows of one role."""
        return cls(np.full(len(item.codes), role, np.int8), item, source, answer, value)

    @classmethod
    def empty(cls) -> Self:
        """No rows."""
        nothing = CodedText(np.empty(0, np.uint8), pa.array([], pa.string()))
        return cls.of(TRUTH, nothing, nothing, nothing)

    @classmethod
    def from_saved(cls, table: Table) -> Self:
        """From a saved state's table."""
        text = (table.coded(name, allow_empty=True) for name in ("item", "source", "answer"))
        item, source, answer = text
        return cls(table.numbers("role").astype(np.int8), item, source, answer, table.numbers("value"))

    def as_saved(self) -> pa.Table:
        """The inverse of ``from_saved``."""
        text = [column.decoded() for column in (self.item, self.source, self.answer)]
        return pa.table([self.role, *text, pa.array(self.values(), from_pandas=True)], schema=SAVED_VOTES)

    def values(self) -> np.ndarray:
        """With NaN for none."""
        return np.full(len(self), np.nan) if self.value is None else self.value

    def take(self, rows: np.ndarray) -> Self:
        """Those rows, with only the names that they have."""
        item, source, answer = (
            CodedText.of(own.codes[rows], own.values) for own in (self.item, self.source, self.answer)
        )
        return type(self)(
            self.role[rows], item, source, answer, None if self.value is None else self.value[rows]
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """The rows of all the parts, with codes that compare as their text does."""
        has_values = any(part.value is not None for part in parts)
        return cls(
            np.concatenate([part.role for part in parts]),
            CodedText.join([part.item for part in parts]),
            CodedText.join([part.source for part in parts]),
            CodedText.join([part.answer for part in parts]),
            np.concatenate([part.values() for part in parts]) if has_values else None,
        )


def route(blocks: Iterable[VoteRows], partitions: int) -> Iterator[tuple[int, VoteRows]]:
    """Split a task's blocks among their items' home partitions."""

    def split(parts: list[VoteRows]) -> Iterator[tuple[int, VoteRows]]:
        rows = VoteRows.join(parts)
        homes = (hash_text(rows.item.values) % partitions)[rows.item.codes]
        return ((home, rows.take(own)) for home, own in rows_by_place(homes))

    waiting: list[VoteRows] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= min(_FRAGMENT_ROWS * partitions, _MOST_JOINED_ROWS):
            yield from split(waiting)
            waiting = []
    if waiting:
        yield from split(waiting)


def _uses(column: CodedText, is_counted: np.ndarray) -> Counter[str]:
    uses: Counter[str] = Counter()
    counts = np.bincount(column.codes[is_counted], minlength=len(column.values))
    for code in np.flatnonzero(counts).tolist():
        uses[column.values[code].as_py()] += int(counts[code])
    return uses


@dataclass(frozen=True, eq=False)
class Names:
    """The rows' count, how often each answer was written as a vote and as a truth, and the sources."""

    n_rows: int
    votes: Counter[str]
    truths: Counter[str]
    sources: pa.Array

    def __post_init__(self) -> None:
        if len(self.votes) + len(self.truths) > _MOST_ANSWERS:
            raise InputError(
                f"The votes have over {_MOST_ANSWERS:,} different answers. Check --label-column."
            )

    @classmethod
    def of(cls, rows: VoteRows) -> Self:
        """Of one block."""
        is_truth = rows.role == TRUTH
        sources = rows.source.values.take(np.flatnonzero(np.bincount(rows.source.codes[~is_truth])))
        return cls(len(rows), _uses(rows.answer, ~is_truth), _uses(rows.answer, is_truth), pc.unique(sources))

    def __add__(self, other: Self) -> Self:
        sources = pc.unique(pa.concat_arrays([self.sources, other.sources]))
        return type(self)(
            self.n_rows + other.n_rows, self.votes + other.votes, self.truths + other.truths, sources
        )
