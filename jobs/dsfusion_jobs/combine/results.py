"""From the items' last states to the tables ``fused`` and ``decisions``."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from dsfusion_core.belief.fold import sum_duplicates
from dsfusion_core.belief.frames import Frame, distinct_masks
from dsfusion_core.belief.ragged import RaggedMasses
from dsfusion_core.belief.rules import finish
from dsfusion_core.belief.verdicts import DECIDED, STATUSES, Verdicts, verdicts
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.combine.item_states import ItemStates, name_item_on_error
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED


def finished(states: ItemStates, encoding: FocalEncoding) -> tuple[RaggedMasses, np.ndarray]:
    """The masses and the conflict of states that hold all of their items' sources."""
    frame = encoding.frame
    if len(states.items) == 0:
        return states.states, np.empty(0)
    with name_item_on_error(states.items):
        masses, conflict = finish(
            encoding.rule, states.states, np.maximum(states.counts, 1), encoding.whole_bits
        )
    # Drop the bit of the labels not seen yet, so that * and the set of all labels become one.
    return sum_duplicates(replace(masses, bits=masses.bits & frame.pack([frame.whole]))), conflict


def result_tables(
    states: ItemStates, encoding: FocalEncoding, decision: str, abstain_below: float
) -> dict[str, pa.Table]:
    """``fused`` and ``decisions``."""
    frame = encoding.frame
    masses, conflict = finished(states, encoding)
    decided = verdicts(masses, conflict, frame, decision, abstain_below)
    return {
        "fused": fused_table(states.items, masses, frame),
        "decisions": decisions_table(states, conflict, decided, frame),
    }


def fused_table(items: pa.Array, masses: RaggedMasses, frame: Frame) -> pa.Table:
    """A row for each item and focal set."""
    shown = masses.keep(masses.values > 0)  # without the masses that are too small for float64
    masks, positions = distinct_masks(shown.bits)
    names = pa.array([frame.name(mask) for mask in masks], pa.string())
    columns = {
        "item": items.take(shown.owners),
        "focal": names.take(positions),
        "mass": shown.values.clip(max=1),  # rounding can leave it just over 1
    }
    return pa.table(columns, schema=FUSED)


def decisions_table(states: ItemStates, conflict: np.ndarray, decided: Verdicts, frame: Frame) -> pa.Table:
    """A row for each item. NaN becomes null."""
    columns = {
        "item": states.items,
        "label": pa.array(frame.labels, pa.string()).take(
            pa.array(decided.leader, mask=decided.status != DECIDED)
        ),
        "conflict": pa.array(conflict, from_pandas=True),
        "conflict_per_source": pa.array(conflict / np.maximum(states.counts, 1), from_pandas=True),
        "sources": states.counts,
        "status": pa.array(STATUSES).take(decided.status),
    }
    columns |= {name: pa.array(values, from_pandas=True) for name, values in decided.measures.items()}
    return pa.table(columns, schema=DECISIONS)
