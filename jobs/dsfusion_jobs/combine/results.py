"""From the items' last states to the tables ``fused`` and ``decisions``."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from dsfusion_core.belief.decisions import CRITERIA, NO_DECISION, choose, is_leading, label_shares
from dsfusion_core.belief.fold import sum_duplicates
from dsfusion_core.belief.frames import Frame, distinct_masks
from dsfusion_core.belief.ragged import RaggedMasses
from dsfusion_core.belief.rules import finish
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.combine.item_states import ItemStates, name_item_on_error
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED

_MOST_SCORES = 1 << 20  # a bound on memory: 8 MiB for each matrix of items by labels


def result_tables(
    states: ItemStates, encoding: FocalEncoding, decision: str, abstain_below: float
) -> dict[str, pa.Table]:
    """``fused`` and ``decisions``, from states that hold all of their items' sources."""
    if len(states.items) == 0:
        return {"fused": FUSED.empty_table(), "decisions": DECISIONS.empty_table()}
    frame = encoding.frame
    with name_item_on_error(states.items):
        masses, conflict = finish(encoding.rule, states.states, states.counts, encoding.whole_bits)
    # Drop the bit of the labels not seen yet, so that * and the set of all labels become one.
    masses = sum_duplicates(replace(masses, bits=masses.bits & frame.pack([frame.whole])))
    return {
        "fused": _fused_table(states.items, masses, frame),
        "decisions": _decisions_table(states, masses, conflict, frame, decision, abstain_below),
    }


def _fused_table(items: pa.Array, masses: RaggedMasses, frame: Frame) -> pa.Table:
    shown = masses.keep(masses.values > 0)  # without the masses that are too small for float64
    masks, positions = distinct_masks(shown.bits)
    names = pa.array([frame.name(mask) for mask in masks], pa.string())
    columns = {
        "item": items.take(shown.owners),
        "focal": names.take(positions),
        "mass": shown.values.clip(max=1),  # rounding can leave it just over 1
    }
    return pa.table(columns, schema=FUSED)


def _decisions_table(
    states: ItemStates,
    masses: RaggedMasses,
    conflict: np.ndarray,
    frame: Frame,
    decision: str,
    abstain_below: float,
) -> pa.Table:
    normalised, _ = masses.normalised()
    block_size = _MOST_SCORES // len(frame)
    blocks = []
    for start in range(0, len(normalised), block_size):
        block = normalised.take(np.arange(start, min(start + block_size, len(normalised))))
        blocks.append(_score(block, frame, decision, abstain_below))
    scored = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    # An item has the first status that applies to it.
    is_undefined = normalised.sizes == 0
    reasons = {
        "total conflict": is_undefined | np.isinf(conflict),
        "no evidence": scored["is_vacuous"] & (len(frame) > 1),
        "tie": scored["is_tie"],
        "abstained": scored["choice"] == NO_DECISION,
    }
    statuses = [*reasons, "decided"]
    decided = statuses.index("decided")
    status_codes = np.select(list(reasons.values()), range(len(reasons)), default=decided)
    choices = pa.array(scored["choice"], mask=status_codes != decided)

    columns = {
        "item": states.items,
        "label": pa.array(frame.labels, pa.string()).take(choices),
        "conflict": pa.array(conflict, from_pandas=True),  # NaN becomes null
        "conflict_per_source": pa.array(conflict / states.counts, from_pandas=True),
        "sources": states.counts,
        "status": pa.array(statuses).take(status_codes),
    }
    for name in (*CRITERIA, "uncertainty"):
        columns[name] = pa.array(scored[name], mask=is_undefined)
    return pa.table(columns, schema=DECISIONS)


def _score(masses: RaggedMasses, frame: Frame, decision: str, abstain_below: float) -> dict[str, np.ndarray]:
    """Columns with a row for each normalised function: its choice, and the measures of its leading label."""
    masks, positions = distinct_masks(masses.bits)
    item_by_set = csr_array((masses.values, positions, masses.starts), (len(masses), len(masks)))
    members = frame.members(masks)
    scores = {by: item_by_set @ label_shares(members, by) for by in CRITERIA}  # (n_items, n_labels) each

    deciding = scores[decision]
    leader = np.argmax(is_leading(deciding), axis=1)  # the first, where several tie
    columns = {by: scores[by][np.arange(len(masses)), leader].clip(max=1) for by in CRITERIA}
    columns["choice"] = choose(deciding, abstain_below)
    columns["is_tie"] = choose(deciding) == NO_DECISION

    is_frame = members.all(axis=1)
    columns["uncertainty"] = item_by_set @ is_frame.astype(float)
    other_sets_with_mass = item_by_set.sign() @ (~is_frame).astype(float)
    columns["is_vacuous"] = other_sets_with_mass == 0
    return columns
