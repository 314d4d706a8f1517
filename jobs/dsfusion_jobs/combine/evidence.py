"""The checks on evidence that need only one row. They are made while its line in the file is still known."""

from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.frames import EMPTY, MOST_LABELS, WHOLE, Frame, split_focal
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_jobs.combine.schemas import EVIDENCE, TaggedBlock
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import hash_text


def _labels(focal: str) -> set[str]:
    """The labels that a focal set names."""
    if focal in (WHOLE, EMPTY):
        return set()
    return set(split_focal(focal))


def labels_seen(evidence: pa.Table) -> set[str]:
    """The labels, or enough of them to show that there are too many."""
    seen: set[str] = set()
    for focal in pc.unique(evidence["focal"]).to_pylist():
        seen |= _labels(focal)
        if len(seen) > MOST_LABELS:
            break
    return seen


def clean_rows(table: Table, frame: Frame | None, batch: str) -> TaggedBlock:
    """The checked rows, in the schema ``EVIDENCE``. With no frame, any label is allowed."""
    columns = {"item": table.strings("item"), "source": table.strings("source")}
    columns["mass"] = _masses(table)
    columns["reliability"] = _reliabilities(table)
    columns["focal"] = _focal_sets(table, frame)
    columns["key"] = hash_text(columns["source"], stable_hash(batch))
    return TaggedBlock("evidence", pa.table(columns, schema=EVIDENCE))


def _refuse(table: Table, row: int, fault: str) -> NoReturn:
    item = table.strings("item")[row].as_py()
    source = table.strings("source")[row].as_py()
    raise InputError(f"{table.place(row)}: item {item!r}, source {source!r}: {fault}")


def _masses(table: Table) -> np.ndarray:
    masses = table.numbers("mass")
    wrong = ~np.isfinite(masses) | (masses < 0)
    if wrong.any():
        row = int(wrong.argmax())
        found = "missing or NaN" if np.isnan(masses[row]) else f"{masses[row]:g}"
        _refuse(table, row, f"the mass is {found}. Give a number from 0 to 1.")
    return masses


def _reliabilities(table: Table) -> np.ndarray:
    """NaN where none is given."""
    if not table.has("reliability"):
        return np.full(len(table.data), np.nan)
    reliabilities = table.numbers("reliability")
    wrong = (reliabilities < 0) | (reliabilities > 1)
    if wrong.any():
        row = int(wrong.argmax())
        _refuse(table, row, f"the reliability is {reliabilities[row]:g}. Give a number from 0 to 1.")
    return reliabilities


def _focal_sets(table: Table, frame: Frame | None) -> pa.Array:
    """Each set in one spelling, with its labels sorted. Each different text is looked at once."""
    allowed = None if frame is None else set(frame.labels)
    coded = pc.dictionary_encode(table.strings("focal", allow_empty=True))
    spellings = []
    for code, focal in enumerate(coded.dictionary.to_pylist()):
        labels = _labels(focal)
        fault = _fault_in(focal, labels, allowed)
        if fault:
            _refuse(table, pc.index(coded.indices, code).as_py(), fault)
        spellings.append("|".join(sorted(labels)) if labels else focal)
    return pa.array(spellings, pa.string()).take(coded.indices)


def _fault_in(focal: str, labels: set[str], allowed: set[str] | None) -> str | None:
    """What is wrong with a focal set, if anything."""
    in_braces = focal != EMPTY and focal.startswith("{") and focal.endswith("}")
    if in_braces or labels & {"", WHOLE, EMPTY}:
        return f"the focal set {focal!r} is malformed. Write a|b for a set, and * for the whole frame."
    if allowed is not None and not labels <= allowed:
        outsider = min(labels - allowed)
        return f"the label {outsider!r} is not in --frame ({listing(sorted(allowed))}). Correct one of them."
    return None
