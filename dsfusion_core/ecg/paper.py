"""The six-event template fusion of Napoli 2018, chapter 4."""

from functools import partial, reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, oaconvolve

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.ecg import pan
from dsfusion_core.ecg.beats import REFRACTORY_S, Beats, by_blocks, no_beats
from dsfusion_core.ecg.leads import alive_seconds, bridged, check_leads
from dsfusion_core.ecg.placing import on_best_lead
from dsfusion_core.ecg.working import decimated, decimation, undecimated
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.paper import correlation_to_mass

# From the chapter.
OPENING_S = 20  # the master template is learned from this much
_LEAST_BELIEF = 0.4
_MOST_UNCERTAINTY = 0.55
_EVENTS = ("P", "P to QRS", "QRS", "QRS to T", "T", "T to P")
_QRS = _EVENTS.index("QRS")
_FRAME = -1  # the column of masses after the events'

# Chosen by hand.
_COMPLEX_REACH_S = 0.1  # cycles are compared and aligned this far to each side of the R peak
_MOST_LAG = 2  # samples at the working rate
_LEAST_CYCLES = 4
_MOST_DEAD_SHARE = 0.25  # of the opening, for a lead to learn from it
_FLAT_ENERGY = 1e-9


def _cycles(signal: np.ndarray, beats: np.ndarray, before: int, after: int) -> np.ndarray:
    """The samples around each beat that is clear of the ends, of shape (n_beats, before + 1 + after)."""
    inside = beats[(beats >= before) & (beats < len(signal) - after)]
    return signal[inside[:, None] + np.arange(-before, after + 1)]


def _steadiness(signal: np.ndarray, beats: np.ndarray, reach: int) -> float:
    """How alike a lead's beats are: the length of the mean of their standardised shapes."""
    if len(beats) < _LEAST_CYCLES:
        return 0.0
    shapes = standardise(_cycles(signal, beats, reach, reach))
    return float(np.linalg.norm(shapes.mean(axis=0)))


def _aligned(signal: np.ndarray, beats: np.ndarray, reach: int) -> np.ndarray:
    """The beats that are clear of the ends, each moved to where it is most like their mean."""
    margin = reach + _MOST_LAG
    beats = beats[(beats > margin) & (beats < len(signal) - margin - 1)]
    mean = _cycles(signal, beats, reach, reach).mean(axis=0)
    lags = np.arange(-_MOST_LAG, _MOST_LAG + 1)
    fits = [standardise(_cycles(signal, beats + lag, reach, reach)) @ mean for lag in lags]
    return beats + lags[np.argmax(fits, axis=0)]


def _event_templates(opening: np.ndarray, lead: int, rate_hz: float) -> np.ndarray | None:
    """Cut a lead's master template into (6, width) events. None if ``opening`` has too few cycles."""
    # The clearest lead says where the cycles are.
    reach = round(_COMPLEX_REACH_S * rate_hz)
    beats_by_lead = [pan.detect(signal, rate_hz) for signal in opening]
    steadiness = [_steadiness(opening[k], beats, reach) for k, beats in enumerate(beats_by_lead)]
    clearest = int(np.argmax(steadiness))
    beats = beats_by_lead[clearest]
    if len(beats) < _LEAST_CYCLES:
        return None

    # An event is two hops long, a third of a cycle, and overlaps the next by half. QRS is centred on the beat.
    hop = max(2, round(np.median(np.diff(beats)) / len(_EVENTS)))
    centres = _aligned(opening[clearest], beats, reach)
    cycles = _cycles(opening[lead], centres, before=(_QRS + 1) * hop, after=(len(_EVENTS) - _QRS) * hop)
    if len(cycles) == 0:
        return None
    master = cycles.mean(axis=0)
    return np.array([master[event * hop : (event + 2) * hop + 1] for event in range(len(_EVENTS))])


def _correlations(signal: np.ndarray, templates: np.ndarray) -> np.ndarray:
    """Equation 4.2 for the window centred on each sample, of shape (n_samples, 6). A flat window gives 0."""
    width = templates.shape[1]
    signal = (signal - signal.mean()) / (signal.std() or 1)
    energy = width * (uniform_filter1d(signal**2, width) - uniform_filter1d(signal, width) ** 2)
    norms = np.sqrt(np.where(energy > _FLAT_ENERGY, energy, np.inf))

    padded = np.tile(np.pad(signal, width // 2, "symmetric"), (len(templates), 1))
    reversed_templates = standardise(templates)[:, ::-1].astype(float)
    products = oaconvolve(padded, reversed_templates, "valid", axes=1)
    return (products / norms).T.clip(-1, 1)


def _liveliest_stretch(signals: np.ndarray, alive_shares: np.ndarray, rate_hz: float) -> np.ndarray:
    """All the leads over the first 20 s in which one lead, given by its (n_seconds,) shares, is most alive."""
    alive_from_each_second = np.convolve(alive_shares, np.ones(OPENING_S))[OPENING_S - 1 :]
    start = round(np.argmax(alive_from_each_second) * rate_hz)
    return signals[:, start : start + round(OPENING_S * rate_hz)]


def _qrs_peaks(masses: np.ndarray, least_gap: float) -> np.ndarray:
    """The samples where QRS wins within the chapter's limits. Of close ones, that of most belief is kept."""
    belief = masses[:, _QRS]
    qrs_wins = masses[:, :_FRAME].argmax(axis=1) == _QRS
    passes = qrs_wins & (belief > _LEAST_BELIEF) & (masses[:, _FRAME] < _MOST_UNCERTAINTY)
    peaks, _ = find_peaks(np.where(passes, belief, 0), distance=least_gap)
    return peaks


def paper_block(leads: np.ndarray, rate_hz: float, opening: np.ndarray) -> Beats:
    """The beats of one block. ``opening`` holds the same leads over the record's first 20 s."""
    signals, dead = bridged(leads, rate_hz)
    opening_signals, opening_dead = bridged(opening, rate_hz)
    alive_shares = alive_seconds(dead, rate_hz)
    blind = np.flatnonzero(dead.all(axis=0))
    step = decimation(rate_hz)
    working = decimated(signals, step)

    # 1. Each lead is a source: its correlations with its own six events become masses at every sample.
    lead_masses = {}
    for lead in np.flatnonzero(alive_shares.sum(axis=1) >= 1).tolist():
        if opening_dead[lead].mean() < _MOST_DEAD_SHARE:
            training = opening_signals
        else:
            training = _liveliest_stretch(signals, alive_shares[lead], rate_hz)
        templates = _event_templates(decimated(training, step), lead, rate_hz / step)
        if templates is not None:
            alive = ~dead[lead, ::step][: working.shape[1], None]
            lead_masses[lead] = correlation_to_mass(_correlations(working[lead], templates) * alive)
    if not lead_masses:
        return no_beats(alive_shares.shape, rate_hz, leads.shape[1] / rate_hz, blind)

    # 2. Dempster's rule across the leads, and the decision.
    masses = reduce(add, map(SingletonEvidence.from_masses, lead_masses.values())).masses()
    beats = _qrs_peaks(masses, REFRACTORY_S * rate_hz / step)

    # 3. A lead's own mass on QRS stands for its quality: at each beat, and at its highest in each second.
    quality_by_beat = np.zeros((len(leads), len(beats)))
    quality_by_second = np.zeros(alive_shares.shape)
    second_starts = (np.arange(alive_shares.shape[1]) * rate_hz / step).astype(int).clip(0, len(masses) - 1)
    for lead, own_masses in lead_masses.items():
        quality_by_beat[lead] = own_masses[beats, _QRS]
        quality_by_second[lead] = np.maximum.reduceat(own_masses[:, _QRS], second_starts)

    samples = on_best_lead(signals, undecimated(beats, step), quality_by_beat, rate_hz)
    return Beats.of(samples, masses[beats][:, [_QRS, _FRAME]], blind, quality_by_second, rate_hz)


def paper_beats(signals: ArrayLike, rate_hz: float) -> Beats:
    """Find the beats that match each lead's template from its first 20 s. Ectopic beats do not.

    Parameters
    ----------
    signals : array-like of shape (n_samples,) or (n_leads, n_samples)
        The leads, in any unit and of either polarity. NaN marks a missing sample. The longer axis is time.
    rate_hz : float
        The sampling rate, from 90 to 50,000 Hz.

    Returns
    -------
    Beats
        The R peaks and their masses. A lead's quality is its highest mass on QRS in each second.

    Raises
    ------
    InputError
        If the rate is out of range, or the signals are not numbers in one or two dimensions.

    Notes
    -----
    Choices that the paper leaves open:

    - Pan-Tompkins on the clearest lead finds the cycles to average.
    - An event is a third of the median cycle.
    - Of the samples that pass within 200 ms, the one of most belief is the beat.

    Departures from it:

    - Rates from 240 Hz up are first reduced to about 120 Hz.
    - A lead that starts flat or missing takes its template from its first live 20 s in each five minutes.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models. PhD
    dissertation, University of Virginia. Chapter 4.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.ecg import paper_beats
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> leads, truth = simulated_ecg(60, 250, np.random.default_rng(1))
    >>> len(paper_beats(leads, 250)) == len(truth)
    True
    """
    leads = check_leads(signals, rate_hz)
    opening = leads[:, : round(OPENING_S * rate_hz)]
    return by_blocks(partial(paper_block, opening=opening), leads, rate_hz)
