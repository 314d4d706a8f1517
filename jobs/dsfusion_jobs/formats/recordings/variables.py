"""Recordings among the variables of a MATLAB or NumPy file, with the names, units, rate and times beside them."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.format import MAGIC_PREFIX
from scipy.io import loadmat

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import identify
from dsfusion_jobs.formats.recordings.clock import SECONDS_IN
from dsfusion_jobs.formats.recordings.facts import Facts
from dsfusion_jobs.formats.recordings.headings import is_counter_name, is_time_name, name_and_unit
from dsfusion_jobs.formats.recordings.local_copy import LocalCopy
from dsfusion_jobs.formats.recordings.plain import REAL_KINDS, ChannelInfo, Hints, from_array
from dsfusion_jobs.formats.recordings.recording import ArrayRecording
from dsfusion_jobs.formats.recordings.tabular import Column, from_columns
from dsfusion_jobs.formats.recordings.unpacking import check_unpacked_size
from dsfusion_jobs.storage.files import FileSystem

# The names of variables, in lower case and without underscores.
_SIGNAL = re.compile(r"val|signals?|data|trial")
_RATE = re.compile(r"(fs|sf|sr|s?rate|sfreq|fsample|sampl(e|ing)(rate|freq|frequency))(hz)?")
_INTERVAL = re.compile(r"isi|dt|sampl(e|ing)(interval|period)")
_NAMES = re.compile(
    r"(ch|chan|channel|sig|signal|lead|electrode)?(names?|labels?)|channels|chans|leads|electrodes|columns"
)
_UNITS = re.compile(r"(ch|chan|channel|sig|signal)?units?")

_WFDB_DEFAULT_GAIN = 200.0  # what WFDB assumes where a gain is 0
_NPY_HEADER_BYTES = 16 << 10  # NumPy refuses a header of over 10,000 bytes
_MOST_METADATA_VALUES = 64  # a variable no larger than this is not the signal; chosen by hand

_Variables = dict[str, np.ndarray]


def _flattened(variables: Mapping[str, Any]) -> _Variables:
    """The variables as arrays, with the fields of a structure as variables of their own."""
    flat: _Variables = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            flat = _flattened(value) | flat
        elif isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            # An array of structures, one for each channel, as EEGLAB's chanlocs.
            fields = [field for field in value[0] if all(isinstance(part.get(field), str) for part in value)]
            flat = {field: np.array([part[field] for part in value]) for field in fields} | flat
        elif not name.startswith("__"):
            flat[name] = np.array(value, object) if isinstance(value, list) else np.asarray(value)
    return flat


def _called(variables: _Variables, pattern: re.Pattern[str]) -> list[str]:
    return [name for name in variables if pattern.fullmatch(name.lower().replace("_", ""))]


def _texts(values: np.ndarray) -> list[str]:
    """The variable as a list of texts, which is empty if it holds anything else."""
    if values.dtype.kind in REAL_KINDS:
        return []
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in values.flat]
    cells = ["" if isinstance(cell, np.ndarray) and cell.size == 0 else cell for cell in cells]
    return [cell.strip() for cell in cells] if all(isinstance(cell, str) for cell in cells) else []


def _number(variables: _Variables, pattern: re.Pattern[str]) -> tuple[str, float] | None:
    """The first variable so called that is one positive number, perhaps repeated for each channel."""
    for name in _called(variables, pattern):
        values = variables[name]
        if values.dtype.kind in REAL_KINDS and values.size and values.min() == values.max() > 0:
            return name, float(values.flat[0])
    return None


def _stated_rate(variables: _Variables) -> float | None:
    if rate := _number(variables, _RATE):
        return rate[1]
    if interval := _number(variables, _INTERVAL):
        name, length = interval
        # Biopac's isi has its unit in isi_units.
        units = _texts(variables.get(f"{name}_units", np.array("ms" if name == "isi" else "s")))
        if units and units[0].lower() in SECONDS_IN:
            return 1 / (length * SECONDS_IN[units[0].lower()])
    return None


def _is_clock(name: str) -> bool:
    bare, _ = name_and_unit(name)
    return is_time_name(bare) or bare.lower() == "tm" or (is_counter_name(bare) and bare.lower() != "samples")


def _signal_names(variables: _Variables) -> list[str]:
    """The one variable that is the signal, or else several of one length that are each named as a channel."""
    numeric = {name: values for name, values in variables.items() if values.dtype.kind in REAL_KINDS}
    large = [name for name in numeric if numeric[name].size > _MOST_METADATA_VALUES and not _is_clock(name)]
    named = [name for name in large if identify(name).modality in ("eeg", "ecg")]
    signals = [name for name in _called(numeric, _SIGNAL) if name in large] or named or large
    shapes = {numeric[name].squeeze().shape for name in signals}
    are_channels = signals == named and len(shapes) == 1 and len(min(shapes)) == 1
    if len(signals) != 1 and not are_channels:
        raise InputError(
            f"its variables are {listing(variables) or 'none'}, and none is plainly the signal. Call that one 'val'."
        )
    return signals


def _stated_infos(variables: _Variables, signal: np.ndarray, name: str) -> tuple[list[ChannelInfo], str]:
    """The channels, if some variable has a name for each, and the unit, if one is stated for all."""
    lists = [_texts(variables[found]) for found in _called(variables, _NAMES) if found.lower() != "name"]
    counts = [1] if signal.ndim == 1 else sorted(signal.shape)[:-1]  # the longest axis is time
    names = next((names for names in lists if len(names) in counts and all(names)), [])
    if not names and signal.ndim == 1 and identify(name).modality in ("eeg", "ecg"):
        names = [name]
    units = next((_texts(variables[found]) for found in _called(variables, _UNITS)), [])
    common_unit = units[0] if len(set(units)) == 1 else ""
    if len(units) != len(names):
        units = [common_unit] * len(names)
    return [ChannelInfo(name, unit) for name, unit in zip(names, units, strict=True)], common_unit


def _with_times(
    recording: ArrayRecording, times: Column, rate_hz: float | None, hints: Hints
) -> ArrayRecording:
    """The recording again, as the columns of a table that also has these times."""
    signals = recording.read(range(len(recording.channels)), Span.bare(0, recording.duration_s))
    columns = [
        Column(channel.name, channel.unit, values)
        for channel, values in zip(recording.channels, signals, strict=True)
    ]
    return from_columns([times, *columns], [], Facts(rate_hz), replace(hints, names=()))


def _from_variables(
    stored: Mapping[str, Any],
    hints: Hints,
    rate_hz: float | None = None,
    infos: list[ChannelInfo] | None = None,
) -> ArrayRecording:
    """``rate_hz`` and ``infos`` are what a file beside this one states."""
    variables = _flattened(stored)
    names = _signal_names(variables)
    if len(names) > 1:
        signal = np.array([variables[name].ravel() for name in names])
        variables["channel_names"] = np.array(names)
    else:
        signal = variables[names[0]]
        signal = signal.ravel() if signal.size == max(signal.shape) else signal
    stated, unit = _stated_infos(variables, signal, names[0])
    is_only_the_variable = [info.name for info in stated] == names
    infos = infos or (None if hints.names and is_only_the_variable else stated)
    rate_hz = rate_hz or _stated_rate(variables)
    if signal.ndim == 3 and infos and signal.shape[0] == len(infos) != signal.shape[1]:
        # MATLAB's toolboxes keep epochs as (channels, samples, epochs).
        signal = signal.transpose(2, 0, 1) if signal.shape[1] > signal.shape[2] else signal.swapaxes(0, 1)
    hints = replace(hints, unit=unit or hints.unit)

    clocks = [name for name in variables if _is_clock(name) and variables[name].dtype.kind in REAL_KINDS]
    clocks = [name for name in clocks if variables[name].size == max(signal.shape)]
    if clocks and signal.ndim < 3 and not hints.epochs:
        bare, time_unit = name_and_unit(clocks[0])
        times = Column(
            bare if bare != "tm" else "time", time_unit, variables[clocks[0]].ravel().astype(float)
        )
        untimed = from_array(signal, replace(hints, rate_hz=None, epochs=False), 1.0, infos)
        recording = _with_times(untimed, times, rate_hz, hints)
    else:
        recording = from_array(signal, hints, rate_hz, infos)
    for name, values in variables.items():
        is_large = values.dtype.kind in REAL_KINDS and values.size > _MOST_METADATA_VALUES
        if is_large and name not in names + clocks[:1]:
            recording.dropped[name] = f"the signal is {listing(names)}"
    return recording


def _channels_in_info(text: str) -> list[ChannelInfo]:
    """From the tab-separated rows of a PhysioNet .info file: number, signal, gain, base and unit."""
    rows = re.findall(r"^\d+\t(.*)\t(\S+)\t(\S+)\t(\S*)", text, re.MULTILINE)
    return [
        ChannelInfo(name, unit, float(gain) or _WFDB_DEFAULT_GAIN, float(base))
        for name, gain, base, unit in rows
    ]


def _read_matlab(storage: FileSystem, path: str, work_folder: str) -> dict[str, Any]:
    try:
        with storage.open(path) as stream:
            return loadmat(stream, simplify_cells=True)
    except NotImplementedError:  # version 7.3, which is HDF5
        from pymatreader import read_mat

        copy = LocalCopy(storage, path, f"{work_folder}/values.mat")
        copy.fetch()
        return read_mat(copy.local_path)


def open_matlab(storage: FileSystem, path: str, hints: Hints, work_folder: str) -> ArrayRecording:
    """Read a MAT file whole, with the .info file that PhysioNet's export writes beside it, if that is there."""
    variables = _read_matlab(storage, path, work_folder)
    info_path = os.path.splitext(path)[0] + ".info"
    if not storage.exists(info_path):
        return _from_variables(variables, hints)
    text = storage.read(info_path).decode(errors="replace")
    stated = re.search(r"Sampling frequency: ([\d.]+)", text)
    return _from_variables(variables, hints, float(stated[1]) if stated else None, _channels_in_info(text))


def _open_archive(archive: Any, hints: Hints) -> ArrayRecording:
    """From an open NPZ file. A variable that is a pickle is passed over."""
    check_unpacked_size(sum(member.file_size for member in archive.zip.infolist()))
    variables = {}
    pickles = []
    for name in archive.files:
        try:
            variables[name] = archive[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            pickles.append(name)
    if not variables:
        raise ValueError("it holds only Python objects")
    recording = _from_variables(variables, hints)
    if pickles:
        recording.notes.append(
            f"{listing(pickles)} was not read, since no pickle is loaded; save text as dtype=str"
        )
    return recording


def _fetch_views(copy: LocalCopy, mapped: np.memmap, views: list[np.ndarray]) -> None:
    """Fetch the bytes under views of the mapped file. Interleaved channels overlap, and are fetched together."""
    file_start = byte_bounds(mapped)[0] - mapped.offset
    ranges: list[list[int]] = []
    for low, high in sorted(byte_bounds(view) for view in views if view.size):
        if ranges and low <= ranges[-1][1]:
            ranges[-1][1] = max(ranges[-1][1], high)
        else:
            ranges.append([low, high])
    for low, high in ranges:
        copy.fetch(low - file_start, high - file_start)


def _open_mapped(copy: LocalCopy, hints: Hints) -> ArrayRecording:
    copy.fetch(0, _NPY_HEADER_BYTES)
    mapped = np.load(copy.local_path, mmap_mode="r", allow_pickle=False)
    recording = from_array(mapped, hints)
    recording.fetch = partial(_fetch_views, copy, mapped)
    return recording


def open_numpy(storage: FileSystem, path: str, hints: Hints, work_folder: str) -> ArrayRecording:
    """Map an NPY file into memory, or read an NPZ file whole. ``work_folder`` must last while it is read."""
    try:
        with storage.open(path) as stream:
            if stream.read(len(MAGIC_PREFIX)) == MAGIC_PREFIX:
                return _open_mapped(LocalCopy(storage, path, f"{work_folder}/values.npy"), hints)
            stream.seek(0)
            return _open_archive(np.load(stream, allow_pickle=False), hints)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"it is not a whole NumPy array of numbers, and no pickle is loaded ({error}). Save it again."
        ) from None
