"""The detector of Pan and Tompkins (1985): band-pass, derivative, square, running sum, adaptive thresholds.

The constants are the paper's, unless a comment says otherwise. Its lengths, in samples at 200 Hz, are times here.
"""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.ecg.beats import REFRACTORY_S, Beats, by_blocks
from dsfusion_core.ecg.leads import alive_seconds, bridged, check_leads
from dsfusion_core.ecg.placing import on_peaks
from dsfusion_core.foundation.compiled import compiled, inlined, vectorised
from dsfusion_core.foundation.errors import InputError

_PAPER_RATE_HZ = 200
_LOW_PASS_S = 0.03
_HIGH_PASS_REACH_S = 0.08
_INTEGRATION_S = 0.15
_LEARNING_S = 2
_T_WAVE_S = 0.36  # a peak sooner than this after a beat may be its T wave

_THRESHOLD_SHARE = 0.25  # of the way from the noise level to the signal level
_LEARNING_RATE = 0.125
_SEARCH_BACK_LEARNING_RATE = 0.25

_RR_COUNT = 8  # intervals in each average
_RR_LOW = 0.92  # the limits of a regular interval, as shares of the average
_RR_HIGH = 1.16
_RR_MISSED = 1.66

# Levels and heights have a row for each signal that is thresholded.
_INTEGRATED = 0
_FILTERED = 1
_NO_PEAK = -1


@compiled
def _band_pass(signal: np.ndarray, short: int, long: int) -> np.ndarray:
    """Two running sums of ``short`` samples, less their running mean of ``long``, with no delay."""
    count = len(signal)
    delay = short - 1 + long // 2

    # Extend the signal by its end values: before it to fill the filters, and after it for their delay.
    x = np.empty(count + 2 * short + 2 * long)
    start = len(x) - count - delay
    x[:start] = signal[0]
    x[start : start + count] = signal
    x[start + count :] = signal[-1]

    low_passed = np.zeros(len(x))
    out = np.empty(len(x))
    summed_once = summed_twice = long_sum = 0.0
    for k in range(2 * short, len(x)):
        # Low-pass: (1 - z^-short)^2 / (1 - z^-1)^2.
        summed_once += x[k] - 2 * x[k - short] + x[k - 2 * short]
        summed_twice += summed_once
        low_passed[k] = summed_twice
        # High-pass: the middle sample less the running mean.
        if k >= long:
            long_sum += summed_twice - low_passed[k - long]
            out[k] = low_passed[k - long // 2] - long_sum / long
    return out[start + delay :]


@vectorised
def _integrate(filtered: np.ndarray, stride: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared five-point derivative, and its centred running sum over ``width`` samples."""
    count = len(filtered)
    padded = np.zeros(count + 2 * width)
    squared = padded[width + 2 * stride :]
    two_before = filtered
    one_before = filtered[stride:]
    one_after = filtered[3 * stride :]
    two_after = filtered[4 * stride :]
    for k in range(max(count - 4 * stride, 0)):
        squared[k] = (two_after[k] + 2 * one_after[k] - 2 * one_before[k] - two_before[k]) ** 2

    integrated = np.empty(count)
    total = padded[width // 2 : width + width // 2].sum()
    entering = padded[width + width // 2 :]
    leaving = padded[width // 2 :]
    for k in range(count):
        total += entering[k] - leaving[k]
        integrated[k] = total
    return padded[width : width + count], integrated


@compiled
def _peaks(integrated: np.ndarray, reach: int) -> np.ndarray:
    """A peak is declared once the signal has fallen to half of it, or has not passed it for ``reach``."""
    found = np.empty(len(integrated) // 2 + 1, np.int64)
    count = 0
    height = 0.0
    place = 0
    floor = 1e-12 * integrated.max()  # the running sum's rounding
    for k in range(1, len(integrated)):
        if integrated[k] > height and integrated[k] > integrated[k - 1]:
            height = integrated[k]
            place = k
        elif height > floor and (integrated[k] < height / 2 or k - place > reach or k == len(integrated) - 1):
            found[count] = place
            count += 1
            height = 0.0
    return found[:count]


@inlined
def _heights_and_slopes(
    filtered: np.ndarray, squared: np.ndarray, integrated: np.ndarray, peaks: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each peak's height in both signals, of shape (2, n_peaks), and its steepest slope, squared."""
    heights = np.zeros((2, len(peaks)))
    slopes = np.zeros(len(peaks))
    for k, place in enumerate(peaks):
        height = slope = 0.0
        for j in range(max(place - reach, 0), min(place + reach + 1, len(filtered))):
            height = max(height, abs(filtered[j]))
            slope = max(slope, squared[j])
        heights[_INTEGRATED, k] = integrated[place]
        heights[_FILTERED, k] = height
        slopes[k] = slope
    return heights, slopes


@inlined
def _threshold(signal_level: np.ndarray, noise_level: np.ndarray, row: int) -> float:
    return noise_level[row] + _THRESHOLD_SHARE * (signal_level[row] - noise_level[row])


@inlined
def _learn(level: np.ndarray, heights: np.ndarray, peak: int, learning_rate: float) -> None:
    """Move the levels of both signals toward a peak's heights."""
    for row in range(2):
        level[row] += learning_rate * (heights[row, peak] - level[row])


@inlined
def _note_interval(recent: np.ndarray, regular: np.ndarray, number: int, interval: int) -> bool:
    """Enter an interval, counted from 0, in the buffers of the paper's two RR averages. Say if it is regular."""
    if number == 0:
        recent[:] = interval
        regular[:] = interval
    regular_mean = regular.mean()
    is_regular = _RR_LOW * regular_mean < interval < _RR_HIGH * regular_mean
    recent[number % _RR_COUNT] = interval
    recent_mean = recent.mean()
    if recent.min() > _RR_LOW * recent_mean and recent.max() < _RR_HIGH * recent_mean:
        regular[:] = recent  # a steady rhythm, even if at a new rate
    elif is_regular:
        regular[(number + 1) % _RR_COUNT] = interval
    return is_regular


@compiled
def _decide(
    filtered: np.ndarray, squared: np.ndarray, integrated: np.ndarray, peaks: np.ndarray, rate_hz: float
) -> np.ndarray:
    """The peaks that are beats: those over a threshold in both signals, and those that search-back finds."""
    reach = int(_INTEGRATION_S / 2 * rate_hz)
    heights, slopes = _heights_and_slopes(filtered, squared, integrated, peaks, reach)

    # The learning phase. The paper gives no first levels, so the third and the half were chosen by hand.
    opening = slice(peaks[0], peaks[0] + int(_LEARNING_S * rate_hz))
    signal_level = np.array([integrated[opening].max(), np.abs(filtered[opening]).max()]) / 3
    noise_level = np.array([integrated[opening].mean(), np.abs(filtered[opening]).mean()]) / 2

    recent_rr = np.zeros(_RR_COUNT)
    regular_rr = np.zeros(_RR_COUNT)
    usual_rr = 0.0
    threshold_scale = 1.0
    beats = np.empty(len(peaks), np.int64)  # positions among the peaks
    n_beats = 0
    best_rejected = _NO_PEAK  # the highest peak since the last beat
    k = 0
    while k < len(peaks):
        last_beat = beats[n_beats - 1] if n_beats else _NO_PEAK
        gap = peaks[k] - peaks[last_beat] if n_beats else np.inf
        integrated_threshold = threshold_scale * _threshold(signal_level, noise_level, _INTEGRATED)
        filtered_threshold = threshold_scale * _threshold(signal_level, noise_level, _FILTERED)
        is_overdue = usual_rr > 0 and gap > _RR_MISSED * usual_rr

        beat = _NO_PEAK
        if (
            is_overdue
            and best_rejected != _NO_PEAK
            and heights[_INTEGRATED, best_rejected] > integrated_threshold / 2
            and heights[_FILTERED, best_rejected] > filtered_threshold / 2
        ):
            # Search-back: a rejected peak is a beat after all, at half the thresholds.
            beat = best_rejected
            _learn(signal_level, heights, beat, _SEARCH_BACK_LEARNING_RATE)
        elif gap >= REFRACTORY_S * rate_hz:
            # A T wave has under half the slope of its beat, and so a quarter of the squared slope.
            is_t_wave = gap < _T_WAVE_S * rate_hz and slopes[k] < slopes[last_beat] / 4
            height = heights[_INTEGRATED, k]
            if height > integrated_threshold and heights[_FILTERED, k] > filtered_threshold and not is_t_wave:
                beat = k
                _learn(signal_level, heights, beat, _LEARNING_RATE)
            else:
                _learn(noise_level, heights, k, _LEARNING_RATE)
                is_best = best_rejected == _NO_PEAK or height > heights[_INTEGRATED, best_rejected]
                if is_best and not is_t_wave:
                    best_rejected = k

        if beat != _NO_PEAK:
            if n_beats:
                is_regular = _note_interval(
                    recent_rr, regular_rr, n_beats - 1, peaks[beat] - peaks[last_beat]
                )
                threshold_scale = 1.0 if is_regular else 0.5
                usual_rr = regular_rr.mean()
            beats[n_beats] = beat
            n_beats += 1
            best_rejected = _NO_PEAK
            k = beat  # after a search-back, the peaks since then are judged again
        k += 1
    return peaks[beats[:n_beats]]


def band_pass(signal: np.ndarray, rate_hz: float) -> np.ndarray:
    """One finite float64 lead through the paper's filters, with no delay."""
    return _band_pass(signal, round(_LOW_PASS_S * rate_hz), round(_HIGH_PASS_REACH_S * rate_hz) * 2 + 1)


def detect(signal: np.ndarray, rate_hz: float) -> np.ndarray:
    """The R peaks of one finite float64 lead. One of under a second has none."""
    if len(signal) < rate_hz:
        return np.empty(0, np.int64)
    return detect_filtered(band_pass(signal, rate_hz), rate_hz)


def detect_filtered(band: np.ndarray, rate_hz: float) -> np.ndarray:
    """The R peaks of a lead that has been through ``band_pass``."""
    stride = max(1, round(rate_hz / _PAPER_RATE_HZ))
    squared, integrated = _integrate(band, stride, round(_INTEGRATION_S * rate_hz))
    peaks = _peaks(integrated, round(REFRACTORY_S * rate_hz))
    if len(peaks) == 0:
        return peaks
    beats = _decide(band, squared, integrated, peaks, float(rate_hz))
    return np.unique(on_peaks(band, beats, rate_hz))


def pan_block(leads: np.ndarray, rate_hz: float) -> Beats:
    """The beats of one block, from the first lead that is alive at least half as long as any other."""
    signals, dead = bridged(leads, rate_hz)
    alive_shares = alive_seconds(dead, rate_hz)
    alive_s = alive_shares.sum(axis=1)
    lead = int(np.argmax(alive_s >= alive_s.max() / 2))

    samples = detect(signals[lead], rate_hz)
    samples = samples[~dead[lead, samples]]
    quality = np.zeros_like(alive_shares)
    quality[lead] = alive_shares[lead]
    return Beats.of(samples, None, np.flatnonzero(dead[lead]), quality, rate_hz)


def pan_tompkins(signal: ArrayLike, rate_hz: float) -> np.ndarray:
    """Find the R peaks of one ECG lead by the method of Pan and Tompkins.

    Parameters
    ----------
    signal : array-like of shape (n_samples,)
        The lead, in any unit and of either polarity. NaN marks a missing sample.
    rate_hz : float
        The sampling rate, from 90 to 50,000 Hz.

    Returns
    -------
    ndarray of shape (n_beats,)
        The sample of each R peak, from 0, in rising order.

    Raises
    ------
    InputError
        If the rate is out of range, or the signal is not one lead of numbers.

    Notes
    -----
    Departures from the paper:

    - The filters keep their durations at any rate, and their delays are taken out.
    - A beat is placed on the peak of the band-passed signal.
    - Flat and missing stretches give no beats.
    - The thresholds are learned again for every five minutes, so that one artifact cannot blind the rest.

    References
    ----------
    J. Pan and W. J. Tompkins (1985). A real-time QRS detection algorithm. IEEE Transactions on Biomedical
    Engineering 32(3), 230-236.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.ecg import pan_tompkins
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> leads, truth = simulated_ecg(30, 250, np.random.default_rng(0))
    >>> len(pan_tompkins(leads[0], 250)) == len(truth)
    True
    """
    leads = check_leads(signal, rate_hz)
    if len(leads) != 1:
        raise InputError(f"pan_tompkins reads one lead; got {len(leads)}. Choose one, or use fusion_beats.")
    return by_blocks(pan_block, leads, rate_hz).samples
