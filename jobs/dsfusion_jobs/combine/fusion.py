"""Blocks of evidence on Spark to fused tables.

One shuffle brings each item's rows together. An item too large for that is spread by source instead, and
its partial states meet in a ``treeReduce``.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD

from dsfusion_core.belief import RULES
from dsfusion_core.belief.decisions import CRITERIA
from dsfusion_core.belief.disagreement import disagreement
from dsfusion_core.belief.frames import MOST_LABELS, Frame, check_frame_size
from dsfusion_core.foundation.errors import InputError, check_between, check_choice
from dsfusion_jobs.combine.evidence import (
    Spelling,
    Statements,
    frame_can_grow,
    labels_seen,
    not_yet_counted,
    statements,
)
from dsfusion_jobs.combine.partial import Partial
from dsfusion_jobs.combine.results import results
from dsfusion_jobs.combine.schemas import EVIDENCE, LEDGER, SOURCES, STATE
from dsfusion_jobs.runtime.blocks import hash_text, split_by
from dsfusion_jobs.runtime.tasks import by_number, map_capped, on_disk, partition_count

_PARTITION_ROWS = 400_000
_SPREAD_FROM_ROWS = 500
MOST_ROWS_IN_TURN = 10_000_000
_KINDS = {"evidence": EVIDENCE, "ledger": LEDGER, "state": STATE}
Tagged = tuple[str, pa.Table]
"""A block, and which of the kinds above it is."""


@dataclass(frozen=True)
class Options:
    """``known`` holds the labels of a saved state. With ``saving``, the new state is among the results."""

    rule: str = "dempster"
    decision: str = "pignistic"
    abstain_below: float = 0.0
    frame: Frame | None = None
    known: tuple[str, ...] = ()
    saving: bool = False
    partitions: int | None = None
    where: str = "evidence"

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, list(RULES))
        check_choice("decision", self.decision, CRITERIA)
        check_between("abstain_below", self.abstain_below, 0, 1)


@dataclass(frozen=True)
class _Census:
    rows: Counter[str] = field(default_factory=Counter)
    labels: frozenset[str] = frozenset()
    large: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "_Census") -> "_Census":
        labels = frozenset(sorted(self.labels | other.labels)[: MOST_LABELS + 1])
        return _Census(self.rows + other.rows, labels, self.large + other.large)


def _census(block: Tagged) -> _Census:
    kind, table = block
    counts = pc.value_counts(table["item"])
    large = counts.filter(pc.greater_equal(counts.field("counts"), _SPREAD_FROM_ROWS)).to_pylist()
    labels = frozenset(labels_seen(table) if kind == "evidence" else ())
    return _Census(
        Counter({kind: len(table)}), labels, Counter({row["values"]: row["counts"] for row in large})
    )


def _frame(options: Options, seen: frozenset[str]) -> Frame:
    labels = set(options.frame.labels) if options.frame else seen | set(options.known)
    check_frame_size(len(labels))
    if not labels:
        raise InputError(f"{options.where} names no label, only *. Give the labels with --frame.")
    if options.known and (lost := set(options.known) - labels):
        raise InputError(f"--frame lacks {min(lost)!r}, which is in the state's frame. Add it.")
    if options.known and not frame_can_grow(options.rule) and (new := labels - set(options.known)):
        raise InputError(
            f"The label {min(new)!r} is new, and the frame of a {options.rule} state cannot grow. "
            "Build the state again, with every label in --frame."
        )
    return Frame.of(sorted(labels))


@dataclass(frozen=True)
class _Plan:
    """What each task needs. ``spread`` names the items whose sources lie in many partitions."""

    options: Options
    spelling: Spelling
    partitions: int
    spread: pa.Array

    def _is_spread(self, items: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return pc.is_in(items, self.spread).to_numpy(zero_copy_only=False)

    def route(self, block: Tagged) -> Iterator[tuple[int, Tagged]]:
        kind, table = block
        salt = 0 if kind == "state" else np.where(self._is_spread(table["item"]), table["key"].to_numpy(), 0)
        for place, rows in split_by(table, hash_text(table["item"], salt) % self.partitions):
            yield place, (kind, rows)
        # A spread item's own partition writes its result, even if none of its sources falls there.
        for place in set((hash_text(self.spread) % self.partitions).tolist()):
            yield place, (kind, _KINDS[kind].empty_table())

    def _open(self, blocks: list[Tagged], spread_only: bool) -> tuple[Statements, Partial, pa.Table, int]:
        """New statements; they and the stored states as partial states; the ledger; the repeats passed over."""
        tables = {
            kind: pa.concat_tables([schema.empty_table(), *(table for of, table in blocks if of == kind)])
            for kind, schema in _KINDS.items()
        }
        if spread_only:
            tables = {kind: table.filter(self._is_spread(table["item"])) for kind, table in tables.items()}
        given = statements(tables["evidence"], self.spelling, self.options.where)
        new = not_yet_counted(given, tables["ledger"], self.options.where)
        parts = [Partial.from_table(tables["state"], self.spelling), Partial.of(new, self.spelling)]
        return new, Partial.join(parts), tables["ledger"], len(given.heads) - len(new.heads)

    def spread_states(self, groups: Iterable[tuple[int, list[Tagged]]]) -> Iterator[Partial]:
        for _, blocks in groups:
            yield self._open(blocks, spread_only=True)[1].merged(self.options.rule)

    def merge(self, a: Partial, b: Partial) -> Partial:
        return Partial.join([a, b]).merged(self.options.rule)

    def conclude(self, place: int, blocks: list[Tagged], spread: list[Partial]) -> dict[str, pa.Table]:
        new, parts, ledger, repeats = self._open(blocks, spread_only=False)
        local = parts.take(np.flatnonzero(~self._is_spread(parts.items))).merged(self.options.rule)
        whole = Partial.join([local, *spread])
        positions = pc.index_in(new.heads["item"], whole.items).to_numpy()
        scores = pa.array(disagreement(new.masses, positions, whole.sums, whole.counts), from_pandas=True)
        sources = pa.table({"source": new.heads["source"], "score": scores}).group_by(
            "source", use_threads=False
        )
        own = whole.take(np.flatnonzero(hash_text(whole.items) % self.partitions == place))
        fused, decisions = results(own, self.spelling, self.options.decision, self.options.abstain_below)
        tables = {
            "fused": fused,
            "decisions": decisions,
            "sources": sources.aggregate([("score", "sum"), ("score", "count")]),
        }
        if self.options.saving:
            entries = pa.concat_tables([ledger, new.heads.select(LEDGER.names)])
            tables |= {"state": own.to_table(self.spelling), "ledger": entries}
        counts = {name: len(table) for name, table in tables.items()} | {
            "statements": len(new.heads),
            "repeats": repeats,
        }
        return tables | {"counts": pa.Table.from_pylist([counts])}


def _total_by_source(group: tuple[int, list[pa.Table]]) -> pa.Table:
    parts = pa.concat_tables(group[1]).group_by("source", use_threads=False)
    sums = parts.aggregate([("score_sum", "sum"), ("score_count", "sum")])
    items = sums["score_count_sum"]
    return pa.table([sums["source"], items, pc.divide(sums["score_sum_sum"], items)], schema=SOURCES)


@dataclass(frozen=True)
class Fusion:
    """The results, kept on the executors."""

    frame: Frame
    counts: Counter[str]
    bundles: "RDD[dict[str, pa.Table]]"
    sources: "RDD[pa.Table]"

    def table(self, name: str) -> "RDD[pa.Table]":
        return self.sources if name == "sources" else self.bundles.map(lambda bundle: bundle[name])


def fuse(blocks: "RDD[Tagged]", options: Options) -> Fusion:
    context, rule = blocks.context, RULES[options.rule]
    census = blocks.map(_census).fold(_Census(), _Census.__add__)
    if not census.rows:
        raise InputError(f"{options.where} has no rows of evidence.")
    frame = _frame(options, census.labels)
    rows = census.rows.total()
    partitions = partition_count(context, options.partitions, rows * frame.words, _PARTITION_ROWS)
    spread = [item for item, count in census.large.items() if count > rows / (4 * partitions)]
    for item, count in census.large.most_common(1):
        if not rule.tree_reducible and count > MOST_ROWS_IN_TURN:
            raise InputError(
                f"The item {item!r} has over {MOST_ROWS_IN_TURN:,} rows, which is the limit for {rule.name}: "
                f"it cannot be tree-reduced, because {rule.reason}. Choose another rule."
            )
    plan = _Plan(
        options,
        Spelling(frame, rule.name),
        partitions,
        pa.array(spread if rule.tree_reducible else [], pa.string()),
    )

    groups = by_number(blocks.flatMap(plan.route), partitions)
    merged = [map_capped(groups, plan.spread_states).treeReduce(plan.merge)] if len(plan.spread) else []
    shared = context.broadcast(merged)
    bundles = on_disk(
        map_capped(groups, lambda found: (plan.conclude(*group, shared.value) for group in found))
    )
    counts = bundles.map(lambda bundle: Counter(bundle["counts"].to_pylist()[0])).fold(
        Counter(), Counter.__add__
    )

    places = partition_count(context, 1, counts["sources"], _PARTITION_ROWS)
    scores = bundles.flatMap(lambda b: split_by(b["sources"], hash_text(b["sources"]["source"]) % places))
    sources = on_disk(by_number(scores, places).map(_total_by_source))
    counts["sources"] = sources.map(len).sum()
    counts.update({f"{kind}_read": count for kind, count in census.rows.items()})
    return Fusion(frame, counts, bundles, sources)
