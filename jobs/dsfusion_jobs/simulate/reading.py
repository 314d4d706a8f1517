"""Reading what a study needs: windows of ECG, and recordings of noise."""

import posixpath
from collections.abc import Iterator
from functools import partial

import numpy as np
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.spans import Span
from dsfusion_core.simulation.jitter import NoiseRecording
from dsfusion_core.simulation.noise import SPECTRAL_SLOPES
from dsfusion_jobs.formats.recordings.entries import Entry, stem
from dsfusion_jobs.formats.recordings.pieces import Piece
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.inputs.entries import list_entries
from dsfusion_jobs.inputs.pieces import Failure, guarded, read_pieces, skip_failed, warn_of_notes
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import map_capped
from dsfusion_jobs.simulate.windows import StudyWindow, cut_windows, prepare_window

# Both chosen by hand. The first bounds the memory of a noise, which every executor gets a copy of.
_LONGEST_NOISE_S = 3600
_FEWEST_NOISE_SAMPLES = 100


def read_windows(
    run: Run,
    entries: list[Entry],
    lengths_min: list[float],
    leads: list[str] | None,
    detector: str,
    strict: bool,
) -> "RDD[StudyWindow]":
    """The windows of every recording that can be read. The others are skipped, or refused if ``strict``."""
    pieces = read_pieces(run, entries, partial(cut_windows, lengths_min=lengths_min, leads=leads))
    windows = run.keep(map_capped(pieces, guarded(partial(prepare_window, detector=detector))))

    remarks = windows.flatMap(_remarks).collect()
    failures = [remark for remark in remarks if isinstance(remark, Failure)]
    notes = [remark for remark in remarks if not isinstance(remark, Failure)]
    failed = skip_failed(run, failures, len(entries), strict)
    warn_of_notes(run, notes)
    return windows.filter(lambda window: window.entry.number not in failed)


def _remarks(window: StudyWindow | Failure) -> Iterator[Failure | tuple[str, str]]:
    """What the driver must hear: a failure, or a record's name with each of its reader's notes."""
    if isinstance(window, Failure):
        yield window
    else:
        for note in window.notes:
            yield window.entry.name, note


def read_noises(run: Run, given_paths: list[str], hints: Hints) -> dict[str, NoiseRecording]:
    """Each recording of noise, named by its file's stem, or by its path where that name is taken."""
    noises: dict[str, NoiseRecording] = {}
    for given in dict.fromkeys(given_paths):
        path = run.storage.qualify(given)
        exists = run.storage.exists(path) or run.storage.exists(f"{path}.hea")
        if not exists or run.storage.is_folder(path):
            raise InputError(
                f"--noise {given!r} is neither one of {listing(SPECTRAL_SLOPES)} nor a recording. Check the spelling."
            )
        name = posixpath.basename(stem(path))
        if name in noises or name in SPECTRAL_SLOPES:
            name = given
        noises[name] = _read_noise(run, path, hints)
    return noises


def _start_of_first_channel(entry: Entry, recording: Recording) -> list[Piece]:
    return [Piece(entry, Span.bare(0, min(recording.duration_s, _LONGEST_NOISE_S)), [0])]


def _read_noise(run: Run, path: str, hints: Hints) -> NoiseRecording:
    entries = list_entries(run, path, hints)[:1]
    piece = read_pieces(run, entries, _start_of_first_channel).collect()[0]
    if isinstance(piece, Failure):
        raise InputError(f"--noise {path}: {piece.reason}")
    signal = piece.signals[0]
    samples = signal[np.isfinite(signal)]
    if len(samples) < _FEWEST_NOISE_SAMPLES or samples.std() == 0:
        raise InputError(f"--noise {path} is flat or nearly empty. Give a recording of noise.")
    return NoiseRecording(samples, piece.channels[0].rate_hz)
