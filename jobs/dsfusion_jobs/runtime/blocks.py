"""Tables on Spark as RDDs of Arrow blocks: routing them by key, and passing to and from DataFrames."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pyarrow as pa
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from dsfusion_core.foundation.compiled import compiled

if TYPE_CHECKING:
    import pandas as pd

TableLike: TypeAlias = "pa.Table | pd.DataFrame"

# The published constants of the 64-bit FNV-1a hash, and of the mixer that ends SplitMix64.
_FNV_OFFSET_BASIS = np.uint64(0xCBF29CE484222325)
_FNV_PRIME = np.uint64(0x100000001B3)
_MIX_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_MIX_SECOND = np.uint64(0x94D049BB133111EB)
# Bounds the size of a batch that passes through the JVM. Chosen by hand.
_BATCH_ROWS = 50_000
# A DataFrame in which each row holds a whole serialised batch.
_PACKED_SCHEMA = "block binary"


@compiled
def _hash_bytes(content: np.ndarray, offsets: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A uint64 for each row, whose bytes are ``content[offsets[row] : offsets[row + 1]]``."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(hashes)):
        # FNV-1a takes in the bytes.
        state = seeds[row] ^ _FNV_OFFSET_BASIS
        for position in range(offsets[row], offsets[row + 1]):
            state = (state ^ np.uint64(content[position])) * _FNV_PRIME
        # The mixer makes every bit depend on all the others.
        state = (state ^ (state >> np.uint64(30))) * _MIX_FIRST
        state = (state ^ (state >> np.uint64(27))) * _MIX_SECOND
        hashes[row] = state ^ (state >> np.uint64(31))
    return hashes


def as_arrow(rows: TableLike) -> pa.Table:
    """From an Arrow table or a pandas frame, whose NaN become null."""
    if isinstance(rows, pa.Table):
        return rows
    return pa.Table.from_pandas(rows, preserve_index=False).replace_schema_metadata()


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column in one contiguous array."""
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def hash_text(column: pa.Array | pa.ChunkedArray, seeds: np.ndarray | int = 0) -> np.ndarray:
    """An int64 for each string: FNV-1a, then SplitMix64's mixer. Saved states hold these, so it is fixed."""
    strings = flat(column).cast(pa.string())
    if len(strings) == 0:
        return np.empty(0, np.int64)
    # Arrow keeps all the text in one buffer, and where each string starts in another.
    # The copies are writable, so that Numba needs only one compiled version.
    _, offset_buffer, text_buffer = strings.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[
        strings.offset : strings.offset + len(strings) + 1
    ].copy()
    content = np.frombuffer(text_buffer or b"", np.uint8).copy()
    row_seeds = np.broadcast_to(np.asarray(seeds, np.int64), len(strings)).copy()
    return _hash_bytes(content, offsets, row_seeds.view(np.uint64)).view(np.int64)


def rows_by_place(places: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each place that some row has, and the numbers of its rows. Places are whole numbers from 0."""
    counts = np.bincount(places)
    # NumPy sorts narrow integers by their digits, in linear time.
    order = np.argsort(places.astype(np.min_scalar_type(len(counts))), kind="stable")
    stops = np.cumsum(counts)
    for place in np.flatnonzero(counts).tolist():
        yield place, order[stops[place] - counts[place] : stops[place]]


def split_by(table: pa.Table, places: np.ndarray) -> Iterator[tuple[int, pa.Table]]:
    """The rows for each place, copied, since pickling a slice would send the whole table."""
    for place, rows in rows_by_place(places):
        yield place, table.take(rows)


def to_bytes(table: pa.Table | pa.RecordBatch) -> bytes:
    """In Arrow's stream format, which ``from_bytes`` reads."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return sink.getvalue().to_pybytes()


def from_bytes(content: bytes) -> pa.Table:
    return pa.ipc.open_stream(content).read_all()


def to_frame(spark: SparkSession, blocks: "RDD[pa.Table]", schema: pa.Schema) -> DataFrame:
    """A DataFrame of the blocks' rows. They cross to the JVM as whole batches, not row by row."""

    def pack(table: pa.Table) -> Iterator[tuple[bytes]]:
        for batch in table.to_batches(_BATCH_ROWS):
            yield (to_bytes(batch),)

    def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for content in batch.column(0):
                yield from from_bytes(content.as_py()).to_batches(_BATCH_ROWS)

    packed = blocks.flatMap(pack)
    return spark.createDataFrame(packed, _PACKED_SCHEMA).mapInArrow(unpack, from_arrow_schema(schema))


def from_frame(frame: DataFrame) -> "RDD[pa.Table]":
    """A DataFrame's rows, in Arrow blocks."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.record_batch([pa.array([to_bytes(batch)])], ["block"])

    return frame.mapInArrow(pack, _PACKED_SCHEMA).rdd.map(lambda row: from_bytes(row[0]))
