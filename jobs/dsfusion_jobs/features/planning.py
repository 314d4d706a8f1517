"""Which channels and stretches of a recording the extraction needs. This reads no samples."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dsfusion_core.ecg.beats import BLOCK_S, MARGIN_S
from dsfusion_core.ecg.leads import LOWEST_RATE_HZ
from dsfusion_core.eeg.cleaning import LI_MONTAGE
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.spans import Span, spans
from dsfusion_jobs.features.annotations import read_intervals
from dsfusion_jobs.features.given_beats import GivenBeats
from dsfusion_jobs.features.labels import event_times
from dsfusion_jobs.features.named_sets import is_one_of
from dsfusion_jobs.features.options import HEART, AppliedSet, ChannelChoice, FeatureOptions, Windowing
from dsfusion_jobs.formats.recordings.beats import BeatRecording
from dsfusion_jobs.formats.recordings.channels import (
    find_channel,
    identify,
    measures,
    microvolts,
    of_modality,
    standard_names,
)
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import Piece
from dsfusion_jobs.formats.recordings.recording import Channel, Interval, Recording

Derivation = dict[int, float]
"""A signal as a weighted sum of the recording's channels: the weight by the channel's position."""

_EAR_SITES = ("A1", "A2", "M1", "M2")
_EPOCHS_IN_PIECE = 20  # chosen by hand
_MOST_LISTED_CHANNELS = 40
# The sources that a set can read, in order, each with the channels that it chooses among and its name in a message.
_SOURCES = {
    "eeg": ("eeg", "EEG"),
    HEART: ("ecg", "ECG"),
    "ecg": ("ecg", "ECG"),
    "resp": ("other", "breathing"),
    "spo2": ("other", "oxygen saturation"),
    "other": ("other", "other"),
}
_NO_OZ_NOTE = "it has no Oz, so the mean of O1 and O2 stands in"


@dataclass(frozen=True, eq=False)
class ExtractionPlan:
    """What travels with each piece of a recording, as its ``extra``."""

    signals: dict[str, dict[str, Derivation]]  # by source and name; for HEART, its leads
    intervals: list[Interval] | None  # None if the entry's own label stands
    epoch_s: float | None  # the length of ready-cut epochs
    duration_s: float  # of the whole recording
    beats: GivenBeats | None = None  # those of the piece, if the recording has no waveform


def _to_microvolts(channel: Channel) -> float:
    return microvolts(channel.unit) or 1.0


def _site(channels: list[Channel], name: str) -> Derivation:
    """The signal at one site of the scalp. Caps of 19 electrodes have no Oz, which lies midway between O1 and O2."""
    present = {standard.partition("-")[0] for standard in standard_names(channels)}
    needs_stand_in = name.lower() == "oz" and "Oz" not in present and {"O1", "O2"} <= present
    sites = ["O1", "O2"] if needs_stand_in else [name]
    positions = [find_channel(channels, site) for site in sites]
    return {k: _to_microvolts(channels[k]) / len(sites) for k in positions}


def _bipolar(recording: Recording, pair: str) -> Derivation:
    """The difference between two sites, written as C3-C4."""
    channels = recording.channels
    names = standard_names(channels)
    sites = pair.split("-")
    if len(sites) != 2:
        raise InputError(f"--montage {pair!r} is not a pair. Write it as C3-C4.")
    first = _site(channels, sites[0])
    second = _site(channels, sites[1])

    used = first.keys() | second.keys()
    on_scalp = [k for k in used if names[k] not in _EAR_SITES]
    rates_hz = {channels[k].rate_hz for k in on_scalp}
    references = {names[k].partition("-")[2] for k in on_scalp}
    if len(rates_hz) > 1 or len(references) > 1:
        raise InputError(
            f"the channels of {pair} differ in rate or reference: "
            f"{listing(channels[k].name for k in used)}. Choose another pair."
        )
    has_stand_in = len(first) > 1 or len(second) > 1
    if has_stand_in and _NO_OZ_NOTE not in recording.notes:
        recording.notes.append(_NO_OZ_NOTE)
    return {k: first.get(k, 0) - second.get(k, 0) for k in sorted(used)}


def _montage(recording: Recording, pairs: list[str]) -> dict[str, Derivation]:
    """Each pair by its standard name: as recorded if the recording has it, else from its two sites."""
    asks_for_li = [pair.lower() for pair in pairs] == ["li"]
    names = standard_names(recording.channels)
    derivations = {}
    for pair in LI_MONTAGE if asks_for_li else pairs:
        _, name = identify(pair)
        if name in names:
            position = names.index(name)
            derivations[name] = {position: _to_microvolts(recording.channels[position])}
        else:
            derivations[name] = _bipolar(recording, pair)
    return derivations


def _positions_by_modality(
    channels: list[Channel], asked: dict[str, list[str]], modalities: list[str]
) -> dict[str, list[int]]:
    """The channels asked for by name, else all of the modality. Unnamed ones go to the first that wants any."""
    named = {}
    for modality, names in asked.items():
        named[modality] = [find_channel(channels, name) for name in names]
    taken = {k for positions in named.values() for k in positions}
    chosen = {}
    for modality in modalities:
        free = [k for k in of_modality(channels, modality, "unnamed") if k not in taken]
        chosen[modality] = named[modality] or free
        taken.update(chosen[modality])
    return chosen


def _channels_used(derivations: dict[str, Derivation]) -> set[int]:
    return {k for derivation in derivations.values() for k in derivation}


def _positions_by_source(
    channels: list[Channel], choice: ChannelChoice, sources: list[str]
) -> dict[str, list[int]]:
    """Breathing and saturation are told from the other channels by name, unless only one source wants those."""
    modalities = [_SOURCES[source][0] for source in sources]
    by_modality = _positions_by_modality(channels, choice.names, list(dict.fromkeys(modalities)))
    meant_for_one = set()
    if modalities.count("other") == 1:
        meant_for_one = set(
            by_modality["other"] if choice.names["other"] else of_modality(channels, "unnamed")
        )

    chosen = {}
    for source, modality in zip(sources, modalities, strict=True):
        chosen[source] = by_modality[modality]
        if source in ("resp", "spo2"):
            chosen[source] = [
                k for k in chosen[source] if k in meant_for_one or measures(channels[k], source)
            ]
    return chosen


def _signals(
    recording: Recording, choice: ChannelChoice, sources: list[str]
) -> dict[str, dict[str, Derivation]]:
    """The signals by source and name. Remarks for the user are added to the recording's notes."""
    channels = recording.channels
    names = standard_names(channels)
    signals: dict[str, dict[str, Derivation]] = {}
    for source, positions in _positions_by_source(channels, choice, sources).items():
        signals[source] = {}
        for k in positions:
            weight = _to_microvolts(channels[k]) if source == "eeg" else 1.0
            signals[source][names[k]] = {k: weight}

    leads = _channels_used(signals.get(HEART, {}))
    if leads and max(channels[k].rate_hz for k in leads) < LOWEST_RATE_HZ:
        recording.notes.append(f"its ECG is sampled under {LOWEST_RATE_HZ} Hz, too slowly to find beats")
        signals[HEART] = {}
    if choice.montage and "eeg" in signals:
        signals["eeg"] = _montage(recording, choice.montage)
    if not any(signals.values()):
        present = listing((channel.name for channel in channels), _MOST_LISTED_CHANNELS)
        raise InputError(
            f"it has no channel for these sets; its channels are {present}. Name them with --channels, --leads or --others."
        )

    absent = dict.fromkeys(_SOURCES[source][1] for source, derivations in signals.items() if not derivations)
    if choice.note_absent:
        recording.notes += [
            f"it has no {kind} channel, so the features of that kind are null" for kind in absent
        ]
    if any(microvolts(channels[k].unit) is None for k in _channels_used(signals.get("eeg", {}))):
        recording.notes.append(
            "the EEG's unit is unknown, so it is taken as uV; a manifest's unit column can state it"
        )
    return signals


def _check_sets_take_beats(recording: BeatRecording, sets: dict[str, AppliedSet], note_absent: bool) -> None:
    need_waveform = [name for name, applied in sets.items() if not is_one_of(applied, "heart", "hrv")]
    if len(need_waveform) == len(sets):
        raise InputError("it holds heartbeats and no waveform, so it can give only the sets heart and hrv.")
    if need_waveform and note_absent:
        recording.notes.append(
            f"it holds heartbeats and no waveform, so it gives no {listing(need_waveform)}"
        )


def _piece_spans(duration_s: float, epoch_s: float | None, windowing: Windowing) -> list[Span]:
    """Whole epochs; or five minutes, with room for the windows that start there and for their look back."""
    if epoch_s:
        n_epochs = round(duration_s / epoch_s)
        edges_s = np.arange(0, n_epochs + _EPOCHS_IN_PIECE, _EPOCHS_IN_PIECE) * epoch_s
        return [Span.bare(start_s, min(stop_s, duration_s)) for start_s, stop_s in pairwise(edges_s)]
    window_s, _ = windowing.window_and_step_s(epoch_s)
    return spans(duration_s, BLOCK_S, MARGIN_S + windowing.longest_lookback_s, MARGIN_S + window_s)


def _overlapping(intervals: list[Interval], span: Span) -> list[Interval]:
    return [
        (start, end, label) for start, end, label in intervals if end > span.start_s and start < span.high_s
    ]


def plan_pieces(entry: Entry, recording: Recording, options: FeatureOptions) -> list[Piece]:
    """Cut a recording into pieces that can be worked on apart."""
    labels_are_derived = options.labelling.is_derived
    wanted = {applied.source for applied in options.sets.values()}
    if labels_are_derived:
        wanted.add(HEART)
    signals = {}
    beats = None
    if isinstance(recording, BeatRecording):
        _check_sets_take_beats(recording, options.sets, options.channels.note_absent)
        beats = GivenBeats.of(recording.intervals)
    else:
        signals = _signals(recording, options.channels, [source for source in _SOURCES if source in wanted])
    positions = sorted({k for derivations in signals.values() for k in _channels_used(derivations)})

    intervals = read_intervals(entry, recording, options.labelling)
    if labels_are_derived:
        event_times(intervals or [])  # an unknown kind of event fails the recording before any work

    pieces = []
    for span in _piece_spans(recording.duration_s, recording.epoch_s, options.windowing):
        # The engagement profile needs every event. Other labels need only the intervals nearby.
        needed = intervals if intervals is None or labels_are_derived else _overlapping(intervals, span)
        plan = ExtractionPlan(
            signals, needed, recording.epoch_s, recording.duration_s, beats and beats.within(span)
        )
        pieces.append(Piece(entry, span, positions, plan))
    return pieces
