"""Recordings on the executors, in pieces of bounded size.

A small recording is read and cut by one task. The driver plans a large one from its header, and each task
reads its own stretch; where the format or the file system does not allow that, the driver passes the
stretches on through scratch files.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO, TypeVar

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.pieces import (
    Cutter,
    Piece,
    plan_pieces,
    read_piece,
    remarks_from_notes,
)
from dsfusion_jobs.runtime.fetch import fetch
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import partition_count
from dsfusion_jobs.storage.files import File
from dsfusion_jobs.storage.paths import is_local

# A recording is small if it is within a partition's share of the input, kept between the first two bounds.
# All chosen by hand.
_ALWAYS_SMALL_BYTES = 64 << 10
_MOST_SMALL_BYTES = 6 << 20
_TASK_BYTES = 24 << 20
_PARTITIONS_PER_CORE = 2

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    """A recording that cannot be used, and why."""

    entry: Entry
    reason: str


_Reading = Entry | list[Piece] | Piece | Failure
"""A task's work: a small recording to cut, pieces to read, a piece from scratch files, or a failure to pass on."""


def _fetched_files(entry: Entry, contents: list[bytes]) -> Callable[[str], BinaryIO] | None:
    """A way to open the entry's files from their contents. None if they are local, and were not fetched."""
    if not contents:
        return None
    by_path = {file.path: content for file, content in zip(entry.files, contents, strict=True)}
    return lambda path: io.BytesIO(by_path[path])


def _load(reading: _Reading, contents: list[bytes], cutter: Cutter) -> Iterator[Piece | Failure]:
    """Do one reading, on an executor."""
    if isinstance(reading, Failure):
        yield reading
        return
    if isinstance(reading, Piece):
        yield replace(reading, signals=[np.frombuffer(content).copy() for content in contents])
        return
    entry = reading if isinstance(reading, Entry) else reading[0].entry
    try:
        with open_recording(entry, _fetched_files(entry, contents)) as (local, recording):
            pieces = plan_pieces(entry, local, recording, cutter) if isinstance(reading, Entry) else reading
            for piece in pieces:
                yield read_piece(piece, recording)
    except InputError as error:
        yield Failure(entry, str(error))


def _plan(run: Run, entry: Entry, cutter: Cutter, small_bytes: int) -> list[tuple[_Reading, list[File]]]:
    """A recording's readings, each with the files that must be fetched for it."""
    if entry.fault:
        return [(Failure(entry, entry.fault), [])]
    size = sum(file.size for file in entry.files)
    all_local = all(is_local(file.path) for file in entry.files)
    if size <= small_bytes:
        return [(entry, [] if all_local else list(entry.files))]

    readings: list[tuple[_Reading, list[File]]] = []
    try:
        with open_recording(entry, None if all_local else run.storage.open) as (local, recording):
            pieces = plan_pieces(entry, local, recording, cutter)
            if all_local and recording.seekable:
                # Each reading takes about half as many bytes as the largest small recording.
                per_reading = max(1, len(pieces) * (small_bytes // 2) // size)
                for start in range(0, len(pieces), per_reading):
                    readings.append((pieces[start : start + per_reading], []))
            else:
                for piece in pieces:
                    signals = read_piece(piece, recording).signals
                    readings.append((piece, [run.spool(signal.tobytes()) for signal in signals]))
    except InputError as error:
        return [(Failure(entry, str(error)), [])]
    return readings


def read_pieces(run: Run, entries: list[Entry], cutter: Cutter) -> "RDD[Piece | Failure]":
    """In order of recording and time. A recording that fails part of the way gives pieces and a Failure."""
    context = run.spark.sparkContext
    least_partitions = run.partitions or _PARTITIONS_PER_CORE * context.defaultParallelism
    size = sum(file.size for entry in entries for file in entry.files)
    small_bytes = min(_MOST_SMALL_BYTES, max(size // least_partitions, _ALWAYS_SMALL_BYTES))
    readings = []
    for entry in entries:
        readings += _plan(run, entry, cutter, small_bytes)

    def load(fetched: tuple[_Reading, list[bytes]]) -> Iterator[Piece | Failure]:
        reading, contents = fetched
        return _load(reading, contents, cutter)

    partitions = partition_count(context, least_partitions, size, _TASK_BYTES)
    return fetch(run.spark, readings, partitions).flatMap(load)


def guarded(work: Callable[[Piece], T]) -> Callable[[Iterable[Piece | Failure]], Iterator[T | Failure]]:
    """Work on a partition's pieces, where a fault in the input fails only its recording."""

    def over(pieces: Iterable[Piece | Failure]) -> Iterator[T | Failure]:
        for piece in pieces:
            try:
                yield piece if isinstance(piece, Failure) else work(piece)
            except InputError as error:
                yield Failure(piece.entry, str(error))

    return over


def skip_failed(run: Run, failures: Iterable[Failure], total: int, strict: bool) -> set[int]:
    """List the failed recordings and give their numbers; or stop, if that was asked for or none is left."""
    in_order = sorted(failures, key=lambda failure: failure.entry.number)
    failed = {failure.entry.number: failure for failure in in_order}  # one for each recording
    if failed and (strict or len(failed) == total):
        first = next(iter(failed.values()))
        more = f" {len(failed) - 1:,} more cannot be read." if len(failed) > 1 else ""
        raise InputError(f"{first.entry.path}: {first.reason}{more}")
    run.skipped += [{"input": failure.entry.path, "reason": failure.reason} for failure in failed.values()]
    return set(failed)


def warn_of_notes(run: Run, notes: Iterable[tuple[str, str]]) -> None:
    """One warning for each note, from (record, note) pairs."""
    for remark in remarks_from_notes(notes):
        run.warn(remark)
