"""The labelled ECG records, which of them the detector may be fitted on, and the noise that is added to them."""

from dataclasses import dataclass
from functools import cache

import edfio
import numpy as np
import wfdb
from scipy.io import loadmat
from scipy.signal import butter, filtfilt
from scipy.signal.windows import tukey

from common import DATA
from dsfusion_core.ecg.scoring import BEAT_SYMBOLS, reference_beats

RATE_HZ = 360  # of MIT-BIH
_ALL = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230"
# Every other record. Record 118 is among those held out, since the noise stress test is built on it.
TUNING = _ALL.split()[1::2]
HELD_OUT = _ALL.split()[::2]

_STRIP_RATE_HZ = 500
_STRIP_MARGIN_S = 0.5  # the challenge does not score the ends of a strip
_LUDB_MARGIN_S = 0.15  # LUDB does not label the beats at the ends


@dataclass(frozen=True, eq=False)
class LabelledEcg:
    """Leads and their reference beats, in samples."""

    signals: np.ndarray  # (n_leads, n_samples)
    beats: np.ndarray
    ignore: np.ndarray  # (n_spans, 2), the spans that are not scored
    rate_hz: float


@dataclass(frozen=True)
class Collection:
    """Records of one kind: those that the detector is fitted on, and the rest."""

    tuning: list[str]
    held_out: list[str]
    window_s: float = 0.15  # within which a detection matches a label


def _halves(pattern: str, window_s: float = 0.15) -> Collection:
    names = [str(path.relative_to(DATA).with_suffix("")) for path in sorted(DATA.glob(pattern))]
    return Collection(names[1::2], names[::2], window_s)


def _in(folder: str, names: object) -> list[str]:
    return [f"{folder}/{name}" for name in names]


COLLECTIONS = {
    "MIT-BIH": Collection(_in("mitdb", TUNING), _in("mitdb", HELD_OUT)),
    "paced": Collection([], ["hard_ecg/paced/104"]),
    # Each half of the hard records has two that are paced.
    "hard LUDB": Collection(_in("hard_ecg/ludb", [8, 13, 45, 109]), _in("hard_ecg/ludb", [23, 74, 90, 125])),
    "plain LUDB": _halves("ludb/*.hea"),
    "tachyarrhythmia": _halves("hard_ecg/cudb/*.hea"),
    "wearable": _halves("hard_ecg/cpsc2019/data_*.mat", window_s=0.075),
    "rabbit": Collection([], ["hard_ecg/rabbit/Rabbit_example"]),
    "mouse": Collection([], ["hard_ecg/mouse/Mouse_24"], window_s=0.03),
}


@cache
def signals(name: str) -> np.ndarray:
    """The leads of a record such as mitdb/101, of shape (n_leads, n_samples)."""
    return np.ascontiguousarray(wfdb.rdrecord(DATA / name).p_signal.T)


def _outside(first: float, last: float) -> np.ndarray:
    return np.array([[-np.inf, first], [last, np.inf]])


def _wearable_strip(name: str) -> LabelledEcg:
    lead = loadmat(DATA / f"{name}.mat")["ecg"].reshape(1, -1).astype(float)
    beats = loadmat(DATA / f"{name}.mat".replace("data_", "R_"))["R_peak"].ravel().astype(int) - 1
    margin = _STRIP_MARGIN_S * _STRIP_RATE_HZ
    return LabelledEcg(lead, beats, _outside(margin, lead.shape[1] - margin), _STRIP_RATE_HZ)


@cache
def record(name: str) -> LabelledEcg:
    """A record with its reference beats."""
    if "cpsc2019" in name:
        return _wearable_strip(name)
    rate_hz = wfdb.rdheader(DATA / name).fs
    ending = next(ending for ending in ("atr", "ii", "qrs") if (DATA / f"{name}.{ending}").exists())
    labels = wfdb.rdann(str(DATA / name), ending)
    beats, ignore = reference_beats(labels.sample, labels.symbol)
    if "ludb" in name:
        ignore = _outside(beats[0] - _LUDB_MARGIN_S * rate_hz, beats[-1] + _LUDB_MARGIN_S * rate_hz)
    return LabelledEcg(signals(name), beats, ignore, rate_hz)


def beat_symbols(name: str) -> np.ndarray:
    """The label of each reference beat of a MIT-BIH record."""
    return np.array(
        [symbol for symbol in wfdb.rdann(str(DATA / name), "atr").symbol if symbol in BEAT_SYMBOLS]
    )


@cache
def eeg_channels(tuning: bool) -> list[tuple[np.ndarray, float]]:
    """Each EEG channel, with its rate, of the first six subjects of ``eegmat`` at rest, or of the last six."""
    paths = sorted(DATA.glob("eegmat/*_1.edf"))
    channels = [
        channel for path in (paths[:6] if tuning else paths[6:]) for channel in edfio.read_edf(path).signals
    ]
    return [(channel.data, channel.sampling_frequency) for channel in channels if "EEG" in channel.label]


def deviation(leads: np.ndarray, rate_hz: float = RATE_HZ) -> np.ndarray:
    """Each lead's standard deviation without its baseline's wander, of shape (n_leads, 1)."""
    return filtfilt(*butter(2, 0.5, "highpass", fs=rate_hz), leads).std(axis=1, keepdims=True)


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


@cache
def unscored_motion() -> list[np.ndarray]:
    """The turns of ``nstdb/em`` that neither ``with_bursts`` nor the noise stress records use.

    Those records add the noise of the same moment: from 5 minutes on, for 2 minutes in every 4.
    """
    turns = []
    for start_s in range(0, 1800, 30):
        is_stressed = start_s >= 300 and (start_s - 300) % 240 < 120
        for lead, values in enumerate(signals("nstdb/em")):
            is_burst = start_s >= 60 and (start_s - 60) // 30 % 2 == lead
            if not is_stressed and not is_burst:
                turns.append(values[start_s * RATE_HZ : (start_s + 30) * RATE_HZ])
    return turns
