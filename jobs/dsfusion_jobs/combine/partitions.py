"""What the tasks of a fusion do: send each row to its partition, and fuse one partition's rows.

An item's *home* partition follows from the hash of its name, and writes its results. All its rows go there,
unless it is *spread*: then its statements go to many partitions, each by the hash of its source.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.disagreement import disagreement
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.combine.item_states import ItemStates
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.results import result_tables
from dsfusion_jobs.combine.schemas import INPUT_SCHEMAS, LEDGER, TaggedBlock
from dsfusion_jobs.combine.statements import Statements, not_yet_counted, to_statements
from dsfusion_jobs.runtime.blocks import hash_text, split_by


@dataclass(frozen=True)
class PartitionResult:
    """One partition's part of each table, and how many of its statements were new and how many repeats."""

    tables: dict[str, pa.Table]
    new_statements: int
    repeats: int


@dataclass(frozen=True)
class _PartitionInput:
    """A partition's rows, checked. ``states`` has the saved states, and an entry for each new statement."""

    new_statements: Statements
    states: ItemStates
    ledger: pa.Table
    repeats: int


@dataclass(frozen=True)
class FusionPlan:
    """What each task needs. ``spread_items`` names the items whose sources lie in many partitions."""

    options: FusionOptions
    encoding: FocalEncoding
    partitions: int
    spread_items: pa.Array

    def route(self, block: TaggedBlock) -> Iterator[tuple[int, TaggedBlock]]:
        """Split a block by partition. A statement and its row of the ledger always meet."""
        items = block.table["item"]
        if block.kind == "state":
            targets = self._home(items)
        else:
            salt = np.where(self._is_spread(items), block.table["key"].to_numpy(), 0)
            targets = hash_text(items, salt) % self.partitions
        for partition, rows in split_by(block.table, targets):
            yield partition, TaggedBlock(block.kind, rows)

        # A spread item's home must run, even if none of its sources falls there.
        for partition in set(self._home(self.spread_items).tolist()):
            yield partition, TaggedBlock(block.kind, INPUT_SCHEMAS[block.kind].empty_table())

    def spread_states(self, groups: Iterable[tuple[int, list[TaggedBlock]]]) -> Iterator[ItemStates]:
        """The map before the ``treeReduce``: each partition's partial states of the spread items."""
        for _, blocks in groups:
            yield self._read(blocks, spread_only=True).states.merged(self.options.rule)

    def merge(self, left: ItemStates, right: ItemStates) -> ItemStates:
        """The operator of the ``treeReduce``."""
        return ItemStates.join([left, right]).merged(self.options.rule)

    def conclude(
        self, partition: int, blocks: list[TaggedBlock], spread: list[ItemStates]
    ) -> PartitionResult:
        """Fuse and decide a partition's items. ``spread`` holds the result of the ``treeReduce``, if any."""
        options = self.options
        given = self._read(blocks, spread_only=False)
        local = given.states.keep(~self._is_spread(given.states.items)).merged(options.rule)
        complete = ItemStates.join([local, *spread])
        at_home = complete.keep(self._home(complete.items) == partition)

        tables = result_tables(at_home, self.encoding, options.decision, options.abstain_below)
        tables["sources"] = _disagreement_sums(given.new_statements, complete)
        if options.saves_state:
            new_entries = given.new_statements.identities.select(LEDGER.names)
            tables["state"] = at_home.to_table(self.encoding)
            tables["ledger"] = pa.concat_tables([given.ledger, new_entries])
        return PartitionResult(tables, len(given.new_statements), given.repeats)

    def _home(self, items: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return hash_text(items) % self.partitions

    def _is_spread(self, items: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return pc.is_in(items, self.spread_items).to_numpy(zero_copy_only=False)

    def _read(self, blocks: list[TaggedBlock], spread_only: bool) -> _PartitionInput:
        tables = {}
        for kind, schema in INPUT_SCHEMAS.items():
            parts = [block.table for block in blocks if block.kind == kind]
            table = pa.concat_tables([schema.empty_table(), *parts])
            tables[kind] = table.filter(self._is_spread(table["item"])) if spread_only else table

        statements = to_statements(tables["evidence"], self.encoding, self.options.input_name)
        new = not_yet_counted(statements, tables["ledger"], self.options.input_name)
        saved = ItemStates.from_table(tables["state"], self.encoding)
        states = ItemStates.join([saved, ItemStates.of(new, self.encoding)])
        return _PartitionInput(new, states, tables["ledger"], repeats=len(statements) - len(new))


def _disagreement_sums(statements: Statements, states: ItemStates) -> pa.Table:
    """For each source, ``score_sum`` and ``score_count`` of its disagreement on these statements."""
    items = pc.index_in(statements.identities["item"], states.items).to_numpy()
    scores = disagreement(statements.masses, items, states.sums, states.counts)
    table = pa.table({"source": statements.identities["source"], "score": pa.array(scores, from_pandas=True)})
    return table.group_by("source", use_threads=False).aggregate([("score", "sum"), ("score", "count")])
