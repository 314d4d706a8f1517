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
# A state of version 2 has a third.
SAVED_VOTES = pa.schema(
    {
        "role": pa.int8(),
        "item": pa.string(),
        "source": pa.string(),
        "answer": pa.string(),
        "value": pa.float64(),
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

# With votes, probabilities or truth, two of those have more columns, and there are two more.
VOTED_DECISIONS = pa.schema(
    [
        *DECISIONS,
        ("confidence", pa.float64()),
        ("prediction_set", pa.string()),
        ("set_size", pa.int64()),
        ("truth", pa.string()),
    ]
)
LEARNED = pa.schema(
    {
        "source": pa.string(),
        "votes": pa.int64(),
        "accuracy": pa.float64(),
        "accuracy_low": pa.float64(),
        "accuracy_high": pa.float64(),
        "chance": pa.float64(),
        "confusions": pa.string(),
        "random": pa.bool_(),
        "contrary": pa.bool_(),
        "copying": pa.bool_(),
        "copies": pa.string(),
        "group": pa.int64(),
        "one_label": pa.bool_(),
    }
)
VOTED_SOURCES = pa.schema([*SOURCES, *LEARNED.remove(0)])
CONFUSIONS = pa.schema(
    {"source": pa.string(), "truth": pa.string(), "answer": pa.string(), "probability": pa.float64()}
)
REVIEW = pa.schema(
    {
        "item": pa.string(),
        "label": pa.string(),
        "runner_up": pa.string(),
        "gain": pa.float64(),
        "votes": pa.int64(),
        "reason": pa.string(),
    }
)


@dataclass(frozen=True)
class TaggedBlock:
    """Rows of a saved state. ``kind`` names their table: "state" or "ledger"."""

    kind: str
    table: pa.Table

    def __len__(self) -> int:
        return len(self.table)
