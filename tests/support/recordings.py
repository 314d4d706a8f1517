import edfio
import numpy as np

from dsfusion_core.foundation.spans import Span
from dsfusion_core.simulation import simulated_ecg
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.storage.files import LOCAL


def read(path, span=None, storage=LOCAL, **hints):
    """The recording, and all its channels over the span or the whole."""
    with open_recording(storage, Entry(str(path), Hints(**hints))) as recording:
        span = span or Span.bare(0, recording.duration_s)
        return recording, recording.read(range(len(recording.channels)), span)


def heart(seconds=60, rate=250, seed=0, **options):
    """Leads on a grid of 1/200 mV, which every format stores exactly."""
    leads, peaks = simulated_ecg(seconds, rate, np.random.default_rng(seed), **options)
    return (leads * 200).round() / 200, peaks


def write_wfdb(stem, leads, rate=250, names=("II", "V1"), line=""):
    (leads.T * 200).round().astype("<i2").tofile(f"{stem}.dat")
    signals = "".join(f"{stem.name}.dat 16 200/mV 16 0 0 0 0 {name}\n" for name in names)
    stem.with_suffix(".hea").write_text(f"{stem.name} {len(names)} {rate} {leads.shape[1]}{line}\n{signals}")
    return stem.with_suffix(".hea")


def write_edf(path, channels, annotations=None):
    """channels: (label, values, rate, unit)"""
    signals = [
        edfio.EdfSignal(values, rate, label=label, physical_dimension=unit)
        for label, values, rate, unit in channels
    ]
    edfio.Edf(
        signals, annotations=annotations and [edfio.EdfAnnotation(*entry) for entry in annotations]
    ).write(path)
    return path
