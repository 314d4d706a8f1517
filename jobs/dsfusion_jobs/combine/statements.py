"""From rows of evidence to statements. A statement is the mass function that one source gives one item."""

from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np
import pyarrow as pa

from dsfusion_core.belief.fold import sum_duplicates
from dsfusion_core.belief.ragged import RaggedMasses, starts_of
from dsfusion_core.belief.rules import is_dogmatic
from dsfusion_core.belief.singletons import is_far_from_one
from dsfusion_core.foundation.errors import InputError
from dsfusion_jobs.combine.encoding import FocalEncoding, frame_can_grow
from dsfusion_jobs.combine.evidence import Evidence
from dsfusion_jobs.combine.schemas import LEDGER
from dsfusion_jobs.runtime.blocks import hash_text

# Saved ledgers hold digests made with these two, so they cannot change.
_DIGEST_SCALE = 1e6  # six decimals are the same from CSV as from float32 Parquet
_RELIABILITY_BITS = 20  # enough for 0 to 1,000,000


@dataclass(frozen=True, eq=False)
class Statements:
    """Statements in order of item, then of the source's name, then of batch.

    Attributes
    ----------
    heads : Evidence
        The first row of each, which has its item, source and batch.
    masses : RaggedMasses
        Its mass function, discounted by its reliability.
    digests : ndarray of shape (n_statements,), optional
        A hash of what it says. Only a ledger needs them.
    """

    heads: Evidence
    masses: RaggedMasses
    digests: np.ndarray | None

    def __len__(self) -> int:
        return len(self.heads)

    def keep(self, wanted: np.ndarray) -> Self:
        """Only the statements where ``wanted`` is true."""
        if wanted.all():
            return self
        positions = np.flatnonzero(wanted)
        digests = None if self.digests is None else self.digests[positions]
        return type(self)(self.heads[positions], self.masses.take(positions), digests)

    def merged_with(self, other: Self) -> Self:
        """These statements and the others, in order. They have no digests."""
        if len(other) == 0:
            return self
        heads = Evidence.join([self.heads, other.heads])
        order = np.lexsort((heads.source.codes, heads.item.codes))
        return type(self)(heads[order], RaggedMasses.join([self.masses, other.masses]).take(order), None)

    def ledger_rows(self) -> pa.Table:
        """What a saved state keeps of them."""
        return pa.table([self.heads.item.decoded(), self.heads.keys(), self.digests], schema=LEDGER)


def to_statements(
    blocks: list[Evidence], encoding: FocalEncoding, input_name: str, with_digests: bool
) -> Statements:
    """Check and discount the statements in the blocks, which hold all the rows of each."""
    rows, is_first = _sorted_by_statement(Evidence.join([Evidence.empty(), *blocks]), input_name)
    first_rows = np.flatnonzero(is_first)
    sizes = np.diff(first_rows, append=len(rows))
    heads = rows[first_rows]

    totals = np.add.reduceat(rows.mass, first_rows)
    wrong_sum = is_far_from_one(totals)
    if wrong_sum.any():
        fault = (
            f"the masses sum to {totals[wrong_sum][0]:.6g}, not 1. Put what is left on *, the whole frame."
        )
        _refuse_first(heads, wrong_sum, input_name, fault)
    reliabilities = _reliabilities(rows, first_rows, input_name)

    digests = None
    if with_digests:
        digests = np.add.reduceat(_row_hashes(rows, reliabilities.repeat(sizes)), first_rows)

    # Discount: each set keeps reliability * m(A), and a new last row gives 1 - reliability to the frame.
    bits = encoding.encode(rows.focal.values).take(rows.focal.codes, axis=0)
    values = rows.mass * (reliabilities / totals).repeat(sizes)
    is_discounted = (reliabilities < 1).any()
    if is_discounted:
        bits = np.insert(bits, first_rows + sizes, encoding.whole_bits, axis=0)
        values = np.insert(values, first_rows + sizes, 1 - reliabilities)
        sizes += 1
    masses = RaggedMasses.of(bits, values, starts_of(sizes))
    if not values.all():
        masses = masses.keep(values > 0)
    # The frame may now be there twice: from the discount, or as both * and the list of all labels.
    if is_discounted or not frame_can_grow(encoding.rule):
        masses = sum_duplicates(masses)

    if encoding.rule == "cautious":
        dogmatic = is_dogmatic(masses, encoding.whole_bits)
        if dogmatic.any():
            fault = "the cautious rule needs some mass on *. Give the source a reliability under 1."
            _refuse_first(heads, dogmatic, input_name, fault)
    return Statements(heads, masses, digests)


def _reliabilities(rows: Evidence, first_rows: np.ndarray, input_name: str) -> np.ndarray:
    """Each statement's. It may be written on any of its rows: fmin and fmax pass over the blank ones."""
    if rows.reliability is None:
        return np.ones(len(first_rows))
    lowest = np.fmin.reduceat(rows.reliability, first_rows)
    highest = np.fmax.reduceat(rows.reliability, first_rows)
    if (lowest < highest).any():
        fault = "its rows differ in reliability. Give one value for them all."
        _refuse_first(rows[first_rows], lowest < highest, input_name, fault)
    return np.nan_to_num(lowest, nan=1.0)


def not_yet_counted(statements: Statements, ledger: pa.Table, input_name: str) -> Statements:
    """The statements that a saved state's ledger does not list. One that it lists with other masses is refused."""
    if len(ledger) == 0:
        return statements
    given = hash_text(statements.heads.item.decoded(), statements.heads.keys())
    stored = hash_text(ledger["item"], ledger["key"].to_numpy())

    # Look each one up by binary search.
    order = np.argsort(stored)
    nearest = order[np.searchsorted(stored[order], given).clip(max=len(stored) - 1)]
    is_known = stored[nearest] == given

    is_changed = is_known & (ledger["digest"].to_numpy()[nearest] != statements.digests)
    if is_changed.any():
        fault = (
            "the state holds other masses from this source. If this is a new observation, name its batch, as in "
            "--batch 2025-01-31 or --batch-column day; to correct the old one, build the state again."
        )
        _refuse_first(statements.heads, is_changed, input_name, fault)
    return statements.keep(~is_known)


def _refuse_first(rows: Evidence, wrong: np.ndarray, input_name: str, fault: str) -> NoReturn:
    """Name the item and source of the first row that is wrong."""
    row = int(wrong.argmax())
    batch = f", batch {rows.batch.at(row)!r}" if len(rows.batch.values) > 1 else ""
    raise InputError(
        f"{input_name}: item {rows.item.at(row)!r}, source {rows.source.at(row)!r}{batch}: {fault}"
    )


def _changes(codes: np.ndarray) -> np.ndarray:
    """Which rows differ from the row before. The first does."""
    changes = np.ones(len(codes), bool)
    changes[1:] = codes[1:] != codes[:-1]
    return changes


def _sorted_by_statement(evidence: Evidence, input_name: str) -> tuple[Evidence, np.ndarray]:
    """The rows by statement and focal set, and which of them start a statement. A repeated set is refused."""
    last_key_first = (evidence.focal, evidence.batch, evidence.source, evidence.item)
    rows = evidence[np.lexsort([column.codes for column in last_key_first])]

    is_first = _changes(rows.item.codes) | _changes(rows.source.codes) | _changes(rows.batch.codes)
    is_repeat = ~is_first & ~_changes(rows.focal.codes)
    if is_repeat.any():
        fault = (
            f"the focal set {rows.focal.at(int(is_repeat.argmax()))!r} is given twice. Give its mass once, or "
            "give the two statements different sources, or batches with --batch-column."
        )
        _refuse_first(rows, is_repeat, input_name, fault)
    return rows, is_first


def _row_hashes(rows: Evidence, reliabilities: np.ndarray) -> np.ndarray:
    """A hash of each row's set, mass and reliability. A row with no mass says nothing, and gets 0."""
    rounded_masses = np.round(rows.mass * _DIGEST_SCALE).astype(np.int64)
    rounded_reliabilities = np.round(reliabilities * _DIGEST_SCALE).astype(np.int64)
    seeds = (rounded_masses << _RELIABILITY_BITS) | rounded_reliabilities
    return np.where(rows.mass > 0, hash_text(rows.focal.decoded(), seeds), 0)
