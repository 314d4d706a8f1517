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
TUNING, HELD_OUT = _ALL.split()[1::2], _ALL.split()[::2]


@dataclass(frozen=True, eq=False)
class Record:
    signals: np.ndarray
    beats: np.ndarray
    ignore: np.ndarray


@cache
def signals(name: str) -> np.ndarray:
    return np.ascontiguousarray(wfdb.rdrecord(DATA / name).p_signal.T)


@cache
def record(name: str) -> Record:
    labels = wfdb.rdann(str(DATA / name), "atr")
    return Record(signals(name), *reference_beats(labels.sample, labels.symbol))


def deviation(leads: np.ndarray) -> np.ndarray:
    return sosfiltfilt(butter(2, 0.5, "highpass", fs=RATE_HZ, output="sos"), leads).std(axis=1, keepdims=True)


def with_white_noise(leads: np.ndarray, seed: int = 0) -> np.ndarray:
    """From 30 s on, twice each lead's deviation."""
    noise = 2 * deviation(leads) * np.random.default_rng(seed).normal(size=leads.shape)
    noise[:, : 30 * RATE_HZ] = 0
    return leads + noise


def with_bursts(leads: np.ndarray) -> np.ndarray:
    """From 60 s on, the leads take turns of 30 s to get electrode motion at four times their deviation."""
    noisy, scale, length = leads.copy(), 4 * deviation(leads), 30 * RATE_HZ
    for turn, start in enumerate(range(60 * RATE_HZ, leads.shape[1], length)):
        lead = turn % len(leads)
        burst = signals("nstdb/em")[lead, start : min(start + length, leads.shape[1])]
        noisy[lead, start : start + length] += (
            (burst - burst.mean()) / burst.std() * scale[lead] * tukey(len(burst), 0.05)
        )
    return noisy
