"""Tables on Spark as RDDs of Arrow blocks: routing them by key, and passing to and from DataFrames."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from dsfusion_core.foundation.compiled import compiled


@compiled
def _hash_bytes(content: np.ndarray, offsets: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    out = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(out)):
        h = seeds[row] ^ np.uint64(0xCBF29CE484222325)
        for k in range(offsets[row], offsets[row + 1]):
            h = (h ^ np.uint64(content[k])) * np.uint64(0x100000001B3)
        h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[row] = h ^ (h >> np.uint64(31))
    return out


def as_arrow(rows: Any) -> pa.Table:
    """From an Arrow table or a pandas frame, whose NaN become null."""
    return (
        rows
        if isinstance(rows, pa.Table)
        else pa.Table.from_pandas(rows, preserve_index=False).replace_schema_metadata()
    )


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def hash_text(column: pa.Array | pa.ChunkedArray, seeds: np.ndarray | int = 0) -> np.ndarray:
    """An int64 for each string: FNV-1a, then SplitMix64's mixer. Saved states hold these, so it is fixed."""
    strings = flat(column).cast(pa.string())
    if len(strings) == 0:
        return np.empty(0, np.int64)
    _, offsets, content = strings.buffers()
    ends = np.frombuffer(offsets, np.int32)[strings.offset : strings.offset + len(strings) + 1].copy()
    starts = np.broadcast_to(np.asarray(seeds, np.int64), len(strings)).copy().view(np.uint64)
    return _hash_bytes(np.frombuffer(content or b"", np.uint8).copy(), ends, starts).view(np.int64)


def split_by(table: pa.Table, places: np.ndarray) -> Iterator[tuple[int, pa.Table]]:
    """The rows for each place, copied, since pickling a slice would send the whole table."""
    order = np.argsort(places, kind="stable")
    found, firsts = np.unique(places[order], return_index=True)
    for place, rows in zip(found.tolist(), np.split(order, firsts[1:]), strict=False):
        yield place, table.take(rows)


def to_bytes(table: pa.Table | pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return sink.getvalue().to_pybytes()


def from_bytes(content: bytes) -> pa.Table:
    return pa.ipc.open_stream(content).read_all()


def to_frame(spark: SparkSession, blocks: "RDD[pa.Table]", schema: pa.Schema) -> DataFrame:
    def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for content in batch.column(0):
                yield from from_bytes(content.as_py()).to_batches(50_000)

    packed = blocks.flatMap(lambda table: ((to_bytes(batch),) for batch in table.to_batches(50_000)))
    return spark.createDataFrame(packed, "block binary").mapInArrow(unpack, from_arrow_schema(schema))


def from_frame(frame: DataFrame) -> "RDD[pa.Table]":
    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.record_batch([pa.array([to_bytes(batch)])], ["block"])

    return frame.mapInArrow(pack, "block binary").rdd.map(lambda row: from_bytes(row[0]))
