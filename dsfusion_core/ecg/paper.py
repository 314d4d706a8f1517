"""The six-event template fusion of Napoli 2018, chapter 4."""

from functools import partial, reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, oaconvolve

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.ecg import pan
from dsfusion_core.ecg.beats import Beats, by_blocks
from dsfusion_core.ecg.leads import alive_seconds, bridged, check_leads, decimated, decimation
from dsfusion_core.ecg.placing import on_best_lead
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.paper import correlation_to_mass

OPENING_S = 20
_LEAST_BELIEF, _MOST_UNCERTAINTY = 0.4, 0.55
_EVENTS, _QRS = 6, 2  # P, P to QRS, QRS, QRS to T, T, T to P


def _cycles(signal: np.ndarray, beats: np.ndarray, before: int, after: int) -> np.ndarray:
    inside = beats[(beats >= before) & (beats < len(signal) - after)]
    return signal[inside[:, None] + np.arange(-before, after + 1)]


def _steadiness(signal: np.ndarray, beats: np.ndarray, half: int) -> float:
    shapes = standardise(_cycles(signal, beats, half, half)) if len(beats) > 3 else np.zeros((1, 1))
    return float(np.linalg.norm(shapes.mean(axis=0)))


def _events(opening: np.ndarray, lead: int, rate_hz: float) -> np.ndarray | None:
    """(6, width) windows of the lead's master template, each a third of a cycle, half overlapping."""
    found = [pan.detect(signal, rate_hz) for signal in opening]
    half = round(0.1 * rate_hz)
    clearest = int(np.argmax([_steadiness(*pair, half) for pair in zip(opening, found, strict=True)]))
    if len(found[clearest]) < 4:
        return None
    signal, beats = opening[clearest], found[clearest]
    beats = beats[(beats > half + 2) & (beats < len(signal) - half - 3)]
    mean, lags = _cycles(signal, beats, half, half).mean(axis=0), np.arange(-2, 3)
    beats = (
        beats
        + lags[
            np.argmax([standardise(_cycles(signal, beats + lag, half, half)) @ mean for lag in lags], axis=0)
        ]
    )
    hop = max(2, round(np.median(np.diff(found[clearest])) / _EVENTS))
    cycles = _cycles(opening[lead], beats, 3 * hop, 4 * hop)
    if len(cycles) == 0:
        return None
    return np.array([cycles.mean(axis=0)[event * hop : (event + 2) * hop + 1] for event in range(_EVENTS)])


def _correlations(signal: np.ndarray, events: np.ndarray) -> np.ndarray:
    """(samples, events): equation 4.2 for the window centred on each sample."""
    width, signal = events.shape[1], (signal - signal.mean()) / (signal.std() or 1)
    spread = width * (uniform_filter1d(signal**2, width) - uniform_filter1d(signal, width) ** 2)
    padded = np.tile(np.pad(signal, width // 2, "symmetric"), (len(events), 1))
    products = oaconvolve(padded, standardise(events)[:, ::-1].astype(float), "valid", axes=1)
    return (products / np.sqrt(np.where(spread > 1e-9, spread, np.inf))).T.clip(-1, 1)


def paper_block(leads: np.ndarray, rate_hz: float, opening: np.ndarray) -> Beats:
    signals, dead = bridged(leads, rate_hz)
    first, first_dead = bridged(opening, rate_hz)
    step, seconds = decimation(rate_hz), alive_seconds(dead, rate_hz)
    working, sources = decimated(signals, step), {}
    for lead in np.flatnonzero(seconds.sum(axis=1) >= 1).tolist():
        late = round(np.argmax(np.convolve(seconds[lead], np.ones(OPENING_S))[OPENING_S - 1 :]) * rate_hz)
        stretch = (
            first if first_dead[lead].mean() < 0.25 else signals[:, late : late + round(OPENING_S * rate_hz)]
        )
        if (events := _events(decimated(stretch, step), lead, rate_hz / step)) is not None:
            alive = ~dead[lead, ::step][: working.shape[1], None]
            sources[lead] = correlation_to_mass(_correlations(working[lead], events) * alive)
    if not sources:
        return Beats.of(np.empty(0), None, np.empty(0), 0 * seconds, rate_hz)
    masses = reduce(add, map(SingletonEvidence.from_masses, sources.values())).masses()
    wins = (
        (masses[:, :-1].argmax(axis=1) == _QRS)
        & (masses[:, _QRS] > _LEAST_BELIEF)
        & (masses[:, -1] < _MOST_UNCERTAINTY)
    )
    at = find_peaks(np.where(wins, masses[:, _QRS], 0), distance=0.2 * rate_hz / step)[0]
    support, quality = np.zeros((len(leads), len(at))), np.zeros(seconds.shape)
    starts = (np.arange(seconds.shape[1]) * rate_hz / step).astype(int).clip(0, len(masses) - 1)
    for lead, own in sources.items():
        support[lead], quality[lead] = own[at, _QRS], np.maximum.reduceat(own[:, _QRS], starts)
    samples = on_best_lead(signals, at * step + step // 2, support, rate_hz)
    return Beats.of(samples, masses[at][:, [_QRS, -1]], np.flatnonzero(dead.all(axis=0)), quality, rate_hz)


def paper_beats(signals: ArrayLike, rate_hz: float) -> Beats:
    """Find the beats that match each lead's template from its first 20 s. Ectopic beats do not.

    The paper leaves these open: Pan-Tompkins on the clearest lead finds the cycles to average; an event is a
    third of the median cycle; of the samples that pass within 200 ms, the one of most belief is the beat.
    Departures: rates from 240 Hz up are first reduced to about 120 Hz, and a lead that starts flat or missing
    takes its template from its first live 20 s in each five minutes.
    """
    leads = check_leads(signals, rate_hz)
    return by_blocks(partial(paper_block, opening=leads[:, : round(OPENING_S * rate_hz)]), leads, rate_hz)
