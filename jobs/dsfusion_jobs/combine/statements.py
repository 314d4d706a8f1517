"""From rows of evidence to statements. A statement is the mass function that one source gives one item."""

from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.fold import sum_duplicates
from dsfusion_core.belief.ragged import RaggedMasses, starts_of
from dsfusion_core.belief.rules import is_dogmatic
from dsfusion_core.belief.singletons import is_far_from_one
from dsfusion_core.foundation.errors import InputError
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.runtime.blocks import flat, hash_text

# Saved ledgers hold digests made with these two, so they cannot change.
_DIGEST_SCALE = 1e6  # six decimals are the same from CSV as from float32 Parquet
_RELIABILITY_BITS = 20  # enough for 0 to 1,000,000


@dataclass(frozen=True, eq=False)
class Statements:
    """Statements in order of item, and then of the source's name.

    Attributes
    ----------
    identities : pyarrow.Table
        For each statement its item, source and key, and a digest of what it says.
    masses : RaggedMasses
        Its mass function, discounted by its reliability.
    """

    identities: pa.Table
    masses: RaggedMasses

    def __len__(self) -> int:
        return len(self.identities)

    def take(self, positions: np.ndarray) -> Self:
        """The statements at these positions."""
        return type(self)(self.identities.take(positions), self.masses.take(positions))


def to_statements(evidence: pa.Table, encoding: FocalEncoding, input_name: str) -> Statements:
    """Check and discount the statements in ``evidence``, which holds all the rows of each."""
    rows, is_first = _sorted_by_statement(evidence, input_name)
    first_rows = np.flatnonzero(is_first)
    owners = np.cumsum(is_first) - 1  # each row's statement
    identities = rows.select(["item", "source", "key"]).take(first_rows)

    masses = rows["mass"].to_numpy()
    totals = np.add.reduceat(masses, first_rows)
    wrong_sum = is_far_from_one(totals)
    if wrong_sum.any():
        fault = (
            f"the masses sum to {totals[wrong_sum][0]:.6g}, not 1. Put what is left on *, the whole frame."
        )
        _refuse_first(identities, wrong_sum, input_name, fault)

    # A reliability may be written on any of a statement's rows. fmin and fmax pass over the blank ones.
    lowest = np.fmin.reduceat(rows["reliability"].to_numpy(), first_rows)
    highest = np.fmax.reduceat(rows["reliability"].to_numpy(), first_rows)
    if (lowest < highest).any():
        fault = "its rows differ in reliability. Give one value for them all."
        _refuse_first(identities, lowest < highest, input_name, fault)
    reliabilities = np.nan_to_num(lowest, nan=1.0)

    digests = np.add.reduceat(_row_hashes(rows["focal"], masses, reliabilities[owners]), first_rows)
    identities = identities.append_column("digest", pa.array(digests))

    # Discount: each set keeps reliability * m(A), and a new last row gives 1 - reliability to the frame.
    stops = np.append(first_rows[1:], len(masses))
    bits = np.insert(encoding.encode(rows["focal"]), stops, encoding.whole_bits, axis=0)
    values = np.insert(masses * (reliabilities / totals)[owners], stops, 1 - reliabilities)
    starts = starts_of(stops - first_rows + 1)
    discounted = sum_duplicates(RaggedMasses.of(bits, values, starts).keep(values > 0))

    if encoding.rule == "cautious":
        dogmatic = is_dogmatic(discounted, encoding.whole_bits)
        if dogmatic.any():
            fault = "the cautious rule needs some mass on *. Give the source a reliability under 1."
            _refuse_first(identities, dogmatic, input_name, fault)
    return Statements(identities, discounted)


def not_yet_counted(statements: Statements, ledger: pa.Table, input_name: str) -> Statements:
    """The statements that a saved state's ledger does not list. One that it lists with other masses is refused."""
    if len(ledger) == 0:
        return statements
    identities = statements.identities
    given = hash_text(identities["item"], identities["key"].to_numpy())
    stored = hash_text(ledger["item"], ledger["key"].to_numpy())

    # Look each one up by binary search.
    order = np.argsort(stored)
    nearest = order[np.searchsorted(stored[order], given).clip(max=len(stored) - 1)]
    is_known = stored[nearest] == given

    is_changed = is_known & (ledger["digest"].to_numpy()[nearest] != identities["digest"].to_numpy())
    if is_changed.any():
        fault = (
            "the state holds other masses from this source. If this is a new observation, name its batch, as in "
            "--batch 2025-01-31; to correct the old one, build the state again."
        )
        _refuse_first(identities, is_changed, input_name, fault)
    return statements.take(np.flatnonzero(~is_known))


def _refuse_first(table: pa.Table, wrong: np.ndarray, input_name: str, fault: str) -> NoReturn:
    """Name the item and source of the first row that is wrong."""
    row = int(wrong.argmax())
    item = table["item"][row].as_py()
    source = table["source"][row].as_py()
    raise InputError(f"{input_name}: item {item!r}, source {source!r}: {fault}")


def _text_ranks(column: pa.ChunkedArray) -> np.ndarray:
    """Each cell's place among the column's different values, in text order."""
    coded = pc.dictionary_encode(flat(column))
    rank_of_code = np.argsort(pc.sort_indices(coded.dictionary).to_numpy())
    return rank_of_code[coded.indices.to_numpy()]


def _sorted_by_statement(evidence: pa.Table, input_name: str) -> tuple[pa.Table, np.ndarray]:
    """The rows by item, source and focal set, and which of them start a statement. A repeated set is refused."""
    statement_ranks = _text_ranks(evidence["item"]) * len(evidence) + _text_ranks(evidence["source"])
    focal_ranks = _text_ranks(evidence["focal"])
    order = np.lexsort((focal_ranks, statement_ranks))
    rows = evidence.take(order)

    is_first = np.diff(statement_ranks[order], prepend=-1) != 0
    is_repeat = ~is_first & (np.diff(focal_ranks[order], prepend=-1) == 0)
    if is_repeat.any():
        focal = rows["focal"][int(is_repeat.argmax())].as_py()
        fault = (
            f"the focal set {focal!r} is given twice. Give its mass once, or give the two statements "
            "different sources."
        )
        _refuse_first(rows, is_repeat, input_name, fault)
    return rows, is_first


def _row_hashes(focal: pa.ChunkedArray, masses: np.ndarray, reliabilities: np.ndarray) -> np.ndarray:
    """A hash of each row's set, mass and reliability. A row with no mass says nothing, and gets 0."""
    rounded_masses = np.round(masses * _DIGEST_SCALE).astype(np.int64)
    rounded_reliabilities = np.round(reliabilities * _DIGEST_SCALE).astype(np.int64)
    seeds = (rounded_masses << _RELIABILITY_BITS) | rounded_reliabilities
    return np.where(masses > 0, hash_text(focal, seeds), 0)
