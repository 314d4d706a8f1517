"""Fused states of items, which merge in any grouping."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError
from dsfusion_core.belief.fold import ADD, TooLargeError, fold
from dsfusion_core.belief.ragged import Ragged, starts_of
from dsfusion_core.belief.rules import as_states, merge_states
from dsfusion_jobs.combine.evidence import Spelling, Statements
from dsfusion_jobs.combine.schemas import STATE
from dsfusion_jobs.runtime.blocks import flat


@contextmanager
def naming(items: pa.Array) -> Iterator[None]:
    """Say which item outgrew a limit."""
    try:
        yield
    except TooLargeError as error:
        raise InputError(f"The item {items[error.group].as_py()!r} {error.cause}.") from None


def _grouped(items: pa.Array | pa.ChunkedArray) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """The different items, an order of the rows that keeps each item's own, and the bounds of their runs."""
    coded = pc.dictionary_encode(flat(items))
    codes = coded.indices.to_numpy()
    return coded.dictionary, np.argsort(codes, kind="stable"), starts_of(np.bincount(codes))


@dataclass(frozen=True, eq=False)
class Partial:
    """For each entry: its item, the rule's state, the sum of its sources' masses, and how many they are."""

    items: pa.Array
    states: Ragged
    sums: Ragged
    counts: np.ndarray

    @classmethod
    def of(cls, found: Statements, spelling: Spelling) -> Self:
        items = flat(found.heads["item"])
        with naming(items):
            states = as_states(spelling.rule, found.masses, spelling.whole)
        return cls(items, states, found.masses, np.ones(len(items), np.int64))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(
            pa.concat_arrays([part.items for part in parts]),
            Ragged.join([part.states for part in parts]),
            Ragged.join([part.sums for part in parts]),
            np.concatenate([part.counts for part in parts]),
        )

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(
            self.items.take(rows), self.states.take(rows), self.sums.take(rows), self.counts[rows]
        )

    def merged(self, rule: str) -> Self:
        """With one entry for each item."""
        items, order, groups = _grouped(self.items)
        with naming(items):
            states, sums = (
                merge_states(rule, self.states.take(order), groups),
                fold(ADD, self.sums.take(order), groups),
            )
        return type(self)(items, states, sums, np.diff(starts_of(self.counts[order])[groups]))

    def to_table(self, spelling: Spelling) -> pa.Table:
        def rows(part: str, masses: Ragged) -> pa.Table:
            owners = masses.owners
            names = self.items.take(owners), pa.repeat(part, len(owners)), spelling.names(masses.bits)
            return pa.table([*names, masses.mantissa, masses.exponent, self.counts[owners]], schema=STATE)

        return pa.concat_tables([rows("rule", self.states), rows("sum", self.sums)])

    @classmethod
    def from_table(cls, table: pa.Table, spelling: Spelling) -> Self:
        items, order, groups = _grouped(table["item"])
        rows = table.take(order)
        both = Ragged(
            spelling.bits(rows["focal"]), rows["mantissa"].to_numpy(), rows["exponent"].to_numpy(), groups
        )
        is_sum = pc.equal(rows["part"], "sum").to_numpy()
        return cls(items, both.keep(~is_sum), both.keep(is_sum), rows["sources"].to_numpy()[groups[:-1]])
