"""Random dilated kernels, pooled over time so that it matters little where a pattern occurs.

The kernels and the share of responses over a threshold are MiniRocket's (Dempster, Schmidt and Webb
2021). The mean excess over a threshold is from MultiRocket (Tan et al. 2022), and the competition
within a group from Hydra (Dempster, Schmidt and Webb 2023). Unlike those, a kernel can read a moving
average as wide as its dilation, so that noise between its taps does not reach it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.foundation.compiled import compiled, vectorised

# They sum to 0, so a kernel ignores the local level. Each kernel has them in an order of its own.
_WEIGHTS = np.array([2, 2, 2, -1, -1, -1, -1, -1, -1], np.float32)
_N_TAPS = len(_WEIGHTS)
_N_GROUPS = 128
_KERNELS_PER_GROUP = 8
_THRESHOLDS_PER_KERNEL = 2
_MOST_CHANNELS_PER_GROUP = 3
# A group pads a series anyway if it would otherwise have fewer responses than this.
_FEWEST_RESPONSES = 5
# On a flat stretch, responses are 0 but for rounding. This margin keeps rounding from being counted.
_MARGIN = 1e-4


@compiled
def _moving_average(values: np.ndarray, width: int) -> None:
    """Replace each value by the mean of those in a window around it."""
    length = len(values)
    totals = np.zeros(length + 1)
    for t in range(length):
        totals[t + 1] = totals[t] + values[t]
    for t in range(length):
        start = max(t - width // 2, 0)
        stop = min(t - width // 2 + width, length)
        values[t] = (totals[stop] - totals[start]) / (stop - start)


@vectorised
def _responses(
    series: np.ndarray, mix: np.ndarray, weights: np.ndarray, dilation: int, smooths: bool, pads: bool
) -> np.ndarray:
    """(n_kernels, n_times): one group's kernels, slid along its mix of the channels."""
    length = series.shape[1]
    span = (_N_TAPS - 1) * dilation
    padding = span // 2 if pads or length - span < _FEWEST_RESPONSES else 0
    padded = np.zeros(length + 2 * padding, np.float32)
    mixed = padded[padding : padding + length]
    for channel in range(len(series)):
        if mix[channel] != 0:
            for t in range(length):
                mixed[t] += mix[channel] * series[channel, t]
    if smooths and dilation > 1:
        _moving_average(mixed, dilation)

    responses = np.zeros((len(weights), len(padded) - span), np.float32)
    for kernel in range(len(weights)):
        response = responses[kernel]
        for tap in range(_N_TAPS):
            weight = weights[kernel, tap]
            values = padded[tap * dilation :]
            for t in range(len(response)):
                response[t] += weight * values[t]
    return responses


@vectorised
def _pool_excess(response: np.ndarray, threshold: float) -> tuple[float, float]:
    """The share of a response that is over a threshold, and its mean excess there."""
    count, total = np.float32(0), np.float32(0)
    for t in range(len(response)):
        excess = response[t] - threshold
        is_over = np.float32(excess > 0)  # a factor, because a branch would not vectorise
        count += is_over
        total += is_over * excess
    return float(count / len(response)), float(total / max(float(count), 1.0))


@vectorised
def _pool_wins(responses: np.ndarray, wins: np.ndarray) -> None:
    """Fill (2, n_kernels): how strongly each kernel is its group's highest, and how often its lowest."""
    n_kernels, n_times = responses.shape
    highest = np.full(n_times, _MARGIN, np.float32)
    lowest = np.full(n_times, -_MARGIN, np.float32)
    for kernel in range(n_kernels):
        response = responses[kernel]
        for t in range(n_times):
            highest[t] = max(highest[t], response[t])
            lowest[t] = min(lowest[t], response[t])

    for kernel in range(n_kernels):
        response = responses[kernel]
        total, count = np.float32(0), np.float32(0)
        for t in range(n_times):
            total += np.float32(response[t] == highest[t]) * response[t]
            count += np.float32(response[t] == lowest[t])
        # The square root evens out the variance of rare and frequent wins.
        wins[0, kernel] = np.sqrt(total / n_times)
        wins[1, kernel] = np.sqrt(count / n_times)


@compiled
def _pool_groups(
    series: np.ndarray,
    mixes: np.ndarray,
    weights: np.ndarray,
    dilations: np.ndarray,
    smooths: bool,
    pads: np.ndarray,
    thresholds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every group's shares over its thresholds, mean excesses and wins."""
    n_groups, n_kernels, n_thresholds = thresholds.shape
    shares = np.zeros(thresholds.shape, np.float32)
    excesses = np.zeros(thresholds.shape, np.float32)
    wins = np.zeros((n_groups, 2, n_kernels), np.float32)
    for group in range(n_groups):
        responses = _responses(series, mixes[group], weights[group], dilations[group], smooths, pads[group])
        _pool_wins(responses, wins[group])
        for kernel in range(n_kernels):
            for k in range(n_thresholds):
                share, excess = _pool_excess(responses[kernel], thresholds[group, kernel, k])
                shares[group, kernel, k] = share
                excesses[group, kernel, k] = excess
    return shares, excesses, wins


@dataclass(frozen=True)
class Kernels:
    """Groups of kernels. Those of a group share a dilation and a mix of channels, and compete."""

    mixes: np.ndarray
    """(n_groups, n_channels): 1, -1 or 0 for each channel."""
    weights: np.ndarray
    """(n_groups, n_kernels, n_taps)."""
    dilations: np.ndarray
    """(n_groups,): the samples from one tap to the next."""
    smooths: bool
    """Whether a group reads a moving average as wide as its dilation."""
    pads: np.ndarray
    """(n_groups,): whether the kernels slide past the ends, over zeros. Those that do can sense position."""
    thresholds: np.ndarray
    """(n_groups, n_kernels, n_thresholds)."""

    def __call__(self, series: np.ndarray) -> list[np.ndarray]:
        """A vector for each of the three poolings, from one series of shape (n_channels, length)."""
        values = np.ascontiguousarray(series, np.float32)
        poolings = _pool_groups(
            values, self.mixes, self.weights, self.dilations, self.smooths, self.pads, self.thresholds
        )
        return [pooling.ravel() for pooling in poolings]


def fit_kernels(examples: list[np.ndarray], smooths: bool, random: np.random.Generator) -> Kernels:
    """Draw kernels for series like these, each of shape (n_channels, length) and of about unit scale."""
    typical_length = np.median([series.shape[1] for series in examples])
    widest_dilation = max((typical_length - 1) / (_N_TAPS - 1), 1)
    kernels = Kernels(
        mixes=_draw_mixes(examples, random),
        weights=random.permuted(np.tile(_WEIGHTS, (_N_GROUPS, _KERNELS_PER_GROUP, 1)), axis=2),
        dilations=np.geomspace(1, widest_dilation, _N_GROUPS).astype(np.int64),
        smooths=smooths,
        pads=np.arange(_N_GROUPS) % 2 == 0,
        thresholds=np.empty(0),
    )
    thresholds = [_draw_thresholds(kernels, group, examples, random) for group in range(_N_GROUPS)]
    return replace(kernels, thresholds=np.array(thresholds, np.float32))


def _draw_mixes(examples: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """(n_groups, n_channels): random signs for a few channels, among those that are not always 0."""
    is_live = np.any([series.any(axis=1) for series in examples], axis=0)
    mixes = np.zeros((_N_GROUPS, len(is_live)), np.float32)
    for mix in mixes:
        n_mixed = random.integers(1, _MOST_CHANNELS_PER_GROUP + 1)
        channels = random.permutation(np.flatnonzero(is_live))[:n_mixed]
        mix[channels] = random.choice([-1, 1], len(channels))
    return mixes


def _draw_thresholds(
    kernels: Kernels, group: int, examples: list[np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """(n_kernels, n_thresholds): a group's responses to a random example, at random times."""
    example = np.ascontiguousarray(examples[random.integers(len(examples))], np.float32)
    responses = _responses(
        example,
        kernels.mixes[group],
        kernels.weights[group],
        kernels.dilations[group],
        kernels.smooths,
        kernels.pads[group],
    )
    times = random.integers(responses.shape[1], size=(_KERNELS_PER_GROUP, _THRESHOLDS_PER_KERNEL))
    return np.take_along_axis(responses, times, axis=1) + _MARGIN
