"""Reference beats, from a WFDB annotation file or from a table."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.ecg.scoring import fair_window_s, reference_beats
from dsfusion_jobs.formats.recordings.physionet import read_annotations
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.storage.files import FileSystem

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".parquet", ".orc", ".jsonl", ".ndjson", ".gz")


@dataclass(frozen=True, eq=False)
class ReferenceBeats:
    """What detections are scored against, in samples at the rate of the leads."""

    samples: np.ndarray  # (n_beats,)
    ignored_spans: np.ndarray  # (n_spans, 2)
    window_s: float  # within which a detection matches


def _from_table(storage: FileSystem, path: str, rate_hz: float) -> tuple[np.ndarray, list[str]]:
    table = read_table(storage, path)
    samples = table.numbers("time_s") * rate_hz if table.has("time_s") else table.numbers("sample")
    has_time = np.isfinite(samples)
    if not has_time.all():
        raise InputError(f"{table.place(int(np.argmin(has_time)))}: the beat has no time. Remove the row.")
    symbols = table.text("symbol").tolist() if table.has("symbol") else ["N"] * len(table)
    return samples, symbols


def _from_wfdb(
    storage: FileSystem, path: str, rate_hz: float, frame_rate_hz: float
) -> tuple[np.ndarray, list[str]]:
    try:
        samples, symbols, _, stated_rate_hz = read_annotations(storage.read(path))
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not a readable annotation file ({error}). Copy it again.") from None
    return samples * (rate_hz / (stated_rate_hz or frame_rate_hz)), symbols


def read_reference(storage: FileSystem, path: str, rate_hz: float, frame_rate_hz: float) -> ReferenceBeats:
    """Read beats for leads at ``rate_hz``. A WFDB file counts in its record's frames, unless it states a rate."""
    if path.lower().endswith(_TABLE_ENDINGS):
        samples, symbols = _from_table(storage, path, rate_hz)
    else:
        samples, symbols = _from_wfdb(storage, path, rate_hz, frame_rate_hz)
    beats, flutter = reference_beats(samples, symbols)
    return ReferenceBeats(beats, flutter, fair_window_s(beats, rate_hz))
