"""The engagement profile of Li 2015, section 3.2. The paper gives no constants, so these are ours."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from dsfusion_core.foundation.errors import check_between

ENGAGED, DISENGAGED = 0.6, 0.4
_DECAY_S, _ALERT_S, _HEART_RECOVERY_S = 600.0, 600, 120.0


def engagement_profile(
    duration_s: float,
    expected_s: ArrayLike = (),
    unexpected_s: ArrayLike = (),
    rr: tuple[ArrayLike, ArrayLike] | None = None,
    boredom: float = 1.0,
) -> np.ndarray:
    """A derived level from 0 to 1 for each second. ``rr`` holds the times and lengths of heartbeat intervals.

    The level starts at 1, and decays with a time constant of 600 s over ``boredom``. An expected event makes
    up 30% of what was lost, over 30 s. An unexpected one makes up 90% in 5 s, and halves the decay for 600 s.
    Where the 30 s mean of RR is a deviation above the record's median, the decay doubles; where it is one
    below, the level recovers instead, with a time constant of 120 s.
    """
    check_between("boredom", boredom, 0, 100)
    count = int(np.ceil(duration_s)) + 1
    decay, recovery, alert = np.full(count, boredom / _DECAY_S), np.zeros(count), np.zeros(count, bool)
    for times, share, length in ((expected_s, 0.3, 30), (unexpected_s, 0.9, 5)):
        for second in np.asarray(times, float).clip(0).astype(int):
            recovery[second : second + length] -= np.log(1 - share) / length
    for second in np.asarray(unexpected_s, float).clip(0).astype(int):
        alert[second : second + _ALERT_S] = True
    decay[alert] /= 2
    if rr is not None and np.size(rr[0]) > 1:
        level = uniform_filter1d(
            np.interp(np.arange(count), np.asarray(rr[0], float), np.asarray(rr[1], float)), 30
        )
        offset, spread = level - np.median(level), max(level.std(), 0.01 * np.median(level))
        decay *= np.select([offset > spread, offset < -spread], [2, 0], 1)
        recovery += (offset < -spread) / _HEART_RECOVERY_S
    profile = np.ones(count)
    for second in range(1, count):
        profile[second] = 1 - (1 - profile[second - 1] * np.exp(-decay[second - 1])) * np.exp(
            -recovery[second - 1]
        )
    return profile
