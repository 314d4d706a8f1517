"""The sets of features by name, and their extraction from windows of any length."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.eeg.bank import NAPOLI_BANK, FilterBank
from dsfusion_core.features import filter_bank, spectra, variability
from dsfusion_core.features.breathing import breathing, oxygen
from dsfusion_core.features.heart import heart
from dsfusion_core.features.summary import summary
from dsfusion_core.features.windows import FeatureSet, Windows
from dsfusion_core.foundation.errors import InputError, check_choice

_BATCH_SAMPLES = 1 << 21  # a memory bound: one batch of windows is about 16 MiB

_SPECTRUM_NEEDS = "a window of 1 s, and a sampling rate over twice its frequency"
_BAND_UNITS = dict.fromkeys(spectra.BANDS_HZ, "{}^2") | {f"{name}_relative": "" for name in spectra.BANDS_HZ}
_ENTROPY_NEEDS = "30 normal intervals, among which some pattern repeats"
_HEART_NEEDS = {
    "heart_rate": "one normal interval",
    **dict.fromkeys(["sdnn", "rmssd"], "5 normal intervals"),
    **dict.fromkeys(["approximate_entropy", "sample_entropy", "permutation_entropy"], _ENTROPY_NEEDS),
}
_HRV_UNITS = {
    **dict.fromkeys(["hrv_mean_nn", "hrv_sdnn", "hrv_rmssd", "hrv_sd1", "hrv_sd2"], "ms"),
    **dict.fromkeys(["hrv_vlf", "hrv_lf", "hrv_hf"], "ms^2"),
    "hrv_pnn50": "%",
}
_BREATHING_NEEDS = {
    "breathing_rate": "two breaths that stand out from the noise, sampled at 4 Hz or more",
    **dict.fromkeys(
        ["breathing_sample_entropy", "breathing_permutation_entropy"],
        "31 breaths (about 2 min), among whose intervals some pattern repeats",
    ),
}

SETS = {
    "psd": FeatureSet(spectra.psd, units={"psd": "{}^2/Hz"}, needs=_SPECTRUM_NEEDS),
    "bands": FeatureSet(spectra.bands, units=_BAND_UNITS, needs=_SPECTRUM_NEEDS),
    "hjorth": FeatureSet(spectra.hjorth, units={"activity": "{}^2", "mobility": "Hz"}, needs="4 samples"),
    "intensity": FeatureSet(
        filter_bank.mean_intensity,
        units={"intensity": "{}"},
        needs="a sampling rate over twice its frequency",
    ),
    "complexity": FeatureSet(
        filter_bank.complexity,
        units={"activation": "nat"},
        needs="30 intervals between peaks of intensity (about 90 s), among which some pattern repeats",
    ),
    "ar": FeatureSet(spectra.autoregression, needs="31 samples"),
    "wavelet": FeatureSet(spectra.wavelet, units={"wavelet": "nat"}, needs="128 samples"),
    "heart": FeatureSet(
        heart,
        modality="ecg",
        units={"heart_rate": "1/min", "sdnn": "ms", "rmssd": "ms", "approximate": "nat", "sample": "nat"},
        needs=_HEART_NEEDS,
    ),
    "hrv": FeatureSet(
        variability.hrv,
        modality="ecg",
        units=_HRV_UNITS,
        needs={f"hrv_{name}": needs for name, needs in variability.NEEDS.items()},
    ),
    "breathing": FeatureSet(
        breathing,
        modality="resp",
        units={"breathing_rate": "1/min", "breathing_sample_entropy": "nat"},
        needs=_BREATHING_NEEDS,
    ),
    "oxygen": FeatureSet(
        oxygen,
        modality="spo2",
        units={"oxygen": "%"},
        needs="a reading from 50 to 100% in half of the window's samples",
    ),
    "summary": FeatureSet(
        summary,
        modality="other",
        units={"mean": "{}", "deviation": "{}", "slope": "{}/s"},
        needs="half of the window's samples, and two for a slope",
    ),
}
"""The built-in sets by name. ``docs/features.md`` lists their features."""


def over_windows(
    feature_set: FeatureSet, whole: Windows, starts: np.ndarray, lengths: np.ndarray
) -> dict[str, np.ndarray]:
    """A set's features for windows of any lengths over the signal of ``whole``. What is not finite becomes NaN."""
    features: dict[str, np.ndarray] = {}
    for length in np.unique(lengths[lengths > 0]).tolist():
        positions = np.flatnonzero(lengths == length)
        n_batches = min(len(positions), 1 + len(positions) * length // _BATCH_SAMPLES)
        for batch in np.array_split(positions, n_batches):
            with np.errstate(divide="ignore", invalid="ignore"):
                computed = feature_set.compute(replace(whole, starts=starts[batch], length=length))
            for name, values in computed.items():
                if np.shape(values) != batch.shape:
                    raise InputError(
                        f"the feature {name!r} has the shape {np.shape(values)} for {len(batch)} windows. "
                        "Give one value for each."
                    )
                if name not in features:
                    features[name] = np.full(len(starts), np.nan)
                features[name][batch] = values
    for values in features.values():
        values[np.isinf(values)] = np.nan
    return features


def _as_feature_set(wanted: str | FeatureSet) -> FeatureSet:
    if isinstance(wanted, str):
        check_choice("sets", wanted, list(SETS))
        return SETS[wanted]
    return wanted


def extract(
    signal: ArrayLike,
    rate_hz: float,
    sets: Sequence[str | FeatureSet],
    window_s: float,
    step_s: float | None = None,
    bank: FilterBank = NAPOLI_BANK,
) -> dict[str, np.ndarray]:
    """Compute sets of features in windows of one signal, from its start.

    Parameters
    ----------
    signal : array-like of shape (n_samples,)
        One channel. A set for ECG also takes (n_leads, n_samples).
    rate_hz : float
        The sampling rate.
    sets : sequence of str or FeatureSet
        Your own sets, or names from ``SETS``: psd, bands, hjorth, intensity, complexity, ar, wavelet, heart,
        hrv, breathing, oxygen and summary.
    window_s : float
        The length of a window. Only whole windows count.
    step_s : float, optional
        The time from one window's start to the next. By default, ``window_s``.
    bank : FilterBank
        The filters of ``intensity`` and ``complexity``, such as ``design_bank`` gives.

    Returns
    -------
    dict of str to ndarray of shape (n_windows,)
        Each feature's values, with NaN where a window cannot give one.

    Raises
    ------
    InputError
        If the window does not fit the signal, the step is not positive, a set is unknown, or the signal or a
        set's result has the wrong shape.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.features import extract
    >>> sine = np.sin(2 * np.pi * 10 * np.arange(1000) / 100)
    >>> extract(sine, 100, ["bands"], window_s=5)["alpha_relative"].round(2).tolist()
    [1.0, 1.0]
    """
    values = np.require(signal, float, ["C", "W"])
    n_samples = values.shape[-1]
    duration_s = n_samples / rate_hz
    length = round(window_s * rate_hz)
    if not 0 < length <= n_samples or (step_s is not None and step_s <= 0):
        raise InputError(f"window_s must fit the signal's {duration_s:g} s, and step_s be positive.")
    starts = (np.arange(0, duration_s, step_s or window_s) * rate_hz).round().astype(int)
    starts = starts[starts + length <= n_samples]
    whole = Windows(values, rate_hz, starts, length, bank=bank)

    features: dict[str, np.ndarray] = {}
    for wanted in [sets] if isinstance(sets, str) else sets:
        feature_set = _as_feature_set(wanted)
        if values.ndim != 1 and feature_set.modality != "ecg":
            raise InputError(f"signal must be one channel; got the shape {values.shape}.")
        features |= over_windows(feature_set, whole, starts, np.full(len(starts), length))
    return features
