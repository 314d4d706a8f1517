"""The tables that ``combine`` reads, passes between executors and writes."""

import pyarrow as pa

REQUIRED = ("item", "source", "focal", "mass")
_TEXT, _REAL, _WHOLE = pa.string(), pa.float64(), pa.int64()

EVIDENCE = pa.schema(
    {"item": _TEXT, "source": _TEXT, "focal": _TEXT, "mass": _REAL, "reliability": _REAL, "key": _WHOLE}
)
"""``key`` is a hash of the source and the batch."""
LEDGER = pa.schema({"item": _TEXT, "key": _WHOLE, "digest": _WHOLE})
STATE = pa.schema(
    {"item": _TEXT, "part": _TEXT, "focal": _TEXT, "mantissa": _REAL, "exponent": _WHOLE, "sources": _WHOLE}
)

FUSED = pa.schema({"item": _TEXT, "focal": _TEXT, "mass": _REAL})
_MEASURES = ("belief", "plausibility", "uncertainty", "conflict", "conflict_per_source", "pignistic")
DECISIONS = pa.schema(
    {"item": _TEXT, "label": _TEXT, **dict.fromkeys(_MEASURES, _REAL), "sources": _WHOLE, "status": _TEXT}
)
SOURCES = pa.schema({"source": _TEXT, "items": _WHOLE, "disagreement": _REAL})
