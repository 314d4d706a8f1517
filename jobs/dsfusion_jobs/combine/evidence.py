"""Rows of evidence, checked and turned into one mass function for each item and source."""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.fold import merged
from dsfusion_core.belief.frames import EMPTY, MOST_LABELS, WHOLE, Frame, distinct_masks, split_focal
from dsfusion_core.belief.ragged import Ragged, starts_of
from dsfusion_core.belief.rules import RULES, lacks_frame
from dsfusion_core.belief.singletons import SUM_TOLERANCE
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_jobs.combine.schemas import EVIDENCE
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.runtime.blocks import flat, hash_text


def frame_can_grow(rule: str) -> bool:
    """Whether the rule's state stays right when later evidence brings new labels."""
    return RULES[rule].tree_reducible and rule != "cautious"


@dataclass(frozen=True)
class Spelling:
    """Focal sets to bits and back. Where the frame can grow, ``*`` has a bit of its own for the labels not
    seen yet, which tells it from a set that happens to list all of today's."""

    frame: Frame
    rule: str

    @property
    def everything(self) -> int:
        return 2 * self.frame.whole + 1 if frame_can_grow(self.rule) else self.frame.whole

    @cached_property
    def whole(self) -> np.ndarray:
        return self.frame.pack([self.everything])[0]

    def bits(self, focal: pa.ChunkedArray) -> np.ndarray:
        coded = pc.dictionary_encode(flat(focal))
        names = coded.dictionary.to_pylist()
        masks = [self.everything if name == WHOLE else self.frame.mask(name) for name in names]
        return self.frame.pack(masks)[coded.indices.to_numpy()]

    def names(self, bits: np.ndarray) -> pa.Array:
        masks, rows = distinct_masks(bits)
        names = [
            WHOLE if m == self.everything else "|".join(sorted(self.frame.labels_of(m))) or EMPTY
            for m in masks
        ]
        return pa.array(names, pa.string()).take(rows)


def _labels(focal: str) -> list[str]:
    return [] if focal in (WHOLE, EMPTY) else split_focal(focal)


def labels_seen(evidence: pa.Table) -> set[str]:
    """The labels, or enough of them to show that there are too many."""
    seen: set[str] = set()
    for focal in pc.unique(evidence["focal"]).to_pylist():
        if len(seen) <= MOST_LABELS:
            seen.update(_labels(focal))
    return seen


def clean_rows(table: Table, frame: Frame | None, batch: str) -> pa.Table:
    """The checks that need only one row, made while its line is known. Focal sets get one spelling."""
    item, source = table.strings("item"), table.strings("source")

    def refuse(row: int, fault: str) -> NoReturn:
        raise InputError(
            f"{table.place(row)}: item {item[row].as_py()!r}, source {source[row].as_py()!r}: {fault}"
        )

    mass = table.numbers("mass")
    if (wrong := ~((mass >= 0) & (mass < np.inf))).any():
        found = "missing or NaN" if np.isnan(mass[wrong][0]) else f"{mass[wrong][0]:g}"
        refuse(int(wrong.argmax()), f"the mass is {found}. Give a number from 0 to 1.")
    reliability = table.numbers("reliability") if table.has("reliability") else np.full(len(mass), np.nan)
    if (wrong := (reliability < 0) | (reliability > 1)).any():
        refuse(
            int(wrong.argmax()), f"the reliability is {reliability[wrong][0]:g}. Give a number from 0 to 1."
        )

    coded, spelled = pc.dictionary_encode(table.strings("focal", allow_empty=True)), []
    allowed = set(frame.labels) if frame else None
    for code, focal in enumerate(coded.dictionary.to_pylist()):
        labels, fault = set(_labels(focal)), None
        if labels & {"", WHOLE, EMPTY} or (focal.startswith("{") and focal.endswith("}") and labels):
            fault = f"the focal set {focal!r} is malformed. Write a|b for a set, and * for the whole frame."
        elif allowed is not None and labels - allowed:
            frame_is = listing(sorted(allowed))
            fault = (
                f"the label {min(labels - allowed)!r} is not in --frame ({frame_is}). Correct one of them."
            )
        if fault:
            refuse(pc.index(coded.indices, code).as_py(), fault)
        spelled.append("|".join(sorted(labels)) or focal)
    focal = pa.array(spelled, pa.string()).take(coded.indices)
    return pa.table(
        [item, source, focal, mass, reliability, hash_text(source, stable_hash(batch))], schema=EVIDENCE
    )


def _ranks(column: pa.ChunkedArray) -> np.ndarray:
    """Each cell's place among the column's different values, in text order."""
    coded = pc.dictionary_encode(flat(column))
    return np.argsort(pc.sort_indices(coded.dictionary).to_numpy())[coded.indices.to_numpy()]


@dataclass(frozen=True, eq=False)
class Statements:
    """What each source says about each item, by item and then in the order of the sources' names.

    heads: item, source, key, and a digest of what was said. masses: discounted by the reliability.
    """

    heads: pa.Table
    masses: Ragged

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.heads.take(rows), self.masses.take(rows))


def _refuse_any(
    heads: pa.Table, wrong: np.ndarray, where: str, fault: str, values: np.ndarray | None = None
) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        item, source = heads["item"][row].as_py(), heads["source"][row].as_py()
        raise InputError(
            f"{where}: item {item!r}, source {source!r}: {fault.format(None if values is None else values[row])}"
        )


def statements(evidence: pa.Table, spelling: Spelling, where: str) -> Statements:
    """From all the rows of some pairs of item and source."""
    pair, focal = (
        _ranks(evidence["item"]) * len(evidence) + _ranks(evidence["source"]),
        _ranks(evidence["focal"]),
    )
    order = np.lexsort((focal, pair))
    rows, pair, focal = evidence.take(order), pair[order], focal[order]
    opens = np.diff(pair, prepend=-1) != 0
    if (repeated := ~opens & (np.diff(focal, prepend=-1) == 0)).any():
        fault = "the focal set {!r} is given twice. Give its mass once, or give the two statements different sources."
        _refuse_any(rows, repeated, where, fault, rows["focal"].to_numpy())
    firsts, owner = np.flatnonzero(opens), np.cumsum(opens) - 1
    heads, mass = rows.select(["item", "source", "key"]).take(firsts), rows["mass"].to_numpy()

    total = np.add.reduceat(mass, firsts)
    fault = "the masses sum to {:.6g}, not 1. Put what is left on *, the whole frame."
    _refuse_any(heads, np.abs(total - 1) > SUM_TOLERANCE + 1e-12, where, fault, total)
    least, most = (extreme.reduceat(rows["reliability"].to_numpy(), firsts) for extreme in (np.fmin, np.fmax))
    _refuse_any(heads, least < most, where, "its rows differ in reliability. Give one value for them all.")
    reliability = np.nan_to_num(least, nan=1.0)

    def rounded(values: np.ndarray) -> np.ndarray:
        return np.round(values * 1e6).astype(np.int64)  # the same from CSV as from float32 Parquet

    said = np.where(mass > 0, hash_text(rows["focal"], rounded(mass) << 20 | rounded(reliability)[owner]), 0)
    heads = heads.append_column("digest", pa.array(np.add.reduceat(said, firsts)))

    ends = np.append(firsts[1:], len(mass))
    bits = np.insert(spelling.bits(rows["focal"]), ends, spelling.whole, axis=0)
    values = np.insert(mass * (reliability / total)[owner], ends, 1 - reliability)
    masses = merged(Ragged.of(bits, values, starts_of(ends - firsts + 1)).keep(values > 0))
    if spelling.rule == "cautious":
        fault = "the cautious rule needs some mass on *. Give the source a reliability under 1."
        _refuse_any(heads, lacks_frame(masses, spelling.whole), where, fault)
    return Statements(heads, masses)


def not_yet_counted(found: Statements, ledger: pa.Table, where: str) -> Statements:
    """Without the statements that the state holds already."""
    if len(ledger) == 0:
        return found
    mine, stored = (hash_text(table["item"], table["key"].to_numpy()) for table in (found.heads, ledger))
    order = np.argsort(stored)
    rows = order[np.searchsorted(stored[order], mine).clip(max=len(stored) - 1)]
    known = stored[rows] == mine
    changed = known & (ledger["digest"].to_numpy()[rows] != found.heads["digest"].to_numpy())
    fault = (
        "the state holds other masses from this source. If this is a new observation, name its batch, as in "
        "--batch 2025-01-31; to correct the old one, build the state again."
    )
    _refuse_any(found.heads, changed, where, fault)
    return found.take(np.flatnonzero(~known))
