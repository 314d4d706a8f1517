"""From fused states to the tables ``fused`` and ``decisions``."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from dsfusion_core.belief.decisions import CRITERIA, TIE, choose, shares
from dsfusion_core.belief.fold import merged
from dsfusion_core.belief.frames import Frame, distinct_masks
from dsfusion_core.belief.ragged import Ragged
from dsfusion_core.belief.rules import finish
from dsfusion_core.matching.correlation import even_slices
from dsfusion_jobs.combine.evidence import Spelling
from dsfusion_jobs.combine.partial import Partial, naming
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED

_SCORE_CELLS = 1 << 20


def _measures(masses: Ragged, frame: Frame, decision: str, at_least: float) -> dict[str, np.ndarray]:
    """The choice, and the measures of the leading label, from normalised masses."""
    masks, columns = distinct_masks(masses.bits)
    matrix = sparse.csr_array((masses.values, columns, masses.starts), (len(masses), len(masks)))
    members = frame.members(masks)
    scores = {by: matrix @ shares(members, by) for by in CRITERIA}
    ranked = scores[decision]
    leader = np.argmax(ranked >= ranked.max(axis=1, keepdims=True) * (1 - TIE), axis=1)
    found = {by: values[np.arange(len(masses)), leader].clip(max=1) for by, values in scores.items()}
    found["uncertainty"] = matrix @ members.all(axis=1).astype(float)
    found["vacuous"] = matrix.sign() @ (~members.all(axis=1)).astype(float) == 0
    return found | {"choice": choose(ranked, at_least), "tie": choose(ranked) < 0}


def results(
    partial: Partial, spelling: Spelling, decision: str, at_least: float
) -> tuple[pa.Table, pa.Table]:
    frame, count = spelling.frame, len(partial.counts)
    if count == 0:
        return FUSED.empty_table(), DECISIONS.empty_table()
    with naming(partial.items):
        masses, conflict = finish(spelling.rule, partial.states, partial.counts, spelling.whole)
    masses = merged(replace(masses, bits=masses.bits & frame.pack([frame.whole])))
    shown = masses.keep(masses.values > 0)
    masks, rows = distinct_masks(shown.bits)
    names = pa.array([frame.name(mask) for mask in masks], pa.string()).take(rows)
    fused = pa.table([partial.items.take(shown.owners), names, shown.values.clip(max=1)], schema=FUSED)

    normalised = masses.normalised()[0]
    blocks = [
        _measures(normalised.take(np.arange(part.start, part.stop)), frame, decision, at_least)
        for part in even_slices(count, _SCORE_CELLS // len(frame))
    ]
    found = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    undefined = normalised.sizes == 0
    reasons = [
        undefined | np.isinf(conflict),
        found["vacuous"] & (len(frame) > 1),
        found["tie"],
        found["choice"] < 0,
    ]
    status = np.select(reasons, range(1, 5))
    labels = pa.array(frame.labels, pa.string()).take(pa.array(found["choice"], mask=status > 0))
    columns = {
        "item": partial.items,
        "label": labels,
        **{name: pa.array(found[name], mask=undefined) for name in (*CRITERIA, "uncertainty")},
        "conflict": pa.array(conflict, from_pandas=True),
        "conflict_per_source": pa.array(conflict / partial.counts, from_pandas=True),
        "sources": partial.counts,
        "status": pa.array(["decided", "total conflict", "no evidence", "tie", "abstained"]).take(status),
    }
    return fused, pa.table(columns, schema=DECISIONS)
