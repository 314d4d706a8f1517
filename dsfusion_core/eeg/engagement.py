"""The engagement profile of Li 2015, section 3.2. The paper gives no constants, so these were chosen by hand."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from dsfusion_core.foundation.errors import check_between

ENGAGED = 0.6  # and above
DISENGAGED = 0.4  # and below

_DECAY_S = 600.0
# An event makes up a share of the lost level, over some seconds.
_EXPECTED_SHARE = 0.3
_EXPECTED_S = 30
_UNEXPECTED_SHARE = 0.9
_UNEXPECTED_S = 5
_ALERT_S = 600  # the decay is halved this long after an unexpected event

_RR_SMOOTHING_S = 30
_LEAST_RR_DEVIATION = 0.01  # as a share of the median, so that a steady heart counts as neither slow nor fast
_HEART_RECOVERY_S = 120.0


def _seconds(times_s: ArrayLike) -> np.ndarray:
    return np.asarray(times_s, float).clip(0).astype(int)


def _slow_and_fast(times_s: ArrayLike, rr: ArrayLike, n_seconds: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark the seconds in which the mean RR interval is a deviation above its median, and a deviation below."""
    each_second = np.interp(np.arange(n_seconds), np.asarray(times_s, float), np.asarray(rr, float))
    smooth = uniform_filter1d(each_second, _RR_SMOOTHING_S)
    median = np.median(smooth)
    deviation = max(smooth.std(), _LEAST_RR_DEVIATION * median)
    return smooth - median > deviation, smooth - median < -deviation


def engagement_profile(
    duration_s: float,
    expected_s: ArrayLike = (),
    unexpected_s: ArrayLike = (),
    rr: tuple[ArrayLike, ArrayLike] | None = None,
    boredom: float = 1.0,
) -> np.ndarray:
    """Derive a level of engagement for each second, from events and from the heart. It is a model's, not observed.

    The level starts at 1 and decays. The paper gives no constants, so those below are assumptions.

    Parameters
    ----------
    duration_s : float
        The length of the recording.
    expected_s : array-like of shape (n_expected,)
        The times of expected events. Each makes up 30% of what was lost, over 30 s.
    unexpected_s : array-like of shape (n_unexpected,)
        The times of unexpected events. Each makes up 90% in 5 s, and halves the decay for 600 s.
    rr : pair of array-like of shape (n_intervals,), optional
        The rising times, in seconds, and the lengths of heartbeat intervals. Where their 30 s mean is a
        standard deviation above the record's median, the decay doubles. Where it is one below, the level
        recovers instead, with a time constant of 120 s.
    boredom : float
        From 0 to 100. The decay's time constant is 600 s divided by this.

    Returns
    -------
    ndarray of shape (ceil(duration_s) + 1,)
        The level, from 0 to 1, at each whole second from 0.

    Raises
    ------
    InputError
        If ``boredom`` is out of range.

    References
    ----------
    F. Li (2015). Improving Engagement Assessment by Model Individualization and Deep Learning. PhD
    dissertation, Old Dominion University. Section 3.2.

    Examples
    --------
    >>> from dsfusion_core.eeg import engagement_profile
    >>> engagement_profile(900, unexpected_s=[600])[[0, 600, 605]].round(2).tolist()
    [1.0, 0.37, 0.94]
    """
    check_between("boredom", boredom, 0, 100)
    n_seconds = math.ceil(duration_s) + 1

    # Two rates for each second: at which the level decays, and at which what it has lost is made up.
    decay = np.full(n_seconds, boredom / _DECAY_S)
    recovery = np.zeros(n_seconds)
    alert = np.zeros(n_seconds, bool)
    for second in _seconds(expected_s):
        recovery[second : second + _EXPECTED_S] -= np.log(1 - _EXPECTED_SHARE) / _EXPECTED_S
    for second in _seconds(unexpected_s):
        recovery[second : second + _UNEXPECTED_S] -= np.log(1 - _UNEXPECTED_SHARE) / _UNEXPECTED_S
        alert[second : second + _ALERT_S] = True
    decay[alert] /= 2
    if rr is not None and np.size(rr[0]) > 1:
        slow, fast = _slow_and_fast(rr[0], rr[1], n_seconds)
        decay[slow] *= 2
        decay[fast] = 0
        recovery[fast] += 1 / _HEART_RECOVERY_S

    profile = np.ones(n_seconds)
    for second in range(n_seconds - 1):
        lost = 1 - profile[second] * np.exp(-decay[second])
        profile[second + 1] = 1 - lost * np.exp(-recovery[second])
    return profile
