"""The tables that ``combine`` reads, passes between executors and writes."""

from dataclasses import dataclass

import pyarrow as pa

REQUIRED_COLUMNS = ("item", "source", "focal", "mass")
USED_COLUMNS = (*REQUIRED_COLUMNS, "reliability")

# The two tables of a saved state. They are a stored format, which docs/combine.md describes.
LEDGER = pa.schema({"item": pa.string(), "key": pa.int64(), "digest": pa.int64()})
STATE = pa.schema(
    {
        "item": pa.string(),
        "part": pa.string(),
        "focal": pa.string(),
        "mantissa": pa.float64(),
        "exponent": pa.int64(),
        "sources": pa.int64(),
    }
)

# The results.
FUSED = pa.schema({"item": pa.string(), "focal": pa.string(), "mass": pa.float64()})
DECISIONS = pa.schema(
    {
        "item": pa.string(),
        "label": pa.string(),
        "belief": pa.float64(),
        "plausibility": pa.float64(),
        "uncertainty": pa.float64(),
        "conflict": pa.float64(),
        "conflict_per_source": pa.float64(),
        "pignistic": pa.float64(),
        "sources": pa.int64(),
        "status": pa.string(),
    }
)
SOURCES = pa.schema({"source": pa.string(), "items": pa.int64(), "disagreement": pa.float64()})


@dataclass(frozen=True)
class TaggedBlock:
    """Rows of a saved state. ``kind`` names their table: "state" or "ledger"."""

    kind: str
    table: pa.Table

    def __len__(self) -> int:
        return len(self.table)
