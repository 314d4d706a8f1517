"""The time scale of a heart: how many times its recording must be slowed to look like an adult human's.

The fused detector knows one heart. A mouse's is much the same, but about six times as fast in all its parts.
So the detector reads the recording at a few time scales, and keeps the one that explains it best.
The constants were chosen by hand.
"""

import math
from collections.abc import Callable

import numpy as np

from dsfusion_core.ecg.beats import Beats
from dsfusion_core.ecg.status import FLAT
from dsfusion_core.foundation.errors import InputError

HeartRateRange = tuple[float, float]
"""The lowest and highest heart rate, in beats a minute."""

ANY_HEART_RATE: HeartRateRange = (20, 800)

# The heart rates that each time scale is for, in the order of trial. They overlap, since the widths of the
# waves decide as well: a human ventricular tachycardia at 220 a minute is no rabbit.
_HEART_RATES_BPM = {1: (20, 280), 2: (140, 500), 4: (270, 800), 8: (400, 800), 0.5: (20, 40)}
_TOLERANCE = 1.15  # by which a found heart rate may lie outside its range
_LOWEST_SLOWED_RATE_HZ = 30  # under this, a QRS complex falls between the samples

# Readings are compared by their estimated error. The first stands if it is good and the heart is not fast.
_GOOD_ERROR = 0.3
_FAST_BPM = 150
_NEGLIGIBLE_ERROR = 0.005
# Each further reading is one more chance to take noise for beats, so it must be clearly better,
_MOST_PROBE_ERROR = 0.15
_PROBE_ERROR_SHARE = 0.4
_WHOLE_ERROR_SHARE = 0.75
# unless the heart is still so fast on the slowed clock that an early beat would fall in the refractory time.
_RUSHED_BPM = 200
_SHORTEST_S = 8  # on the slowed clock: less is too little to tell the scales apart
_PROBE_S = 15  # on the slowed clock
_MOST_PROBES = 2  # at each scale, where no heart has been found; otherwise there is one
_WHOLE = slice(None)

Reader = Callable[[slice, float], Beats]
"""From some samples of a block and a time scale, to the beats found in them."""


def check_heart_rate(heart_rate_bpm: HeartRateRange | None) -> HeartRateRange:
    """The range to search, which by default is every heart rate."""
    if heart_rate_bpm is None:
        return ANY_HEART_RATE
    lowest, highest = ANY_HEART_RATE
    is_pair = np.shape(heart_rate_bpm) == (2,) and np.asarray(heart_rate_bpm).dtype.kind in "uif"
    if not is_pair or not lowest <= heart_rate_bpm[0] < heart_rate_bpm[1] <= highest:
        raise InputError(
            f"the heart rate must be a low and a high number, from {lowest} to {highest} beats a minute; "
            f"got {heart_rate_bpm}."
        )
    return heart_rate_bpm


def _mean_bpm(beats: Beats) -> float:
    intervals_s = beats.intervals_s[~beats.after_gap]
    return 60 / intervals_s.mean() if len(intervals_s) else math.nan


def _error(beats: Beats, wanted: HeartRateRange) -> float:
    """From 0 to 1, outside the flat stretches. It is 1 for a heart rate that is not wanted at that time scale."""
    lows, highs = zip(wanted, _HEART_RATES_BPM[beats.time_scale], strict=True)
    if not max(lows) / _TOLERANCE <= _mean_bpm(beats) <= min(highs) * _TOLERANCE:
        return 1.0
    flat_share = sum(gap.stop_s - gap.start_s for gap in beats.gaps if gap.reason == FLAT) / beats.duration_s
    error = beats.assess().estimated_error or 0.0
    return min((error - flat_share) / (1 - flat_share), 1.0)


def _probes(n_samples: int, length: int, count: int) -> list[slice]:
    """A few evenly spread stretches of that length, or the whole if it is hardly longer."""
    if n_samples <= (count + 1) * length:
        return [_WHOLE]
    middles = [(2 * k + 1) * n_samples // (2 * count) for k in range(count)]
    return [slice(middle - length // 2, middle + length // 2) for middle in middles]


def _scales_for(wanted: HeartRateRange, rate_hz: float) -> list[float]:
    """The time scales that are for some wanted heart rate. Where the samples are too few, the nearest one."""
    possible = [scale for scale in _HEART_RATES_BPM if rate_hz / scale >= _LOWEST_SLOWED_RATE_HZ]
    low, high = wanted
    fitting = [s for s in possible if _HEART_RATES_BPM[s][0] < high and low < _HEART_RATES_BPM[s][1]]
    return fitting or [max(possible)]


def at_best_scale(read: Reader, n_samples: int, rate_hz: float, wanted: HeartRateRange) -> Beats:
    """The beats of a block at the time scale that explains it best."""
    first_scale, *other_scales = _scales_for(wanted, rate_hz)
    best = read(_WHOLE, first_scale)
    least_error = _error(best, wanted)
    if least_error <= _GOOD_ERROR and _mean_bpm(best) < _FAST_BPM * first_scale:
        return best

    # Try the other scales on a few stretches, and read the whole block only where they promise more.
    for scale in other_scales:
        is_rushed = scale > 1 and _mean_bpm(best) > _RUSHED_BPM * best.time_scale
        # A speeded-up recording hides its small beats and so looks tidy: it is tried only after a poor reading.
        if least_error < (_NEGLIGIBLE_ERROR if scale > 1 else _GOOD_ERROR) and not is_rushed:
            break
        if n_samples * scale < _SHORTEST_S * rate_hz:
            continue
        most_in_probe = (
            _MOST_PROBE_ERROR if is_rushed else min(_PROBE_ERROR_SHARE * least_error, _MOST_PROBE_ERROR)
        )
        n_probes = _MOST_PROBES if least_error == 1 else 1
        parts = _probes(n_samples, round(_PROBE_S * rate_hz / scale), n_probes)
        probes = (read(part, scale) for part in parts)
        promising = next((probe for probe in probes if _error(probe, wanted) <= most_in_probe), None)
        if promising is None:
            continue

        # The probe of a short block was the whole of it already.
        beats = promising if parts == [_WHOLE] else read(_WHOLE, scale)
        error = _error(beats, wanted)
        most = least_error + _NEGLIGIBLE_ERROR if is_rushed else _WHOLE_ERROR_SHARE * least_error
        # A heart that shows in only a part of the block is still better than none.
        if error < 1 and (error <= most or least_error == 1):
            best, least_error = beats, error
    return best
