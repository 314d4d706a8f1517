"""Put each beat on its R peak, at the recording's own rate."""

import numpy as np

from dsfusion_core.foundation.compiled import compiled

_REACH_S, _SMOOTHING_S = 0.07, 0.004


@compiled
def _extremes(signal: np.ndarray, at: np.ndarray, reach: int, half: int) -> tuple[np.ndarray, np.ndarray]:
    """(2, beats): where the smoothed signal is highest and lowest, and how far each is from its surroundings."""
    places, heights, last = np.empty((2, len(at)), np.int64), np.zeros((2, len(at))), len(signal) - 1
    for k in range(len(at)):
        low, high = max(at[k] - 2 * reach, 0), min(at[k] + 2 * reach, last)
        level = signal[low : high + 1].mean()
        places[:, k] = at[k]
        for j in range(max(at[k] - reach, 0), min(at[k] + reach, last) + 1):
            total = 0.0
            for i in range(j - half, j + half + 1):
                total += signal[min(max(i, 0), last)] - level
            for side, height in ((0, total), (1, -total)):
                if height > heights[side, k] * (1 + 1e-9):  # so that rounding settles no tie
                    places[side, k], heights[side, k] = j, height
    return places, heights


def on_peaks(
    signal: np.ndarray, at: np.ndarray, rate_hz: float, trusted: np.ndarray | None = None
) -> np.ndarray:
    """The peak on the side to which most beats point, unless a beat points twice as far the other way."""
    places, heights = _extremes(signal, at, round(_REACH_S * rate_hz), int(_SMOOTHING_S * rate_hz))
    side = int(
        (
            (heights[1] - heights[0]) / (heights.sum(axis=0) + 1e-300) * (1 if trusted is None else trusted)
        ).sum()
        > 0
    )
    return np.where(heights[1 - side] > 2 * heights[side], places[1 - side], places[side])


def on_best_lead(signals: np.ndarray, at: np.ndarray, quality: np.ndarray, rate_hz: float) -> np.ndarray:
    """Leads peak at different moments, so one lead sets the clock: the first that is about as good as the best.

    Where it is poor, the best lead stands in, shifted by the usual delay between the two.
    """
    if len(at) == 0:
        return at
    overall = quality.mean(axis=1)
    main = int(np.argmax(overall >= 0.9 * overall.max()))
    samples = on_peaks(signals[main], at, rate_hz, quality[main])
    best = np.where(quality[main] < 0.8 * quality.max(axis=0), quality.argmax(axis=0), main)
    own = samples.copy()
    for lead in set(best.tolist()) - {main}:
        other = on_peaks(signals[lead], at, rate_hz, quality[lead])
        both = np.minimum(quality[main], quality[lead]) > 0.8
        delay = round(np.median((own - other)[both])) if both.any() else 0
        samples[best == lead] = other[best == lead] + delay
    return np.maximum.accumulate(samples.clip(0, signals.shape[1] - 1))
