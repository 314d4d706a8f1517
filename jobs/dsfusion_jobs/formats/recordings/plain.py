"""Recordings that are bare arrays: MATLAB, NumPy and delimited text."""

import os
import re
from dataclasses import dataclass

import numpy as np
from scipy.io import loadmat

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel
from dsfusion_jobs.formats.tables.columns import numbers_or_text
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import numeric_header, open_text, parse
from dsfusion_jobs.storage.files import LOCAL

_RATE_NAMES = ("fs", "rate", "rate_hz", "srate", "sfreq", "sampling_rate")
_CLOCK = re.compile(r"t|times?|timestamp|elapsed_time|seconds|sec|samples?|index|unnamed:_0")
_MOST_CHANNELS = 1024


@dataclass(frozen=True)
class Hints:
    """What a bare array does not say of itself."""

    rate_hz: float | None = None
    names: tuple[str, ...] = ()
    unit: str = ""
    epochs: bool | None = None
    header: bool | None = None


def _recording(
    values: np.ndarray,
    hints: Hints,
    rate_hz: float | None = None,
    described: list[tuple[str, str, float, float]] | None = None,
) -> ArrayRecording:
    """described: each channel's name, unit, gain and base, where the file gives them."""
    if values.dtype.kind not in "uif" or not 1 <= values.ndim <= 3 or values.size < 2:
        raise InputError(
            f"it holds {values.dtype} of shape {values.shape}. Save real numbers, as channels by samples."
        )
    notes = []
    if rate_hz and hints.rate_hz and abs(rate_hz / hints.rate_hz - 1) > 1e-3:
        notes.append(f"the file states {rate_hz:g} Hz, which was used, not the {hints.rate_hz:g} Hz given")
    if not (rate_hz := rate_hz or hints.rate_hz):
        raise InputError(
            "it does not state its sampling rate. Pass --rate, or add a rate column to the manifest."
        )
    values = values[None] if values.ndim == 1 else values
    if values.ndim == 3:
        values = values.swapaxes(0, 1)
    elif not described and (
        hints.epochs
        or (
            hints.epochs is None
            and 12 < len(values) != len(hints.names)
            and 1 <= values.shape[1] / rate_hz <= 60
        )
    ):
        if hints.epochs is None:
            notes.append("its rows were read as epochs of one channel; pass --no-epochs if they are channels")
        values = values[None]
    elif len(values) != len(described or ()) and len(values) > values.shape[1]:
        values = values.T
    if len(values) > _MOST_CHANNELS:
        raise InputError(
            f"it has {len(values):,} channels; the limit is {_MOST_CHANNELS:,}. If they are epochs, pass --epochs."
        )
    described = described or [(str(k + 1), "", 1.0, 0.0) for k in range(len(values))]
    names = hints.names if hints.names and described[0][0].isdigit() else [name for name, *_ in described]
    if not len(names) == len(described) == len(values):
        raise InputError(
            f"it has {len(values)} channels, but {len(names)} names: {listing(names)}. Give one for each."
        )
    channels = [
        Channel(name, rate_hz, entry[1] or hints.unit) for name, entry in zip(names, described, strict=True)
    ]
    recording = ArrayRecording(values, channels, [entry[2:] for entry in described])
    recording.notes = notes
    return recording


def _variables(found: dict[str, np.ndarray]) -> tuple[np.ndarray, float | None]:
    """The signal among a file's variables, and the rate if one of them is that."""
    numeric = {
        name: values
        for name, values in found.items()
        if getattr(values, "dtype", np.dtype(object)).kind in "uif"
    }
    rates = [
        float(values.flat[0])
        for name, values in numeric.items()
        if name.lower() in _RATE_NAMES and values.size == 1
    ]
    arrays = [
        name for name, values in numeric.items() if values.size > 64 and not _CLOCK.fullmatch(key(name))
    ]
    named = [name for name in arrays if name.lower() in ("val", "signal", "signals", "data")] or arrays
    if len(named) != 1:
        names = listing(name for name in found if not name.startswith("__"))
        raise InputError(
            f"its variables are {names or 'none'}, and none is plainly the signal. Call that one 'val'."
        )
    return numeric[named[0]], rates[0] if rates else None


def open_matlab(path: str, hints: Hints) -> ArrayRecording:
    """With the .info file that PhysioNet's export writes beside it, if that is there."""
    try:
        values, rate_hz = _variables(loadmat(path))
    except NotImplementedError:
        raise InputError("it is in MATLAB's format 7.3. Save it with save(..., '-v7').") from None
    described, info = None, os.path.splitext(path)[0] + ".info"
    if os.path.exists(info):
        with open(info, errors="replace") as file:
            text = file.read()
        rate_hz = float(found[1]) if (found := re.search(r"Sampling frequency: ([\d.]+)", text)) else rate_hz
        rows = re.findall(r"^\d+\t(.*)\t(\S+)\t(\S+)\t(\S*)", text, re.MULTILINE)
        described = [(name, unit, float(gain) or 200.0, float(base)) for name, gain, base, unit in rows]
    return _recording(values, hints, rate_hz, described)


def open_numpy(path: str, hints: Hints) -> ArrayRecording:
    try:
        found = np.load(path, mmap_mode="r", allow_pickle=False)
        values, rate_hz = (found, None) if isinstance(found, np.ndarray) else _variables(dict(found))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"it is not a whole NumPy array of numbers, and no pickle is loaded ({error}). Save it again."
        ) from None
    return _recording(values, hints, rate_hz)


def _check_clock(name: str, times: np.ndarray) -> None:
    steps = np.diff(times[np.isfinite(times)])
    if len(steps) and steps.min() != 0 and (steps.min() < 0 or steps.max() > 1.9 * np.quantile(steps, 0.9)):
        row = np.argmax(np.abs(steps - np.median(steps))) + 2
        raise InputError(
            f"its column {name!r} jumps at row {row:,}. Put rows of NaN in the gap, or split the file."
        )


def open_delimited(path: str, hints: Hints) -> ArrayRecording:
    """A column for each channel. A row with its cells empty is a missing sample, which keeps its time."""
    header = hints.header
    if header is None:
        header = {"names": True, "numbers": False, "positions": None}[numeric_header(LOCAL, path)]
    if header is None:
        raise InputError(
            "its first row counts the columns, and may be a header or samples. Pass --header or --no-header."
        )
    worded: set[int] = set()
    with open_text(LOCAL, path, header=header) as (text, dialect):
        names, line, blocks = [name for name in dialect.names if name], dialect.lines_before_data + 1, []
        blank = r"^[ \"]*%s(?=\n)" % (f'({dialect.delimiter}[ "]*)+' if len(dialect.names) > 1 else "")
        while lines := text.read(1 << 22) + text.readline():
            spaced = lines.count("\n\n") > 0.45 * lines.count("\n") and "\n\n\n" not in lines.strip()
            filled = (
                lines
                if spaced
                else re.sub(blank, dialect.delimiter.join(["NaN"] * len(dialect.names)), lines, flags=re.M)
            )
            table = parse(filled, dialect, path, line)
            columns = [numbers_or_text(table, k) for k in range(len(names))]
            worded.update(k for k, column in enumerate(columns) if column.dtype.kind == "U")
            blocks.append(
                np.array([np.full(len(table), np.nan) if k in worded else c for k, c in enumerate(columns)])
            )
            line += lines.count("\n")
    values = np.concatenate([np.empty((len(names), 0)), *blocks], axis=1)
    values = values[:, : np.flatnonzero(np.isfinite(values).any(axis=0)).max(initial=-1) + 1]
    described, kept = [], []
    for k, name in enumerate(names):
        label, unit = re.fullmatch(r"(.*?)\s*(?:[(\[](\w{1,2})[)\]])?", name.strip("'")).groups("")  # type: ignore[union-attr]
        if _CLOCK.fullmatch(re.sub(r"_(m?s|#)$", "", key(label))):
            _check_clock(name, values[k])
        elif k not in worded:
            kept.append(k)
            described.append((label, unit, 1.0, 0.0))
    if values[kept].size < 2:
        raise InputError("it holds no column of samples. If it is a manifest, call its first column path.")
    recording = _recording(values[kept], hints, None, described)
    recording.notes += [f"the column {names[k]!r} holds text, and was dropped" for k in sorted(worded)]
    return recording
