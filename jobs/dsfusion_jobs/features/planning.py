"""Which channels and stretches of a recording a recipe needs."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dsfusion_core.ecg.beats import BLOCK_S, MARGIN_S
from dsfusion_core.ecg.leads import LOWEST_RATE_HZ
from dsfusion_core.eeg.cleaning import LI_MONTAGE
from dsfusion_core.features import FeatureSet
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.foundation.spans import Span, spans
from dsfusion_jobs.features.labels import event_times, read_intervals
from dsfusion_jobs.features.recipe import Recipe
from dsfusion_jobs.formats.recordings.channels import (
    find_channel,
    identify,
    microvolts,
    of_modality,
    standard_names,
)
from dsfusion_jobs.formats.recordings.recording import Channel, Interval, Recording
from dsfusion_jobs.inputs.entries import Entry
from dsfusion_jobs.inputs.pieces import Piece

Mixture = dict[int, float]
"""A signal, as weights on the recording's channels."""


@dataclass(frozen=True, eq=False)
class Plan:
    """signals: by modality and name. For ECG they are the leads of one heart."""

    signals: dict[str, dict[str, Mixture]]
    intervals: list[Interval] | None
    epoch_s: float | None
    duration_s: float


def _in_microvolts(channel: Channel) -> float:
    return microvolts(channel.unit) or 1.0


def _site(channels: list[Channel], name: str) -> Mixture:
    """Caps of 19 electrodes have no Oz, which lies midway between O1 and O2."""
    names = [found.partition("-")[0] for found in standard_names(channels)]
    sites = (
        ("O1", "O2") if name.lower() == "oz" and "Oz" not in names and {"O1", "O2"} <= set(names) else (name,)
    )
    return {
        k: _in_microvolts(channels[k]) / len(sites) for k in (find_channel(channels, site) for site in sites)
    }


def _montage(recording: Recording, pairs: list[str]) -> dict[str, Mixture]:
    channels, names, found = recording.channels, standard_names(recording.channels), {}
    for pair in LI_MONTAGE if [name.lower() for name in pairs] == ["li"] else pairs:
        name, sides = identify(pair)[1], pair.split("-")
        if name in names:
            found[name] = {names.index(name): _in_microvolts(channels[names.index(name)])}
            continue
        if len(sides) != 2:
            raise InputError(f"--montage {pair!r} is not a pair. Write it as C3-C4.")
        first, second = (_site(channels, side) for side in sides)
        used = first.keys() | second.keys()
        if (
            len(
                {
                    (channels[k].rate_hz, names[k].partition("-")[2])
                    for k in used
                    if names[k] not in ("A1", "A2", "M1", "M2")
                }
            )
            > 1
        ):
            raise InputError(
                f"the channels of {pair} differ in rate or reference: "
                f"{listing(channels[k].name for k in used)}. Choose another pair."
            )
        if (
            len(first) + len(second) > 2
            and (note := "it has no Oz, so the mean of O1 and O2 stands in") not in recording.notes
        ):
            recording.notes.append(note)
        found[name] = {k: first.get(k, 0) - second.get(k, 0) for k in sorted(used)}
    return found


def _signals(recording: Recording, recipe: Recipe, modalities: list[str]) -> dict[str, dict[str, Mixture]]:
    channels, names = recording.channels, standard_names(recording.channels)
    asked = {"eeg": recipe.channels, "ecg": recipe.leads, "other": recipe.others}
    chosen = {kind: [find_channel(channels, name) for name in given or ()] for kind, given in asked.items()}
    taken, found = {k for positions in chosen.values() for k in positions}, {}
    for modality in modalities:  # channels without names go to the first that wants any
        positions = chosen[modality] or [
            k for k in of_modality(channels, modality, "unnamed") if k not in taken
        ]
        taken.update(positions)
        found[modality] = {
            names[k]: {k: _in_microvolts(channels[k]) if modality == "eeg" else 1.0} for k in positions
        }
    if (
        found.get("ecg")
        and max(channels[min(lead)].rate_hz for lead in found["ecg"].values()) < LOWEST_RATE_HZ
    ):
        recording.notes.append(f"its ECG is sampled under {LOWEST_RATE_HZ} Hz, too slowly to find beats")
        found["ecg"] = {}
    if recipe.montage and "eeg" in found:
        found["eeg"] = _montage(recording, recipe.montage)
    present = listing((channel.name for channel in channels), 40)
    if not any(found.values()):
        raise InputError(
            f"it has no channel for these sets; its channels are {present}. Name them with --channels, --leads or --others."
        )
    if recipe.sets:
        recording.notes += [
            f"there is no {kind} channel, so those features are null"
            for kind, own in found.items()
            if not own
        ]
    if any(
        microvolts(channels[k].unit) is None for mixture in found.get("eeg", {}).values() for k in mixture
    ):
        recording.notes.append(
            "the EEG's unit is unknown, so it is taken as uV; a manifest's unit column can state it"
        )
    return found


def cut(entry: Entry, recording: Recording, recipe: Recipe, sets: dict[str, FeatureSet]) -> list[Piece]:
    """Five minutes at a time, with room for the windows that start there and for what they look back on."""
    wanted = {chosen.modality for chosen in sets.values()} | (
        {"ecg"} if recipe.labels == "engagement" else set()
    )
    signals = _signals(recording, recipe, [kind for kind in ("eeg", "ecg", "other") if kind in wanted])
    intervals = read_intervals(entry, recording, recipe)
    if recipe.labels == "engagement":
        event_times(intervals or [])
    plan = Plan(signals, intervals, recording.epoch_s, recording.duration_s)
    window_s, _ = recipe.timing(recording.epoch_s)
    if recording.epoch_s:
        edges = np.arange(0, round(recording.duration_s / recording.epoch_s) + 20, 20) * recording.epoch_s
        cuts = [Span.bare(low, min(high, recording.duration_s)) for low, high in pairwise(edges)]
    else:
        cuts = spans(
            recording.duration_s,
            BLOCK_S,
            MARGIN_S + max(recipe.lookback.values(), default=0),
            MARGIN_S + window_s,
        )
    positions = sorted({k for own in signals.values() for mixture in own.values() for k in mixture})

    def near(span: Span) -> Plan:
        if intervals is None or recipe.labels == "engagement":
            return plan
        return replace(
            plan,
            intervals=[found for found in intervals if found[1] > span.start_s and found[0] < span.high_s],
        )

    return [Piece(entry, span, positions, near(span)) for span in cuts]
