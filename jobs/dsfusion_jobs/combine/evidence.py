"""The checks on evidence that need only one row. They are made while its line in the file is still known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn, Self

import numpy as np
import pyarrow as pa

from dsfusion_core.belief.frames import EMPTY, MOST_LABELS, WHOLE, Frame, split_focal
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_jobs.combine.schemas import TaggedBlock
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.formats.tables.sets import coded_sets
from dsfusion_jobs.formats.tables.spellings import plain_label
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import hash_text


def _labels(focal: str) -> set[str]:
    """The labels that a focal set names."""
    if focal in (WHOLE, EMPTY):
        return set()
    return set(split_focal(focal))


@dataclass(frozen=True, eq=False)
class Evidence:
    """A block of checked rows. Its text is coded, since the cost of a fusion is mostly that of moving its rows.

    ``reliability`` is NaN where none is given, and None if no row gives one.
    """

    kind: ClassVar[str] = "evidence"

    item: CodedText
    source: CodedText
    batch: CodedText
    focal: CodedText
    mass: np.ndarray
    reliability: np.ndarray | None

    def __len__(self) -> int:
        return len(self.mass)

    def __getitem__(self, rows: np.ndarray) -> Self:
        """These rows, with the same codes."""
        item, source, batch, focal = (column[rows] for column in self._text)
        reliability = None if self.reliability is None else self.reliability[rows]
        return type(self)(item, source, batch, focal, self.mass[rows], reliability)

    @property
    def _text(self) -> tuple[CodedText, CodedText, CodedText, CodedText]:
        return self.item, self.source, self.batch, self.focal

    @classmethod
    def empty(cls) -> Self:
        """No rows."""
        nothing = CodedText(np.empty(0, np.uint8), pa.array([], pa.string()))
        return cls(nothing, nothing, nothing, nothing, np.empty(0), None)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """The rows of all the parts, with codes that compare as their text does."""
        item, source, batch, focal = map(CodedText.join, zip(*(part._text for part in parts), strict=True))
        reliability = None
        if any(part.reliability is not None for part in parts):
            reliability = np.concatenate(
                [
                    np.full(len(part), np.nan) if part.reliability is None else part.reliability
                    for part in parts
                ]
            )
        return cls(item, source, batch, focal, np.concatenate([part.mass for part in parts]), reliability)

    def lightened(self) -> Self:
        """Fit to be sent elsewhere."""
        item, source, batch, focal = (column.lightened() for column in self._text)
        return type(self)(item, source, batch, focal, self.mass, self.reliability)

    def keys(self) -> np.ndarray:
        """For each row, the hash of its source and batch by which a ledger knows it."""
        seeds = np.array([stable_hash(batch) for batch in self.batch.values.to_pylist()], np.int64)
        if len(seeds) == 1:
            return hash_text(self.source.values, seeds[0])[self.source.codes]
        return hash_text(self.source.decoded(), seeds[self.batch.codes])

    def labels(self) -> set[str]:
        """The labels, or enough of them to show that there are too many."""
        seen: set[str] = set()
        for focal in self.focal.values.to_pylist():
            seen |= _labels(focal)
            if len(seen) > MOST_LABELS:
                break
        return seen


Block = Evidence | TaggedBlock
"""Evidence, or rows of a saved state. They travel through one shuffle together."""


def clean_rows(
    table: Table,
    frame: Frame | None,
    batch: str = "",
    batch_column: str | None = None,
    stored: Sequence[str] = (),
) -> Evidence:
    """The checked rows. With no frame, any label is allowed. A ``batch_column`` names each row's own batch.

    ``stored`` holds a saved state's labels, which are never taken for lists.
    """
    return Evidence(
        item=table.coded("item"),
        source=table.coded("source"),
        batch=table.coded(batch_column) if batch_column else CodedText.constant(batch, len(table)),
        mass=_masses(table),
        reliability=_reliabilities(table),
        focal=_focal_sets(table, frame, stored),
    )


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


def _reliabilities(table: Table) -> np.ndarray | None:
    if not table.has("reliability"):
        return None
    reliabilities = table.numbers("reliability")
    wrong = (reliabilities < 0) | (reliabilities > 1)
    if wrong.any():
        row = int(wrong.argmax())
        _refuse(table, row, f"the reliability is {reliabilities[row]:g}. Give a number from 0 to 1.")
    return None if np.isnan(reliabilities).all() else reliabilities


def _focal_sets(table: Table, frame: Frame | None, stored: Sequence[str]) -> CodedText:
    """Each set in one spelling, with its labels sorted. Each different text is looked at once."""
    allowed = None if frame is None else set(map(plain_label, frame.labels))
    coded = coded_sets(table, "focal", {*stored, *(frame.labels if frame else ())})
    spellings = []
    for code, focal in enumerate(coded.values.to_pylist()):
        labels = _labels(focal)
        fault = _fault_in(focal, labels, allowed)
        if fault:
            _refuse(table, int(np.argmax(coded.codes == code)), fault)
        spellings.append("|".join(sorted(labels)) if labels else focal)
    return CodedText(coded.codes, pa.array(spellings, pa.string()))


def _fault_in(focal: str, labels: set[str], allowed: set[str] | None) -> str | None:
    """What is wrong with a focal set, if anything."""
    in_braces = focal != EMPTY and focal.startswith("{") and focal.endswith("}")
    if in_braces or labels & {"", WHOLE, EMPTY}:
        return f"the focal set {focal!r} is malformed. Write a|b for a set, and * for the whole frame."
    if allowed is not None and (outsiders := [own for own in labels if plain_label(own) not in allowed]):
        outsider = min(outsiders)
        return f"the label {outsider!r} is not in --frame ({listing(sorted(allowed))}). Correct one of them."
    return None
