"""The tables that ``match`` writes."""

import numpy as np
import pandas as pd
import pyarrow as pa

from dsfusion_core.matching import Matches
from dsfusion_jobs.formats.images.block import Block

MATCHES = pa.schema(
    [
        ("index", pa.int64()),
        ("candidate", pa.string()),
        ("label", pa.string()),
        ("belief", pa.float64()),
        ("plausibility", pa.float64()),
        ("uncertainty", pa.float64()),
        ("conflict", pa.float64()),
        ("conflict_per_source", pa.float64()),
        ("confidence", pa.float64()),
        ("prediction_set", pa.string()),
        ("set_size", pa.int64()),
        ("truth", pa.string()),
        ("status", pa.string()),
        ("novelty", pa.float64()),
    ]
)
EVIDENCE = pa.schema(
    [("item", pa.string()), ("source", pa.string()), ("focal", pa.string()), ("mass", pa.float64())]
)

_MOST_MASS = 0.99  # so that other sources can still outweigh this one
_MASS_DECIMALS = 4


def _written_set(members: np.ndarray, frame: np.ndarray) -> str:
    if members.all():
        return "*"
    return "|".join(frame[members])


def matches_table(block: Block, matches: Matches, n_sources: int, coverage: float | None) -> pa.Table:
    """The rows of ``matches`` for one batch of candidates."""
    nulls = pa.nulls(len(block))
    columns = {
        "index": block.index,
        "candidate": block.index.astype(str) if block.names is None else block.names,
        "label": matches.labels,
        "belief": matches.belief,
        "plausibility": matches.plausibility,
        "uncertainty": matches.uncertainty,
        "conflict": matches.conflict,
        "conflict_per_source": matches.conflict / n_sources,
        "confidence": pa.array(matches.confidence, from_pandas=True),  # NaN becomes null
        "prediction_set": nulls,
        "set_size": nulls,
        "truth": nulls if block.labels is None else block.labels,
        "status": matches.status,
        "novelty": pa.array(matches.novelty, from_pandas=True),
    }
    if coverage is not None:
        sets = matches.prediction_sets(coverage)
        columns["prediction_set"] = [_written_set(members, matches.frame) for members in sets]
        columns["set_size"] = sets.sum(axis=1)
    return pa.table(columns, schema=MATCHES)


def evidence_table(matches: pa.Table, source: str) -> pa.Table:
    """Rows of ``matches`` as evidence for ``combine``: the confidence on the label, and the rest on the frame."""
    rows = matches.select(["candidate", "label", "confidence", "belief"]).to_pandas()
    mass = rows.confidence.fillna(rows.belief).where(rows.label.notna(), 0)
    mass = mass.clip(0, _MOST_MASS).round(_MASS_DECIMALS)

    on_label = pd.DataFrame({"item": rows.candidate, "source": source, "focal": rows.label, "mass": mass})
    on_frame = on_label.assign(focal="*", mass=(1 - mass).round(_MASS_DECIMALS))
    evidence = pd.concat([on_label, on_frame]).sort_index(kind="stable")
    return pa.Table.from_pandas(evidence[evidence.mass > 0], EVIDENCE, preserve_index=False)
