"""Series as they arrive: with padding, gaps and any number of channels.

Arrays have the shape (n_series, n_samples) or (n_series, n_channels, n_samples). NaN after the last
value of every channel is padding. Any other value that is not finite is a gap.
"""

import numpy as np

from dsfusion_core.foundation.errors import InputError

LONGEST_SERIES = 100_000
"""The most samples that one channel may have. The time to describe a series grows with its length."""

# A channel whose range is under this share of its largest magnitude holds only rounding errors.
_FLAT_RANGE = 1e-12
# `looks_like_series` reads at most this many arrays.
_ARRAYS_INSPECTED = 64
# Neighbours in an embedding correlate by about 0, give or take 1 / sqrt(length). Chosen by hand.
_LEAST_NEIGHBOUR_CORRELATION = 0.25
# Lags beyond 1 find series that interleave a few quantities, or that oscillate fast.
_NEIGHBOUR_LAGS = (1, 2, 3, 4)


def check_series(shape: tuple[int, ...]) -> None:
    """Raise InputError if one series of this shape, (n_samples,) or (n_channels, n_samples), is too long."""
    if shape[-1] > LONGEST_SERIES:
        raise InputError(
            f"A series may have at most {LONGEST_SERIES:,} samples, but these have {shape[-1]:,}. "
            "Cut them into windows, or resample them at a lower rate."
        )


def without_padding(array: np.ndarray) -> np.ndarray:
    """(n_channels, length): a float64 copy of one series, up to its last value. Gaps stay."""
    series = np.atleast_2d(array)
    known = np.flatnonzero(np.isfinite(series).any(axis=0))
    length = known[-1] + 1 if len(known) else 0
    return series[:, :length].astype(np.float64)


def bridged(array: np.ndarray) -> np.ndarray:
    """(n_channels, length): one series without its padding, and with a straight line across each gap.

    A gap at either end repeats the nearest value. A channel with no value is 0, and a series with
    no value is one sample of 0.
    """
    series = without_padding(array)
    if series.shape[1] == 0:
        return np.zeros((len(series), 1))
    known = np.isfinite(series)
    for channel in np.flatnonzero(~known.all(axis=1)):
        times = np.flatnonzero(known[channel])
        if len(times):
            series[channel] = np.interp(np.arange(series.shape[1]), times, series[channel, times])
        else:
            series[channel] = 0
    return series


def varies(series: np.ndarray) -> np.ndarray:
    """(n_channels,): whether each channel of a bridged series is other than flat."""
    return np.ptp(series, axis=1) > _FLAT_RANGE * np.abs(series).max(axis=1)


def standardised(series: np.ndarray) -> np.ndarray:
    """A bridged series with mean 0 and standard deviation 1 in each channel. A flat channel is 0."""
    live = varies(series)
    # Dividing by the peak first keeps the squares within the range of float64.
    centred = series[live] / np.abs(series[live]).max(axis=1, keepdims=True)
    centred -= centred.mean(axis=1, keepdims=True)
    result = np.zeros_like(series)
    result[live] = centred / centred.std(axis=1, keepdims=True)
    return result


def read_at(series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(n_channels, n_times): linear interpolation at times in samples. Beyond an end, that end's value."""
    samples = np.arange(series.shape[1])
    return np.array([np.interp(times, samples, channel) for channel in series])


def resampled(series: np.ndarray, length: int) -> np.ndarray:
    """(n_channels, length): a bridged series, linearly interpolated between its first and last samples."""
    if series.shape[1] == length:
        return series
    return read_at(series, np.linspace(0, series.shape[1] - 1, length))


def stretched(arrays: np.ndarray, length: int) -> np.ndarray:
    """The series with gaps bridged and padding cut, each resampled to ``length``. Float64, with no NaN."""
    result = np.empty((*arrays.shape[:-1], length))
    for index, array in enumerate(arrays):
        result[index] = resampled(bridged(array), length).reshape(result.shape[1:])
    return result


def gap_share(arrays: np.ndarray) -> np.ndarray:
    """(n_series,): the share of each series' values that are missing, padding aside. 1 if it has none."""
    shares = np.ones(len(arrays))
    for index, array in enumerate(arrays):
        series = without_padding(array)
        if series.size:
            shares[index] = np.mean(~np.isfinite(series))
    return shares


def looks_like_series(arrays: np.ndarray) -> bool:
    """Whether values that are near each other on the last axis correlate, as an embedding's do not."""
    inspected = np.linspace(0, len(arrays) - 1, min(len(arrays), _ARRAYS_INSPECTED)).astype(int)
    autocorrelations = []
    for array in arrays[inspected]:
        series = bridged(array)
        channels = standardised(series)[varies(series)]
        if channels.size:
            products = [np.sum(channels[:, lag:] * channels[:, :-lag]) for lag in _NEIGHBOUR_LAGS]
            autocorrelations.append(np.array(products) / channels.size)
    if not autocorrelations:
        return False
    return bool(np.abs(np.mean(autocorrelations, axis=0)).max() >= _LEAST_NEIGHBOUR_CORRELATION)
