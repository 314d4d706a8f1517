"""BrainVision, EEGLAB, FIF, GDF and others, through MNE-Python, which is imported only when a file needs it."""

import posixpath
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsfusion_core.foundation.errors import InputError, many
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import with_type
from dsfusion_jobs.formats.recordings.endings import brainvision_part, companions
from dsfusion_jobs.formats.recordings.local_copy import LocalCopy
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel, Interval, Recording
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import is_local

# For each format: MNE's function for it, and the ending on which that insists.
MNE_FORMATS = {
    "BrainVision": ("read_raw_brainvision", ".vhdr"),
    "EEGLAB": ("read_raw_eeglab", ".set"),
    "FIF": ("read_raw_fif", ".fif"),
    "GDF": ("read_raw_gdf", ".gdf"),
    "Neuroscan": ("read_raw_cnt", ".cnt"),
    "Nihon Kohden": ("read_raw_nihon", ".eeg"),
    "NEDF": ("read_raw_nedf", ".nedf"),
    "Persyst": ("read_raw_persyst", ".lay"),
}
_QUIET = "error"  # MNE's warnings may quote the header
_MICROVOLTS_IN_VOLT = 1e6
_SKIP = "BAD_ACQ_SKIP"  # marks time in which nothing was recorded, and which MNE fills with zeros
# Markers of a place where time of unknown length was cut out.
_JOIN = re.compile(r"(EDGE )?boundary|New Segment/.*")
_WIDEST_SAMPLE_BYTES = 8
_FDT_SAMPLE_BYTES = 4


def _channels_of(info: Any) -> tuple[list[Channel], list[float]]:
    """The channels, and the factor that gives each its unit. MNE holds voltages in volts."""
    from mne.io.constants import FIFF

    channels = []
    factors = []
    for described, stated_type in zip(info["chs"], info.get_channel_types(), strict=True):
        name = described["ch_name"]
        is_voltage = described["unit"] == FIFF.FIFF_UNIT_V and stated_type != "stim"
        left_out = "it is marked as bad" if name in info["bads"] else ""
        channel = Channel(name, float(info["sfreq"]), "uV" if is_voltage else "", left_out=left_out)
        # MNE calls a channel misc when it does not know the unit or the place, and then the name may tell.
        channels.append(channel if stated_type == "misc" else with_type(channel, stated_type))
        factors.append(_MICROVOLTS_IN_VOLT if is_voltage else 1.0)
    return channels, factors


class _SampleFile:
    """A file of nothing but samples, all of one width, which can be fetched by ranges."""

    def __init__(self, copy: LocalCopy, size: int, by_channel: bool) -> None:
        self.copy = copy
        self.size = size
        self.by_channel = by_channel  # each channel whole in turn, and not interleaved

    def fetch(self, wanted: slice, n_samples: int, n_channels: int) -> None:
        width = min(self.size // (n_samples * n_channels), _WIDEST_SAMPLE_BYTES)
        runs, step = (n_channels, width) if self.by_channel else (1, width * n_channels)
        for run in range(runs):
            first = run * n_samples
            self.copy.fetch((first + wanted.start) * step, (first + wanted.stop) * step)


class MneRecording(Recording):
    """One of MNE's continuous recordings, which reads its file on demand."""

    def __init__(self, raw: Any, samples: _SampleFile | None) -> None:
        channels, self._factors = _channels_of(raw.info)
        super().__init__(channels, int(raw.n_times) / channels[0].rate_hz)
        self._raw = raw
        self._samples = samples
        if raw.info["meas_date"]:
            first_sample = np.timedelta64(round(raw.first_time * 1e6), "us").item()
            self.start = raw.info["meas_date"].replace(tzinfo=None) + first_sample

        markers = self._markers()
        self.gaps = sorted({(start_s, end_s) for start_s, end_s, text in markers if text == _SKIP})
        if self.gaps:
            self.notes.append(f"it has {many(len(self.gaps), 'pause')}, whose time counts as missing")
        last_s = self.duration_s - 1 / channels[0].rate_hz
        joins = [text for start_s, _, text in markers if _JOIN.fullmatch(text) and 0 < start_s < last_s]
        if joins:
            self.notes.append(
                f"it was joined from {len(joins) + 1:,} parts, so its times leave out whatever lay between them"
            )

    def _markers(self) -> list[Interval]:
        markers = []
        for marker in self._raw.annotations:
            start_s = float(marker["onset"] - self._raw.first_time)
            markers.append((start_s, start_s + float(marker["duration"]), str(marker["description"])))
        return markers

    def annotations(self) -> list[Interval]:
        return [marker for marker in self._markers() if marker[2] != _SKIP and not _JOIN.fullmatch(marker[2])]

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        rate_hz = self.channels[0].rate_hz
        wanted = span.samples(rate_hz)
        if self._samples:
            self._samples.fetch(wanted, int(self._raw.n_times), len(self.channels))
        ordered = sorted(set(channels))
        values = self._raw.get_data(ordered, wanted.start, wanted.stop, verbose=_QUIET)
        for gap in self.gaps:
            skipped = Span.bare(*gap).samples(rate_hz)
            values[:, max(skipped.start - wanted.start, 0) : max(skipped.stop - wanted.start, 0)] = np.nan
        return [values[ordered.index(channel)] * self._factors[channel] for channel in channels]


def _open_epochs(format_name: str, local_path: str) -> ArrayRecording:
    """Read a file of ready-cut epochs whole."""
    import mne

    read = mne.read_epochs if format_name == "FIF" else mne.read_epochs_eeglab
    epochs = read(local_path, verbose=_QUIET)
    channels, factors = _channels_of(epochs.info)
    values = epochs.get_data(copy=False, verbose=_QUIET).swapaxes(0, 1)
    return ArrayRecording(values, channels, [(1 / factor, 0.0) for factor in factors])


def _sample_file(
    storage: FileSystem, path: str, format_name: str, copies: dict[str, LocalCopy]
) -> _SampleFile | None:
    """The recording's file of bare binary samples, if it has one."""
    if format_name == "EEGLAB":
        found = next((part for part in copies if part.lower().endswith(".fdt")), None)
        return _SampleFile(copies[found], storage.file(found).size, by_channel=False) if found else None
    if format_name != "BrainVision":
        return None
    header = storage.read(path).upper()
    found = brainvision_part(storage, path, "DataFile")
    if found is None or not re.search(rb"DATAFORMAT\s*=\s*BINARY", header):
        return None
    by_channel = re.search(rb"DATAORIENTATION\s*=\s*VECTORIZED", header) is not None
    return _SampleFile(copies[found], storage.file(found).size, by_channel)


def _options(
    storage: FileSystem, path: str, format_name: str, copies: dict[str, LocalCopy]
) -> dict[str, Any]:
    """What MNE's function needs beyond the path."""
    if format_name != "BrainVision":
        return {}
    # The header may still have the names that its parts had before they were renamed.
    overrides: dict[str, Any] = {"marker_fname": False}
    for key, field in (("data_fname", "DataFile"), ("marker_fname", "MarkerFile")):
        if (part := brainvision_part(storage, path, field)) in copies:
            overrides[key] = copies[part].local_path
    return {"overrides": overrides}


def _local_copies(storage: FileSystem, path: str, ending: str, work_folder: str) -> dict[str, LocalCopy]:
    """By path, a stand-in for the file and for each of its parts. Nothing is fetched yet."""
    stem = posixpath.splitext(posixpath.basename(path))[0]
    copies = {path: LocalCopy(storage, path, f"{work_folder}/{stem}{ending}")}
    for part in companions(storage, path):
        copies[part] = LocalCopy(storage, part, f"{work_folder}/{posixpath.basename(part)}")
    return copies


def open_with_mne(storage: FileSystem, path: str, format_name: str, work_folder: str) -> Recording:
    """Open a file in one of ``MNE_FORMATS``. ``work_folder`` is empty, and must last while it is read."""
    import mne

    function, ending = MNE_FORMATS[format_name]
    copies = _local_copies(storage, path, ending, work_folder)
    samples = _sample_file(storage, path, format_name, copies)
    for copy in copies.values():
        if samples is None or copy is not samples.copy:
            copy.fetch()

    local_path = copies[path].local_path
    options = _options(storage, path, format_name, copies)
    try:
        raw = getattr(mne.io, function)(local_path, verbose=_QUIET, **options)
    except FileNotFoundError:
        raise InputError("the file that holds its samples is missing. Put it beside this one.") from None
    except (TypeError, ValueError) as error:
        holds_epochs = re.search("number of trials|No raw data", str(error))
        if format_name not in ("EEGLAB", "FIF") or not holds_epochs:
            raise
        if samples:
            samples.copy.fetch()
        return _open_epochs(format_name, local_path)

    if (
        samples
        and format_name == "EEGLAB"
        and samples.size < _FDT_SAMPLE_BYTES * raw.n_times * len(raw.ch_names)
    ):
        raise InputError("its .fdt file is cut short. Copy it again.")

    # MNE can only load the samples inside a .set whole, and would do so for every span.
    is_one_matrix = format_name == "EEGLAB" and samples is None
    if is_one_matrix:
        raw.load_data(verbose=_QUIET)
    recording = MneRecording(raw, samples)
    recording.seekable = samples is not None or (is_local(path) and not raw.preload)
    return recording
