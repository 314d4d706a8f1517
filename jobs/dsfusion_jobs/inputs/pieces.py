"""Recordings on the executors, in pieces of bounded size.

A small recording is read and cut by one task. The driver plans a large one from its header, and each task
reads its own stretch; where the format or the file system does not allow that, the driver passes the
stretches on through scratch files.
"""

import os
import posixpath
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.physionet import WfdbRecording
from dsfusion_jobs.formats.recordings.plain import open_delimited, open_matlab, open_numpy
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel, Recording
from dsfusion_jobs.inputs.entries import Entry
from dsfusion_jobs.runtime.fetch import fetch
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import File, is_local

_SMALL_BYTES = 6 << 20
_TASK_BYTES = 24 << 20
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Piece:
    """A span of some channels. ``extra`` is the job's own; ``signals`` is empty until the piece is read."""

    entry: Entry
    span: Span
    positions: list[int]
    extra: Any = None
    channels: list[Channel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    signals: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    entry: Entry
    reason: str


Cutter = Callable[[Entry, Recording], list[Piece]]
"""Plans a recording's pieces. The paths of the entry that it gets are local."""


def _open(entry: Entry, workshop: str) -> Recording:
    with open(entry.path, "rb") as file:
        head, ending = file.read(8), posixpath.splitext(entry.path)[1].lower()
    if not head:
        raise InputError("it is empty. Copy it again.")
    if ending == ".hea":
        return WfdbRecording(entry.path, workshop)
    if ending in (".edf", ".bdf", ".rec") or is_edf(head):
        return EdfRecording(entry.path)
    if ending == ".dat" and b"\0" in head:
        raise InputError(f"its header {entry.path[:-4]}.hea is missing. Put it there.")
    return {".mat": open_matlab, ".npy": open_numpy, ".npz": open_numpy}.get(ending, open_delimited)(
        entry.path, entry.hints
    )


@contextmanager
def _opened(
    entry: Entry, copy: Callable[[int, str], None] | None = None
) -> Iterator[tuple[Entry, Recording]]:
    """``copy`` writes the entry's file of that number to a local path. Any fault becomes an InputError."""
    with tempfile.TemporaryDirectory() as folder:
        local = entry
        try:
            if copy is not None:
                paths = [f"{folder}/copy/{file.path}" for file in entry.files]
                for number, path in enumerate(paths):
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                    copy(number, path)
                local = replace(entry, path=paths[0], annotations=entry.annotations and paths[-1])
            recording = _open(local, folder)
            if not recording.channels or recording.duration_s <= 0:
                raise InputError(
                    "it holds no signals. If it holds labels, name it in a manifest's annotations column."
                )
            yield local, recording
        except MemoryError:
            raise
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/copy/", "")) from None
        except Exception as error:  # the readers' libraries raise every kind
            cause = " ".join(str(error).replace(f"{folder}/copy/", "").split())[:200]
            raise InputError(
                f"it is damaged or cut short ({type(error).__name__}: {cause}). Copy or export it again."
            ) from None


def _planned(entry: Entry, local: Entry, recording: Recording, cutter: Cutter) -> list[Piece]:
    return [
        replace(
            piece,
            entry=entry,
            channels=[recording.channels[k] for k in piece.positions],
            notes=recording.notes,
        )
        for piece in cutter(local, recording)
    ]


def _filled(piece: Piece, recording: Recording) -> Piece:
    return replace(piece, signals=recording.read(piece.positions, piece.span))


def pieces_of(name: str, recording: Recording, cutter: Cutter) -> Iterator[Piece]:
    """Cut a recording that is in memory."""
    entry = Entry(name, name=name, subject=name)
    return (_filled(piece, recording) for piece in _planned(entry, entry, recording, cutter))


def pieces_of_array(name: str, leads: np.ndarray, rate_hz: float, cutter: Cutter) -> Iterator[Piece]:
    return pieces_of(
        name, ArrayRecording(leads, [Channel(str(k + 1), rate_hz) for k in range(len(leads))]), cutter
    )


def _load(
    plan: Entry | Failure | Piece | list[Piece], contents: list[bytes], cutter: Cutter
) -> Iterator[Piece | Failure]:
    def copy(number: int, path: str) -> None:
        with open(path, "wb") as file:
            file.write(contents[number])

    if isinstance(plan, Failure):
        yield plan
    elif isinstance(plan, Piece):
        yield replace(plan, signals=[np.frombuffer(content).copy() for content in contents])
    else:
        entry = plan if isinstance(plan, Entry) else plan[0].entry
        try:
            with _opened(entry, copy if contents else None) as (local, recording):
                for piece in _planned(entry, local, recording, cutter) if isinstance(plan, Entry) else plan:
                    yield _filled(piece, recording)
        except InputError as error:
            yield Failure(entry, str(error))


def _plans(run: Run, entry: Entry, cutter: Cutter, whole_bytes: int) -> list[tuple[Any, list[File]]]:
    def copy(number: int, path: str) -> None:
        with run.storage.open(entry.files[number].path) as source, open(path, "wb") as target:
            shutil.copyfileobj(source, target, 1 << 24)

    if entry.fault:
        return [(Failure(entry, entry.fault), [])]
    size, here = sum(file.size for file in entry.files), all(is_local(file.path) for file in entry.files)
    if size <= whole_bytes:
        return [(entry, [] if here else list(entry.files))]
    try:
        with _opened(entry, None if here else copy) as (local, recording):
            pieces = _planned(entry, local, recording, cutter)
            if here and recording.seekable:
                each = max(1, len(pieces) * (whole_bytes // 2) // size)
                return [(pieces[k : k + each], []) for k in range(0, len(pieces), each)]
            return [
                (piece, [run.spool(signal.tobytes()) for signal in _filled(piece, recording).signals])
                for piece in pieces
            ]
    except InputError as error:
        return [(Failure(entry, str(error)), [])]


def read_pieces(run: Run, entries: list[Entry], cutter: Cutter) -> "RDD[Piece | Failure]":
    """In order of recording and time. A recording that fails part of the way gives pieces and a Failure."""
    least = run.settings.partitions or 2 * run.spark.sparkContext.defaultParallelism
    size = sum(file.size for entry in entries for file in entry.files)
    whole_bytes = min(_SMALL_BYTES, max(size // least, 1 << 16))
    plans = [plan for entry in entries for plan in _plans(run, entry, cutter, whole_bytes)]
    found = fetch(run.spark, plans, least * max(1, -(-size // (least * _TASK_BYTES))))
    return found.flatMap(lambda pair: _load(*pair, cutter))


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
    failed = {failure.entry.number: failure for failure in sorted(failures, key=lambda f: f.entry.number)}
    if failed and (strict or len(failed) == total):
        first = next(iter(failed.values()))
        more = f" {len(failed) - 1:,} more cannot be read." if len(failed) > 1 else ""
        raise InputError(f"{first.entry.path}: {first.reason}{more}")
    run.skipped += [{"input": failure.entry.path, "reason": failure.reason} for failure in failed.values()]
    return set(failed)


def warn_of_notes(run: Run, notes: Iterable[tuple[str, str]]) -> None:
    """One warning for each note, from (record, note) pairs."""
    records: dict[str, dict[str, None]] = {}
    for record, note in notes:
        records.setdefault(note, {})[record] = None
    for note, names in records.items():
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        run.warn(f"{', '.join(list(names)[:3])}{more}: {note}.")


def at_one_rate(signals: list[np.ndarray], channels: list[Channel]) -> tuple[np.ndarray, float]:
    """(channels, samples) at the highest of their rates. Slower ones are interpolated."""
    fastest = max(range(len(channels)), key=lambda k: channels[k].rate_hz)
    rate_hz, length = channels[fastest].rate_hz, len(signals[fastest])
    rows = [
        signal
        if channel.rate_hz == rate_hz
        else np.interp(np.arange(length) * channel.rate_hz / rate_hz, np.arange(len(signal)), signal)
        for signal, channel in zip(signals, channels, strict=True)
    ]
    return np.array(rows), rate_hz
