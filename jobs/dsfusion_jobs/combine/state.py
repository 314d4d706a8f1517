"""A saved evidence state, which later evidence is added to. docs/combine.md gives the format."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.belief import RULES
from dsfusion_core.belief.rules import OPERATIONS
from dsfusion_jobs.combine.fusion import Fusion, Tagged
from dsfusion_jobs.combine.schemas import LEDGER, STATE
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.runtime.output import write_spread
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.publishing import Kind, read_record, refuse_inputs_inside, staged

EVIDENCE_STATE = Kind("state", 1, "--state")
_TABLES = {"state": STATE, "ledger": LEDGER}


@dataclass(frozen=True)
class State:
    """``record`` is the stored state's, if there is one. The new state is written to ``staging``."""

    run: Run
    path: str
    staging: str
    record: dict[str, Any] | None

    def blocks(self) -> "list[RDD[Tagged]]":
        def read(kind: str, schema: pa.Schema) -> "RDD[Tagged]":
            def tag(table: Table) -> Tagged:
                return kind, table.data.select(schema.names).cast(schema)

            return read_spread(self.run, [f"{self.path}/{kind}.parquet"], schema.names).map(tag)

        return [read(kind, schema) for kind, schema in _TABLES.items()] if self.record else []

    def check_whole(self, fusion: Fusion) -> None:
        for kind in _TABLES:
            if self.record and fusion.counts[f"{kind}_read"] != self.record["rows"][kind]:
                raise InputError(
                    f"--state {self.path}: {kind}.parquet has lost or gained rows. Restore it from a copy."
                )

    def save(self, fusion: Fusion, rule: str, frame_is_fixed: bool) -> None:
        for kind, schema in _TABLES.items():
            write_spread(
                self.run.spark, f"{self.staging}/{kind}", schema, fusion.table(kind), fusion.counts[kind]
            )
            self.run.storage.remove(f"{self.staging}/{kind}.csv")
        record = {
            **EVIDENCE_STATE.header,
            "id": uuid.uuid4().hex,
            "rule": rule,
            "frame": fusion.frame.labels,
            "frame_is_fixed": frame_is_fixed,
            "rows": {kind: fusion.counts[kind] for kind in _TABLES},
        }
        self.run.storage.write(f"{self.staging}/state.json", json.dumps(record, indent=2).encode())
        if read_record(self.run.storage, self.path, EVIDENCE_STATE) != self.record:
            raise InputError(f"--state {self.path} was changed by another run meanwhile. Run this one again.")


@contextmanager
def updating(run: Run, given: str | None, rule: str, evidence: list[str]) -> Iterator[State | None]:
    """The state at that path, which is replaced whole if the block succeeds."""
    if given is None:
        yield None
        return
    if not RULES[rule].tree_reducible:
        raise InputError(f"--state cannot hold {rule}, because {RULES[rule].reason}. Choose another rule.")
    path = run.storage.qualify(given)
    refuse_inputs_inside(run.out, [path])
    refuse_inputs_inside(path, [run.out, *evidence], "--state")
    with staged(run.storage, path, True, EVIDENCE_STATE) as staging:
        record = read_record(run.storage, path, EVIDENCE_STATE)
        if record and OPERATIONS[record["rule"]] != OPERATIONS[rule]:
            raise InputError(f"--state {path} was fused by {record['rule']}. Pass --rule {record['rule']}.")
        yield State(run, path, staging, record)
