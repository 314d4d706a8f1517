"""The MIT-BIH records (Moody and Mark 2001), their two halves, and the noise that is added to them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import wfdb
from scipy.signal import butter, sosfiltfilt
from scipy.signal.windows import tukey

from common import DATA
from dsfusion_core.ecg.scoring import reference_beats

RATE_HZ = 360
_ALL = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230"
# Every other record. Record 118 is among those held out, since the noise stress test is built on it.
TUNING = _ALL.split()[1::2]
HELD_OUT = _ALL.split()[::2]


@dataclass(frozen=True, eq=False)
class LabelledEcg:
    """Leads and their reference beats, in samples."""

    signals: np.ndarray  # (n_leads, n_samples)
    beats: np.ndarray
    ignore: np.ndarray  # (n_spans, 2), the spans of flutter


@cache
def signals(name: str) -> np.ndarray:
    """The leads of a record such as mitdb/101, of shape (n_leads, n_samples)."""
    return np.ascontiguousarray(wfdb.rdrecord(DATA / name).p_signal.T)


@cache
def record(name: str) -> LabelledEcg:
    """A record with its reference beats."""
    labels = wfdb.rdann(str(DATA / name), "atr")
    beats, flutter = reference_beats(labels.sample, labels.symbol)
    return LabelledEcg(signals(name), beats, flutter)


def deviation(leads: np.ndarray) -> np.ndarray:
    """Each lead's standard deviation without its baseline's wander, of shape (n_leads, 1)."""
    highpass = butter(2, 0.5, "highpass", fs=RATE_HZ, output="sos")
    return sosfiltfilt(highpass, leads).std(axis=1, keepdims=True)


def with_white_noise(leads: np.ndarray, seed: int = 0) -> np.ndarray:
    """From 30 s on, twice each lead's deviation."""
    noise = 2 * deviation(leads) * np.random.default_rng(seed).normal(size=leads.shape)
    noise[:, : 30 * RATE_HZ] = 0
    return leads + noise


def with_bursts(leads: np.ndarray) -> np.ndarray:
    """From 60 s on, the leads take turns of 30 s to get electrode motion at four times their deviation."""
    noisy = leads.copy()
    scale = 4 * deviation(leads)
    length = 30 * RATE_HZ
    for turn, start in enumerate(range(60 * RATE_HZ, leads.shape[1], length)):
        lead = turn % len(leads)
        burst = signals("nstdb/em")[lead, start : min(start + length, leads.shape[1])]
        standardised = (burst - burst.mean()) / burst.std()
        noisy[lead, start : start + length] += standardised * scale[lead] * tukey(len(burst), 0.05)
    return noisy
