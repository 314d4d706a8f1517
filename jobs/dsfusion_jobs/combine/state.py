"""A saved evidence state, which later evidence is added to. docs/combine.md gives the format."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.belief import RULES
from dsfusion_core.belief.rules import OPERATIONS
from dsfusion_jobs.combine.fusion import Fusion
from dsfusion_jobs.combine.schemas import LEDGER, SAVED_VOTES, STATE, TaggedBlock
from dsfusion_jobs.combine.votes.rows import VoteRows
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.runtime.output import write_spread
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.session import check_shared_folder
from dsfusion_jobs.storage.publishing import Kind, read_record, refuse_inputs_inside, staged

EVIDENCE_STATE = Kind("state", 2, "--state")
_VERSION_WITHOUT_VOTES = 1  # such a state is still written as that, so that earlier releases open it
_TABLES = {"state": STATE, "ledger": LEDGER}


def _as_block(kind: str, table: Table) -> TaggedBlock:
    schema = _TABLES[kind]
    return TaggedBlock(kind, table.data.select(schema.names).cast(schema))


@dataclass(frozen=True)
class StateUpdate:
    """The replacement of the state at ``path`` by a new one, which is first written to ``staging``.

    ``record`` is the content of the old ``state.json``, or None if there is no state yet.
    """

    run: Run
    path: str
    staging: str
    record: dict[str, Any] | None

    @property
    def stored_labels(self) -> tuple[str, ...]:
        """The old state's frame."""
        return tuple(self.record["frame"]) if self.record else ()

    @property
    def frame_is_fixed(self) -> bool:
        """Whether an earlier run gave that frame with ``--frame``."""
        return self.record is not None and self.record["frame_is_fixed"]

    def read_blocks(self) -> "list[RDD[TaggedBlock]]":
        """The old state's two tables, if there is one."""
        if not self.record:
            return []
        blocks = []
        for kind, schema in _TABLES.items():
            tables = read_spread(self.run, [f"{self.path}/{kind}.parquet"], schema.names)
            blocks.append(tables.map(partial(_as_block, kind)))
        return blocks

    def read_votes(self) -> "list[RDD[VoteRows]]":
        """The old state's votes, probabilities and truth, if it has any."""
        if not self.record or "votes" not in self.record["rows"]:
            return []
        tables = read_spread(self.run, [f"{self.path}/votes.parquet"], SAVED_VOTES.names)
        rows = self.run.keep(tables.map(VoteRows.from_saved))
        self._check_rows("votes", rows.map(len).sum())
        return [rows]

    def _check_rows(self, kind: str, n_rows: int) -> None:
        if self.record and n_rows != self.record["rows"][kind]:
            raise InputError(
                f"--state {self.path}: {kind}.parquet has lost or gained rows. Restore it from a copy."
            )

    def check_read_whole(self, fusion: Fusion) -> None:
        """Refuse an old state whose tables do not have the rows that its record counts."""
        for kind in _TABLES:
            self._check_rows(kind, fusion.rows_read[kind])

    def save(self, fusion: Fusion, rule: str, frame_is_fixed: bool) -> None:
        """Write the new state to the staging folder."""
        storage = self.run.storage
        has_votes = fusion.counts["votes"] > 0
        tables = (_TABLES | {"votes": SAVED_VOTES}) if has_votes else _TABLES
        for kind, schema in tables.items():
            target = f"{self.staging}/{kind}"
            write_spread(self.run.spark, target, schema, fusion.table(kind), fusion.counts[kind])
            storage.remove(f"{target}.csv")  # the copy that small tables get is no part of the format
        record = {
            **EVIDENCE_STATE.header,
            "format_version": EVIDENCE_STATE.version if has_votes else _VERSION_WITHOUT_VOTES,
            "id": uuid.uuid4().hex,  # makes any two states' records differ, for the check below
            "rule": rule,
            "frame": fusion.frame.labels,
            "frame_is_fixed": frame_is_fixed,
            "rows": {kind: fusion.counts[kind] for kind in tables},
        }
        storage.write(f"{self.staging}/state.json", json.dumps(record, indent=2).encode())
        if read_record(storage, self.path, EVIDENCE_STATE) != self.record:
            raise InputError(f"--state {self.path} was changed by another run meanwhile. Run this one again.")


@contextmanager
def updating_state(
    run: Run, folder: str | None, rule: str, inputs: list[str]
) -> Iterator[StateUpdate | None]:
    """Open the state in a folder, if one is given. It is replaced whole if the block succeeds."""
    if folder is None:
        yield None
        return
    if not RULES[rule].tree_reducible:
        raise InputError(f"--state cannot hold {rule}, because {RULES[rule].reason}. Choose another rule.")
    path = run.storage.qualify(folder)
    refuse_inputs_inside(run.storage, run.out, [path])
    refuse_inputs_inside(run.storage, path, [run.out, *inputs], "--state")
    with staged(run.storage, path, True, EVIDENCE_STATE) as staging:
        check_shared_folder(run.spark.sparkContext, staging, path)
        record = read_record(run.storage, path, EVIDENCE_STATE)
        if (
            record
            and record["format_version"] > _VERSION_WITHOUT_VOTES
            and "votes" not in record.get("rows", ())
        ):
            raise InputError(
                f"--state {path} has format version {record['format_version']}, but lists no votes. "
                "Upgrade dsfusion, or restore the state from a copy."
            )
        # Rules that merge alike, such as Dempster's and Yager's, can finish each other's states.
        if record and OPERATIONS[record["rule"]] != OPERATIONS[rule]:
            raise InputError(f"--state {path} was fused by {record['rule']}. Pass --rule {record['rule']}.")
        yield StateUpdate(run, path, staging, record)
