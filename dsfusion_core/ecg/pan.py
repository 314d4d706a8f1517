"""The detector of Pan and Tompkins (1985)."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.ecg.beats import Beats, by_blocks
from dsfusion_core.ecg.leads import alive_seconds, bridged, check_leads
from dsfusion_core.ecg.placing import on_peaks
from dsfusion_core.foundation.compiled import compiled, vectorised
from dsfusion_core.foundation.errors import InputError


@compiled
def _band_pass(signal: np.ndarray, short: int, long: int) -> np.ndarray:
    """Two running means of ``short`` samples, less their running mean of ``long``, with no delay."""
    count, delay = len(signal), short - 1 + long // 2
    x = np.empty(count + 2 * short + 2 * long)
    lead = len(x) - count - delay
    x[:lead], x[lead + count :] = signal[0], signal[-1]
    x[lead : lead + count] = signal
    low, out = np.zeros(len(x)), np.empty(len(x))
    once = twice = mean = 0.0
    for k in range(2 * short, len(x)):
        once += x[k] - 2 * x[k - short] + x[k - 2 * short]
        twice += once
        low[k] = twice
        if k >= long:
            mean += twice - low[k - long]
            out[k] = low[k - long // 2] - mean / long
    return out[lead + delay :]


@vectorised
def _integrate(band: np.ndarray, stride: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared five-point derivative, and its centred running sum."""
    count = len(band)
    padded, sums, total = np.zeros(count + 2 * width), np.empty(count), 0.0
    squared, inner = padded[width + 2 * stride :], max(count - 4 * stride, 0)
    a, b, c, d = band, band[stride:], band[3 * stride :], band[4 * stride :]
    for k in range(inner):
        squared[k] = (d[k] + 2 * c[k] - 2 * b[k] - a[k]) ** 2
    total = padded[width // 2 : width + width // 2].sum()
    entering, leaving = padded[width + width // 2 :], padded[width // 2 :]
    for k in range(count):
        total += entering[k] - leaving[k]
        sums[k] = total
    return padded[width : width + count], sums


@compiled
def _peaks(sums: np.ndarray, reach: int) -> np.ndarray:
    """A peak is declared once the signal has fallen to half of it, or has not passed it for ``reach``."""
    found, count, top, place = np.empty(len(sums) // 2 + 1, np.int64), 0, 0.0, 0
    floor = 1e-12 * sums.max()  # the running sum's rounding
    for k in range(1, len(sums)):
        if sums[k] > top and sums[k] > sums[k - 1]:
            top, place = sums[k], k
        elif top > floor and (sums[k] < top / 2 or k - place > reach or k == len(sums) - 1):
            found[count], top = place, 0.0
            count += 1
    return found[:count]


@compiled
def _decide(
    band: np.ndarray, squared: np.ndarray, sums: np.ndarray, peaks: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Thresholds on the integrated signal (row 0) and the filtered one (row 1), with search-back."""
    heights, slopes, half = np.zeros((2, len(peaks))), np.zeros(len(peaks)), int(0.075 * rate_hz)
    for k, place in enumerate(peaks):
        height = slope = 0.0
        for j in range(max(place - half, 0), min(place + half + 1, len(band))):
            height, slope = max(height, abs(band[j])), max(slope, squared[j])
        heights[0, k], heights[1, k], slopes[k] = sums[place], height, slope
    opening = slice(peaks[0], peaks[0] + int(2 * rate_hz))
    signal = np.array([sums[opening].max(), np.abs(band[opening]).max()]) / 3
    noise = np.array([sums[opening].mean(), np.abs(band[opening]).mean()]) / 2
    recent, regular = np.zeros(8), np.zeros(8)
    beats, count, spare, k, share, intervals, usual = np.empty(len(peaks), np.int64), 0, -1, 0, 1.0, 0, 0.0
    while k < len(peaks):
        last = beats[count - 1] if count else -1
        gap = peaks[k] - peaks[last] if count else np.inf
        first = share * (noise[0] + 0.25 * (signal[0] - noise[0]))
        second = share * (noise[1] + 0.25 * (signal[1] - noise[1]))
        chosen, rate = -1, 0.125
        if (
            usual > 0
            and gap > 1.66 * usual
            and spare >= 0
            and heights[0, spare] > first / 2
            and heights[1, spare] > second / 2
        ):
            chosen, rate = spare, 0.25
        elif gap >= 0.2 * rate_hz:
            t_wave = gap < 0.36 * rate_hz and slopes[k] < slopes[last] / 4  # half the slope, squared
            if heights[0, k] > first and heights[1, k] > second and not t_wave:
                chosen = k
            else:
                for row in range(2):
                    noise[row] += 0.125 * (heights[row, k] - noise[row])
                if not t_wave and (spare < 0 or heights[0, k] > heights[0, spare]):
                    spare = k
        if chosen >= 0:
            for row in range(2):
                signal[row] += rate * (heights[row, chosen] - signal[row])
            if count:
                interval = peaks[chosen] - peaks[last]
                if intervals == 0:
                    recent[:], regular[:], usual = interval, interval, interval
                recent[intervals % 8], steady = interval, 0.92 * usual < interval < 1.16 * usual
                intervals, share, mean = intervals + 1, 1.0 if steady else 0.5, recent.mean()
                if recent.min() > 0.92 * mean and recent.max() < 1.16 * mean:
                    regular[:] = recent
                elif steady:
                    regular[intervals % 8] = interval
                usual = regular.mean()
            beats[count], spare, k = chosen, -1, chosen
            count += 1
        k += 1
    return peaks[beats[:count]]


def band_pass(signal: np.ndarray, rate_hz: float) -> np.ndarray:
    return _band_pass(signal, round(0.03 * rate_hz), round(0.08 * rate_hz) * 2 + 1)


def detect(signal: np.ndarray, rate_hz: float) -> np.ndarray:
    """The R peaks of a finite float64 signal."""
    return (
        detect_filtered(band_pass(signal, rate_hz), rate_hz)
        if len(signal) >= rate_hz
        else np.empty(0, np.int64)
    )


def detect_filtered(band: np.ndarray, rate_hz: float) -> np.ndarray:
    squared, sums = _integrate(band, max(1, round(rate_hz / 200)), round(0.15 * rate_hz))
    peaks = _peaks(sums, round(0.2 * rate_hz))
    if len(peaks) == 0:
        return peaks
    return np.unique(on_peaks(band, _decide(band, squared, sums, peaks, float(rate_hz)), rate_hz))


def pan_block(leads: np.ndarray, rate_hz: float) -> Beats:
    """Reads the first lead that is not mostly dead."""
    signals, dead = bridged(leads, rate_hz)
    alive = alive_seconds(dead, rate_hz)
    lead = int(np.argmax(alive.sum(axis=1) >= alive.sum(axis=1).max() / 2))
    samples = detect(signals[lead], rate_hz)
    alive[np.arange(len(leads)) != lead] = 0
    return Beats.of(samples[~dead[lead, samples]], None, np.flatnonzero(dead[lead]), alive, rate_hz)


def pan_tompkins(signal: ArrayLike, rate_hz: float) -> np.ndarray:
    """The sample of each R peak in one lead.

    Departures from the paper: the filters keep their durations at any rate, and their delays are taken out;
    a beat is placed on the peak of the band-passed signal; flat and missing stretches give no beats; and the
    thresholds are learned again for every five minutes, so that one artifact cannot blind the rest.
    """
    leads = check_leads(signal, rate_hz)
    if len(leads) != 1:
        raise InputError(f"pan_tompkins reads one lead; got {len(leads)}. Choose one, or use fusion_beats.")
    return by_blocks(pan_block, leads, rate_hz).samples
