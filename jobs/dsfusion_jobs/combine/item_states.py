"""What has been fused so far about each item. Under a tree-reducible rule, states merge in any grouping."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError
from dsfusion_core.belief.fold import TooLargeError, fold
from dsfusion_core.belief.ragged import RaggedMasses, even_starts, starts_of
from dsfusion_core.belief.rule_steps import ADD
from dsfusion_core.belief.rules import as_states, merge_states
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.combine.schemas import STATE
from dsfusion_jobs.combine.statements import Statements
from dsfusion_jobs.runtime.blocks import flat


@contextmanager
def name_item_on_error(items: pa.Array) -> Iterator[None]:
    """Say which of the items outgrew a limit."""
    try:
        yield
    except TooLargeError as error:
        raise InputError(f"The item {items[error.group].as_py()!r} {error.cause}.") from None


class _ItemGroups(NamedTuple):
    """The rows of ``items[k]`` are ``order[starts[k]:starts[k + 1]]``, in the order that they came."""

    items: pa.Array
    order: np.ndarray
    starts: np.ndarray


def _group_by_item(items: pa.Array | pa.ChunkedArray) -> _ItemGroups:
    coded = pc.dictionary_encode(flat(items))
    codes = coded.indices.to_numpy()
    return _ItemGroups(coded.dictionary, np.argsort(codes, kind="stable"), starts_of(np.bincount(codes)))


@dataclass(frozen=True, eq=False)
class ItemStates:
    """Entries that each sum up some of one item's sources. An item may have several, until ``merged``.

    Attributes
    ----------
    items : pyarrow.Array
        Each entry's item.
    states : RaggedMasses
        The rule's state for those sources.
    sums : RaggedMasses
        The sum of their masses, from which a source's disagreement is found.
    counts : ndarray of shape (n_entries,)
        How many they are.
    """

    items: pa.Array
    states: RaggedMasses
    sums: RaggedMasses
    counts: np.ndarray

    @classmethod
    def of(cls, statements: Statements, encoding: FocalEncoding) -> Self:
        """One entry for each item that the statements speak of."""
        names = statements.heads.item
        codes, counts = np.unique(names.codes, return_counts=True)
        items = names.values.take(codes)
        with name_item_on_error(names.decoded()):
            states = as_states(encoding.rule, statements.masses, encoding.whole_bits)
        with name_item_on_error(items):
            states = merge_states(encoding.rule, states, starts_of(counts))
            sums = fold(ADD, statements.masses, starts_of(counts))
        return cls(items, states, sums, counts)

    @classmethod
    def vacuous(cls, items: pa.Array, encoding: FocalEncoding) -> Self:
        """For items that no source speaks of."""
        count = len(items)
        masses = RaggedMasses.of(
            np.tile(encoding.whole_bits, (count, 1)), np.ones(count), even_starts(count, 1)
        )
        return cls(
            items, as_states(encoding.rule, masses, encoding.whole_bits), masses, np.zeros(count, np.int64)
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """The entries of all the parts, in order."""
        return cls(
            items=pa.concat_arrays([part.items for part in parts]),
            states=RaggedMasses.join([part.states for part in parts]),
            sums=RaggedMasses.join([part.sums for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
        )

    def keep(self, wanted: np.ndarray) -> Self:
        """Only the entries where ``wanted`` is true."""
        if wanted.all():
            return self
        entries = np.flatnonzero(wanted)
        return type(self)(
            items=self.items.take(entries),
            states=self.states.take(entries),
            sums=self.sums.take(entries),
            counts=self.counts[entries],
        )

    def merged(self, rule: str) -> Self:
        """With one entry for each item."""
        groups = _group_by_item(self.items)
        if len(groups.items) == len(self.items):
            return self
        with name_item_on_error(groups.items):
            states = merge_states(rule, self.states.take(groups.order), groups.starts)
            sums = fold(ADD, self.sums.take(groups.order), groups.starts)
        running_counts = starts_of(self.counts[groups.order])
        return type(self)(groups.items, states, sums, counts=np.diff(running_counts[groups.starts]))

    def to_table(self, encoding: FocalEncoding) -> pa.Table:
        """The rows of a saved state."""
        tables = []
        for part, masses in (("rule", self.states), ("sum", self.sums)):
            owners = masses.owners
            columns = {
                "item": self.items.take(owners),
                "part": pa.repeat(part, len(owners)),
                "focal": encoding.decode(masses.bits),
                "mantissa": masses.mantissa,
                "exponent": masses.exponent,
                "sources": self.counts[owners],
            }
            tables.append(pa.table(columns, schema=STATE))
        return pa.concat_tables(tables)

    @classmethod
    def from_table(cls, table: pa.Table, encoding: FocalEncoding) -> Self:
        """The inverse of ``to_table``, with one entry for each item."""
        groups = _group_by_item(table["item"])
        rows = table.take(groups.order)
        both_parts = RaggedMasses(
            bits=encoding.encode(rows["focal"]),
            mantissa=rows["mantissa"].to_numpy(),
            exponent=rows["exponent"].to_numpy(),
            starts=groups.starts,
        )
        is_sum = pc.equal(rows["part"], "sum").to_numpy()
        return cls(
            items=groups.items,
            states=both_parts.keep(~is_sum),
            sums=both_parts.keep(is_sum),
            counts=rows["sources"].to_numpy()[groups.starts[:-1]],
        )
