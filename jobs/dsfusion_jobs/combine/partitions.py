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
from dsfusion_jobs.combine.evidence import Block, Evidence
from dsfusion_jobs.combine.item_states import ItemStates
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.results import result_tables
from dsfusion_jobs.combine.schemas import LEDGER, STATE, TaggedBlock
from dsfusion_jobs.combine.statements import Statements, not_yet_counted, to_statements
from dsfusion_jobs.runtime.blocks import hash_text, rows_by_place, split_by

# Blocks are joined before they are split, since each fragment has a cost of its own. Both chosen by hand.
_FRAGMENT_ROWS = 10_000
_MOST_JOINED_ROWS = 2_000_000


@dataclass(frozen=True)
class PartitionResult:
    """One partition's part of each table, and how many of its statements were new and how many repeats."""

    tables: dict[str, pa.Table]
    new_statements: int
    repeats: int


@dataclass(frozen=True)
class PartitionInput:
    """A partition's rows, checked."""

    new_statements: Statements
    saved: ItemStates
    ledger: pa.Table
    repeats: int

    def state_tables(self, states: ItemStates, encoding: FocalEncoding) -> dict[str, pa.Table]:
        """This partition's rows of a new saved state."""
        ledger = pa.concat_tables([self.ledger, self.new_statements.ledger_rows()])
        return {"state": states.to_table(encoding), "ledger": ledger}


@dataclass(frozen=True)
class FusionPlan:
    """What each task needs. ``spread_items`` names the items whose sources lie in many partitions."""

    options: FusionOptions
    encoding: FocalEncoding
    partitions: int
    spread_items: pa.Array

    def route(self, blocks: Iterable[Block]) -> Iterator[tuple[int, Block]]:
        """Split a task's blocks by partition. A statement and its row of the ledger always meet."""
        least_rows = min(_FRAGMENT_ROWS * self.partitions, _MOST_JOINED_ROWS)
        waiting: list[Evidence] = []
        for block in blocks:
            if isinstance(block, TaggedBlock):
                yield from self._route_saved(block)
                continue
            waiting.append(block)
            if sum(map(len, waiting)) >= least_rows:
                yield from self._route_evidence(waiting)
                waiting = []
        if waiting:
            yield from self._route_evidence(waiting)

        # A spread item's home must run, even if none of its sources falls there.
        for partition in set(self._home(self.spread_items).tolist()):
            yield partition, Evidence.empty()

    def spread_states(self, groups: Iterable[tuple[int, list[Block]]]) -> Iterator[ItemStates]:
        """The map before the ``treeReduce``: each partition's partial states of the spread items."""
        for _, blocks in groups:
            given = self.read([self._spread_rows(block) for block in blocks])
            yield self.merge(given.saved, ItemStates.of(given.new_statements, self.encoding))

    def merge(self, left: ItemStates, right: ItemStates) -> ItemStates:
        """The operator of the ``treeReduce``."""
        return ItemStates.join([left, right]).merged(self.options.rule)

    def conclude(self, partition: int, blocks: list[Block], spread: list[ItemStates]) -> PartitionResult:
        """Fuse and decide a partition's items. ``spread`` holds the result of the ``treeReduce``, if any."""
        options = self.options
        given = self.read(blocks)
        new = given.new_statements
        local = self.merge(
            given.saved.keep(~self._is_spread(given.saved.items)),
            ItemStates.of(new.keep(~self._rows_are_spread(new.heads)), self.encoding),
        )
        complete = ItemStates.join([local, *spread])
        at_home = complete.keep(self._home(complete.items) == partition)

        tables = result_tables(at_home, self.encoding, options.decision, options.abstain_below)
        tables["sources"] = disagreement_sums(new, complete)
        if options.saves_state:
            tables |= given.state_tables(at_home, self.encoding)
        return PartitionResult(tables, len(new), given.repeats)

    def _home(self, items: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return hash_text(items) % self.partitions

    def _is_spread(self, items: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return pc.is_in(items, self.spread_items).to_numpy(zero_copy_only=False)

    def _rows_are_spread(self, evidence: Evidence) -> np.ndarray:
        return self._is_spread(evidence.item.values)[evidence.item.codes]

    def _spread_rows(self, block: Block) -> Block:
        if isinstance(block, Evidence):
            return block[self._rows_are_spread(block)]
        return TaggedBlock(block.kind, block.table.filter(self._is_spread(block.table["item"])))

    def _route_evidence(self, blocks: list[Evidence]) -> Iterator[tuple[int, Evidence]]:
        evidence = blocks[0] if len(blocks) == 1 else Evidence.join(blocks)
        targets = self._home(evidence.item.values)[evidence.item.codes]
        if len(self.spread_items) > 0:
            is_spread = self._rows_are_spread(evidence)
            spread = evidence[is_spread]
            targets[is_spread] = hash_text(spread.item.decoded(), spread.keys()) % self.partitions
        for partition, rows in rows_by_place(targets):
            yield partition, evidence[rows].lightened()

    def _route_saved(self, block: TaggedBlock) -> Iterator[tuple[int, TaggedBlock]]:
        items = block.table["item"]
        salt = (
            np.where(self._is_spread(items), block.table["key"].to_numpy(), 0)
            if block.kind == "ledger"
            else 0
        )
        for partition, rows in split_by(block.table, hash_text(items, salt) % self.partitions):
            yield partition, TaggedBlock(block.kind, rows)

    def read(self, blocks: list[Block]) -> PartitionInput:
        """Check a partition's rows, and set apart what a saved state has counted."""

        def saved_table(kind: str, schema: pa.Schema) -> pa.Table:
            parts = [block.table for block in blocks if isinstance(block, TaggedBlock) and block.kind == kind]
            return pa.concat_tables([schema.empty_table(), *parts])

        options = self.options
        evidence = [block for block in blocks if isinstance(block, Evidence)]
        statements = to_statements(evidence, self.encoding, options.input_name, options.saves_state)
        ledger = saved_table("ledger", LEDGER)
        new = not_yet_counted(statements, ledger, options.input_name)
        saved = ItemStates.from_table(saved_table("state", STATE), self.encoding)
        return PartitionInput(new, saved, ledger, repeats=len(statements) - len(new))


def disagreement_sums(statements: Statements, states: ItemStates) -> pa.Table:
    """For each source, ``score_sum`` and ``score_count`` of its disagreement on these statements."""
    item, source = statements.heads.item, statements.heads.source
    positions = pc.index_in(item.values, states.items).take(item.codes).to_numpy()
    scores = disagreement(statements.masses, positions, states.sums, states.counts)
    is_scored = ~np.isnan(scores)
    present = np.unique(source.codes)
    sums = np.bincount(source.codes[is_scored], scores[is_scored], len(source.values))[present]
    counts = np.bincount(source.codes[is_scored], minlength=len(source.values))[present]
    return pa.table(
        {
            "source": source.values.take(present),
            "score_sum": pa.array(sums, pa.float64(), mask=counts == 0),
            "score_count": counts,
        }
    )
