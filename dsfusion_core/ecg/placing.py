"""Put each beat on its R peak, at the recording's own rate. The constants were chosen by hand."""

import numpy as np

from dsfusion_core.foundation.compiled import compiled

_SEARCH_REACH_S = 0.07
_SMOOTHING_REACH_S = 0.004
_OPPOSITE_RATIO = 2  # a beat that points this many times as far against the lead's polarity is placed there

_MAIN_LEAD_SHARE = 0.9  # of the best mean quality, which the main lead must reach
_STAND_IN_SHARE = 0.8  # of the best quality at a beat, under which the main lead gives way
_GOOD_QUALITY = 0.8  # which both leads must pass for a beat to tell their delay

_MOST_STRAY_S = 0.02  # from where the other beats of its shape have their peak
_FEWEST_IN_GROUP = 5

_UP = 0
_DOWN = 1


@compiled
def _extremes(
    signal: np.ndarray, beats: np.ndarray, reach: int, smoothing: int, follows_slope: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Where the smoothed signal is highest and lowest near each beat, and how far it is from the baseline.

    Both results have the shape (2, n_beats), with the rows ``_UP`` and ``_DOWN``.
    """
    places = np.empty((2, len(beats)), np.int64)
    heights = np.zeros((2, len(beats)))
    last = len(signal) - 1
    for k in range(len(beats)):
        beat = beats[k]
        # The baseline is level with the mean around the beat, and may slope as the signal does on either side.
        baseline = signal[max(beat - 2 * reach, 0) : min(beat + 2 * reach, last) + 1].mean()
        slope = 0.0
        if follows_slope and 2 * reach <= beat <= last - 2 * reach:
            before = signal[beat - 2 * reach : beat - reach + 1].mean()
            after = signal[beat + reach : beat + 2 * reach + 1].mean()
            slope = (after - before) / (3 * reach)
        places[:, k] = beat
        for place in range(max(beat - reach, 0), min(beat + reach, last) + 1):
            total = 0.0
            for j in range(place - smoothing, place + smoothing + 1):
                total += signal[min(max(j, 0), last)] - baseline - slope * (j - beat)
            for side, height in ((_UP, total), (_DOWN, -total)):
                if height > heights[side, k] * (1 + 1e-9):  # so that rounding settles no tie
                    places[side, k] = place
                    heights[side, k] = height
    return places, heights


def on_peaks(
    signal: np.ndarray,
    beats: np.ndarray,
    rate_hz: float,
    quality: np.ndarray | float = 1.0,
    follows_slope: bool = False,
) -> np.ndarray:
    """Move each beat to the peak on the side to which most point, unless it points twice as far the other way.

    ``quality``, of shape (n_beats,), weighs each beat's vote on the side. ``follows_slope`` measures from a
    sloping baseline, which withstands wander but needs beats that are already centred on their complexes.
    """
    reach = round(_SEARCH_REACH_S * rate_hz)
    places, heights = _extremes(signal, beats, reach, int(_SMOOTHING_REACH_S * rate_hz), follows_slope)
    votes_for_down = (heights[_DOWN] - heights[_UP]) / (heights.sum(axis=0) + 1e-300) * quality
    usual = _DOWN if votes_for_down.sum() > 0 else _UP
    opposite = 1 - usual
    return np.where(heights[opposite] > _OPPOSITE_RATIO * heights[usual], places[opposite], places[usual])


def on_best_lead(
    signals: np.ndarray, beats: np.ndarray, quality: np.ndarray, rate_hz: float, follows_slope: bool = False
) -> np.ndarray:
    """The R peak of each beat, given each lead's quality there, of shape (n_leads, n_beats)."""
    if len(beats) == 0:
        return beats

    # Leads peak at different moments, so one sets the clock: the first that is about as good as the best.
    mean_quality = quality.mean(axis=1)
    main = int(np.argmax(mean_quality >= _MAIN_LEAD_SHARE * mean_quality.max()))
    main_peaks = on_peaks(signals[main], beats, rate_hz, quality[main], follows_slope)

    # Where it is poor, the best lead stands in, shifted by the usual delay between the two.
    main_is_poor = quality[main] < _STAND_IN_SHARE * quality.max(axis=0)
    chosen_leads = np.where(main_is_poor, quality.argmax(axis=0), main)
    samples = main_peaks.copy()
    for lead in set(chosen_leads.tolist()) - {main}:
        peaks = on_peaks(signals[lead], beats, rate_hz, quality[lead], follows_slope)
        both_good = np.minimum(quality[main], quality[lead]) > _GOOD_QUALITY
        delay = round(np.median((main_peaks - peaks)[both_good])) if both_good.any() else 0
        stands_in = chosen_leads == lead
        samples[stands_in] = peaks[stands_in] + delay

    # A shift must not take a beat out of the block, or out of order.
    return np.maximum.accumulate(samples.clip(0, signals.shape[1] - 1))


def without_strays(
    peaks: np.ndarray, candidates: np.ndarray, shape_groups: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Put back the peaks that noise drew to another wave.

    In beats of one shape, the peak lies at about the same delay from the candidate, which is the middle of the
    whole complex and so is steadier. A negative group is none.
    """
    delays = peaks - candidates
    for group in np.flatnonzero(np.bincount(shape_groups[shape_groups >= 0]) >= _FEWEST_IN_GROUP):
        members = shape_groups == group
        usual_delay = np.sort(delays[members])[members.sum() // 2]
        delays[members & (np.abs(delays - usual_delay) > _MOST_STRAY_S * rate_hz)] = usual_delay
    return candidates + delays
