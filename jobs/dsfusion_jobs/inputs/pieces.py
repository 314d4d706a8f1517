"""Recordings on the executors, in pieces of bounded size.

A small recording is read and cut by one task. A large one is first planned by one task, and then each of many
reads its own stretch. Where the format does not allow that, the first task reads it all, and a shuffle deals
out the pieces. The driver reads no samples.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_jobs.formats.account import Account
from dsfusion_jobs.formats.recordings.account import account_of_recording
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.pieces import (
    Cutter,
    Piece,
    plan_pieces,
    read_piece,
    remarks_from_notes,
)
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.inputs.accounts import account_recorder
from dsfusion_jobs.runtime.fetch import flat_map_reading, read_on_executors
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import by_number, partition_count
from dsfusion_jobs.storage.files import FileSystem

# A recording is small if it is within a partition's share of the input, kept between the first two bounds.
# All chosen by hand.
_ALWAYS_SMALL_BYTES = 64 << 10
_MOST_SMALL_BYTES = 6 << 20
_TASK_BYTES = 24 << 20
_PARTITIONS_PER_CORE = 2
_ACCOUNTS_SHOWN = 3  # the report says how this many recordings were read

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    """A recording that cannot be used, and why."""

    entry: Entry
    reason: str


@dataclass(frozen=True)
class _ReadAlready:
    """What the driver hears of a piece that has its signals, and stays on the executors."""

    signal_bytes: int


_Reading = Entry | list[Piece] | Piece | Failure
"""A task's work: a small recording to cut, pieces to read, or a whole piece or a failure to pass on."""
_Place = tuple[int, int]
"""A reading's place in the order: its recording's number, and its own number within that."""


def _size(entry: Entry) -> int:
    return sum(file.size for file in entry.files)


def _paths(entries: list[Entry]) -> Iterator[str]:
    return (file.path for entry in entries for file in entry.files)


def _load(storage: FileSystem, reading: _Reading, cutter: Cutter) -> Iterator[Piece | Failure]:
    """Do one reading."""
    if isinstance(reading, Piece | Failure):
        yield reading
        return
    entry = reading if isinstance(reading, Entry) else reading[0].entry
    try:
        with open_recording(storage, entry) as recording:
            pieces = plan_pieces(entry, recording, cutter) if isinstance(reading, Entry) else reading
            for piece in pieces:
                yield read_piece(piece, recording)
    except InputError as error:
        yield Failure(entry, str(error))


def _split(storage: FileSystem, entry: Entry, cutter: Cutter, small_bytes: int) -> Iterator[_Reading]:
    """A large recording's readings."""
    try:
        with open_recording(storage, entry) as recording:
            pieces = plan_pieces(entry, recording, cutter)
            if recording.seekable:
                # Each reading takes about half as many bytes as the largest small recording.
                per_reading = max(1, len(pieces) * (small_bytes // 2) // _size(entry))
                for start in range(0, len(pieces), per_reading):
                    yield pieces[start : start + per_reading]
            else:
                for piece in pieces:
                    yield read_piece(piece, recording)
    except InputError as error:
        yield Failure(entry, str(error))


def _split_all(
    run: Run, large: list[Entry], cutter: Cutter, small_bytes: int
) -> "RDD[tuple[_Place, _Reading]]":
    def split(storage: FileSystem, entry: Entry) -> Iterator[tuple[_Place, _Reading]]:
        for number, reading in enumerate(_split(storage, entry, cutter, small_bytes)):
            yield (entry.number, number), reading

    size = sum(map(_size, large))
    partitions = partition_count(run.spark.sparkContext, run.partitions, size, _TASK_BYTES)
    return run.keep(read_on_executors(run.spark, large, partitions, split, _paths(large)))


def _for_driver(reading: _Reading) -> _Reading | _ReadAlready:
    if isinstance(reading, Piece):
        return _ReadAlready(sum(signal.nbytes for signal in reading.signals))
    return reading


def _deal_out(
    split: "RDD[tuple[_Place, _Reading]]", readings: dict[_Place, _Reading | _ReadAlready], partitions: int
) -> "RDD[_Reading]":
    """All the readings in order, with each piece that was read already in its place."""
    numbers = {place: number for number, place in enumerate(sorted(readings))}
    to_read = [(place, work) for place, work in readings.items() if not isinstance(work, _ReadAlready)]
    placed = split.filter(lambda pair: isinstance(pair[1], Piece))
    if to_read:
        placed += split.context.parallelize(to_read, 1)
    numbered = placed.map(lambda pair: (numbers[pair[0]], pair[1]))
    return by_number(numbered, min(partitions, len(numbers)), len(numbers)).flatMap(lambda group: group[1])


def _cut_and_account(
    entry: Entry, recording: Recording, cutter: Cutter, record: Callable[[Account], None]
) -> list[Piece]:
    pieces = cutter(entry, recording)  # first, since it adds to the notes
    if entry.number < _ACCOUNTS_SHOWN:
        record(account_of_recording(entry.path, recording))
    return pieces


def read_pieces(run: Run, entries: list[Entry], cutter: Cutter) -> "RDD[Piece | Failure]":
    """In order of recording and time. A recording that fails part of the way gives pieces and a Failure."""
    cutter = partial(_cut_and_account, cutter=cutter, record=account_recorder(run))
    context = run.spark.sparkContext
    least_partitions = run.partitions or _PARTITIONS_PER_CORE * context.defaultParallelism
    size = sum(map(_size, entries))
    small_bytes = min(_MOST_SMALL_BYTES, max(size // least_partitions, _ALWAYS_SMALL_BYTES))

    readings: dict[_Place, _Reading | _ReadAlready] = {}
    large = []
    for entry in entries:
        if entry.fault:
            readings[entry.number, 0] = Failure(entry, entry.fault)
        elif _size(entry) <= small_bytes:
            readings[entry.number, 0] = entry
        else:
            large.append(entry)
    if large:
        split = _split_all(run, large, cutter, small_bytes)
        readings.update(split.mapValues(_for_driver).collect())

    load = partial(_load, cutter=cutter)
    shuffled = [reading.signal_bytes for reading in readings.values() if isinstance(reading, _ReadAlready)]
    partitions = partition_count(context, least_partitions, size + sum(shuffled), _TASK_BYTES)
    if shuffled:
        return flat_map_reading(_deal_out(split, readings, partitions), load, _paths(entries))
    in_order = [readings[place] for place in sorted(readings)]
    return read_on_executors(run.spark, in_order, partitions, load, _paths(entries))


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
