"""The sets of features by name, and their extraction from windows of any length."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.eeg.bank import NAPOLI_BANK
from dsfusion_core.eeg.intensities import (
    activation_complexity,
    coarse_intensity,
    rank_order_complexity,
    rank_orders,
)
from dsfusion_core.features import spectra
from dsfusion_core.features.heart import heart
from dsfusion_core.features.windows import FeatureSet, Windows
from dsfusion_core.foundation.errors import InputError, check_choice

_BATCH_SAMPLES = 1 << 21


def coarse_spans(windows: Windows) -> tuple[np.ndarray, list[slice]]:
    """The bank's intensities at about 50 Hz, and each window's part of them."""
    values, step = windows.once(
        "intensity",
        lambda: coarse_intensity(windows.signal, windows.rate_hz, NAPOLI_BANK, windows.smoothing_s),
    )
    firsts, count = 1 + -(-windows.starts // step), max(1, windows.length // step)
    return values, [slice(first, first + count) for first in firsts.tolist()]


def _intensity(windows: Windows) -> dict[str, np.ndarray]:
    values, spans = coarse_spans(windows)
    return {
        f"intensity_{k}": row
        for k, row in enumerate(np.array([values[:, span].mean(axis=1) for span in spans]).T, 1)
    }


def _complexity(windows: Windows) -> dict[str, np.ndarray]:
    values, spans = coarse_spans(windows)
    found = {
        f"activation_{k}": np.array([activation_complexity(row[span]) for span in spans])
        for k, row in enumerate(values, 1)
    }
    orders = windows.once("orders", lambda: rank_orders(values))
    whole = 1 if np.isfinite(values[:, 0]).all() else np.nan
    return found | {
        "rank_order": whole * np.array([rank_order_complexity(orders[span], len(values)) for span in spans])
    }


def _summary(windows: Windows) -> dict[str, np.ndarray]:
    """Over the samples that are there, if half of them are."""
    known = np.isfinite(windows.rows)
    count = np.where(2 * known.sum(axis=1) >= windows.length, known.sum(axis=1), np.nan)[:, None]
    times, values = known * np.arange(windows.length) / windows.rate_hz, np.where(known, windows.rows, 0)
    mean = values.sum(axis=1, keepdims=True) / count
    times, values = known * (times - times.sum(axis=1, keepdims=True) / count), known * (values - mean)
    return {
        "mean": mean[:, 0],
        "deviation": np.sqrt(np.square(values).sum(axis=1) / count[:, 0]),
        "slope": (times * values).sum(axis=1) / np.square(times).sum(axis=1),
    }


_SPECTRAL = "1 s, and a rate over twice its frequency"
_BAND_UNITS = dict.fromkeys(spectra.BANDS_HZ, "{}^2") | {f"{name}_relative": "" for name in spectra.BANDS_HZ}
_HEART_UNITS = {"heart_rate": "1/min", "sdnn": "ms", "rmssd": "ms", "approximate": "nat", "sample": "nat"}
SETS = {
    "psd": FeatureSet(spectra.psd, "eeg", {"psd": "{}^2/Hz"}, _SPECTRAL),
    "bands": FeatureSet(spectra.bands, "eeg", _BAND_UNITS, _SPECTRAL),
    "hjorth": FeatureSet(spectra.hjorth, "eeg", {"activity": "{}^2", "mobility": "Hz"}, "4 samples"),
    "intensity": FeatureSet(_intensity, "eeg", {"intensity": "{}"}, "a rate over twice its frequency"),
    "complexity": FeatureSet(
        _complexity,
        "eeg",
        {"activation": "nat"},
        "30 intervals between peaks (about 90 s) with a match among them",
    ),
    "ar": FeatureSet(spectra.autoregression, "eeg", {}, "31 samples"),
    "wavelet": FeatureSet(spectra.wavelet, "eeg", {"wavelet": "nat"}, "128 samples"),
    "heart": FeatureSet(
        heart,
        "ecg",
        _HEART_UNITS,
        "sound beats: 1 interval for the rate, 5 for its spread, 30 with a match for entropy",
    ),
    "summary": FeatureSet(
        _summary,
        "other",
        {"mean": "{}", "deviation": "{}", "slope": "{}/s"},
        "half of its samples, and two for a slope",
    ),
}


def over_windows(
    chosen: FeatureSet, whole: Windows, starts: np.ndarray, lengths: np.ndarray
) -> dict[str, np.ndarray]:
    """A set's features for windows of any lengths, in bounded batches. What is not finite becomes NaN."""
    found: dict[str, np.ndarray] = {}
    for length in np.unique(lengths[lengths > 0]).tolist():
        rows = np.flatnonzero(lengths == length)
        for batch in np.array_split(rows, min(len(rows), 1 + len(rows) * length // _BATCH_SAMPLES)):
            with np.errstate(divide="ignore", invalid="ignore"):
                values = chosen.compute(replace(whole, starts=starts[batch], length=length))
            for name, column in values.items():
                if np.shape(column) != batch.shape:
                    raise InputError(
                        f"the feature {name!r} has the shape {np.shape(column)} for {len(batch)} windows. "
                        "Give one value for each."
                    )
                if name not in found:
                    found[name] = np.full(len(starts), np.nan)
                found[name][batch] = column
    for column in found.values():
        column[np.isinf(column)] = np.nan
    return found


def extract(
    signal: ArrayLike,
    rate_hz: float,
    sets: Sequence[str | FeatureSet],
    window_s: float,
    step_s: float | None = None,
) -> dict[str, np.ndarray]:
    """The features of one channel, or for ``heart`` of (leads, samples), in windows from its start."""
    values, length = np.require(signal, float, ["C", "W"]), round(window_s * rate_hz)
    if not 0 < length <= values.shape[-1] or (step_s is not None and step_s <= 0):
        raise InputError(
            f"window_s must fit the signal's {values.shape[-1] / rate_hz:g} s, and step_s be positive."
        )
    starts = (np.arange(0, values.shape[-1] / rate_hz, step_s or window_s) * rate_hz).round().astype(int)
    starts = starts[starts + length <= values.shape[-1]]
    whole, found = Windows(values, rate_hz, starts, length), dict[str, np.ndarray]()
    for name in [sets] if isinstance(sets, str) else sets:
        if isinstance(name, str):
            check_choice("sets", name, list(SETS))
        chosen = SETS[name] if isinstance(name, str) else name
        if values.ndim != 1 and chosen.modality != "ecg":
            raise InputError(f"signal must be one channel; got the shape {values.shape}.")
        found |= over_windows(chosen, whole, starts, np.full(len(starts), length))
    return found
