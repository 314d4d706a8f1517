"""Demos on simulated recordings. Each makes a job's input, and gives the job's settings.

Every figure of the simulations is chosen by hand.
"""

import io
from itertools import product
from typing import Any

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.noise import coloured_noise
from dsfusion_core.simulation.recordings import simulated_ecg, simulated_eeg
from dsfusion_jobs.runtime.run import Run

SITES = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1", "O2"]
_PERSON_RATE_HZ = 128
_PERSON_DURATION_S = 60
_THETA_HZ = 6.0
_SPIKES = 12
_SPIKE_UV = 200

# The lead, the start and the stop in seconds, and the standard deviation in mV.
_NOISE_BURSTS = (
    (0, 40, 100, 1.0),
    (1, 110, 170, 0.6),
    (0, 290, 330, 0.45),
    (1, 290, 330, 0.3),
)
# Each cohort's label, and the irregularity of its rhythm.
_COHORTS = (("regular", 0.008), ("irregular", 0.014))


def _spool_npy(run: Run, values: np.ndarray, name: str) -> str:
    content = io.BytesIO()
    np.save(content, values.astype(np.float32))
    return run.spool(content.getbuffer(), f"{name}.npy").path


def _spool_csv(run: Run, lines: list[str]) -> str:
    return run.spool("\n".join(lines).encode(), "table.csv").path


def qrs(run: Run) -> dict[str, Any]:
    """Six minutes with ectopic beats, in which the leads turn noisy in turn, come off, and are both noisy."""
    random = generator(run.seed, "demo")
    rate_hz = 250
    leads, peaks = simulated_ecg(360, rate_hz, random, ectopic_share=0.04)
    for lead, start_s, stop_s, deviation_mv in _NOISE_BURSTS:
        noise = coloured_noise("pink", (stop_s - start_s) * rate_hz, random)
        leads[lead, start_s * rate_hz : stop_s * rate_hz] += deviation_mv * noise / noise.std()
    leads[:, 220 * rate_hz : 240 * rate_hz] = np.nan  # both leads are off

    recorded_peaks = peaks[np.isfinite(leads[0, peaks])]
    truth = _spool_csv(run, ["sample"] + [str(peak) for peak in recorded_peaks])
    recording = _spool_npy(run, leads, "simulated")
    manifest = _spool_csv(run, ["path,annotations,unit", f'"{recording}","{truth}",mV'])
    run.subtitle = "a demo on a simulated recording"
    return {"records": manifest, "rate": rate_hz, "channel_names": ["II", "V1"]}


def simulate(run: Run) -> dict[str, Any]:
    """Two cohorts of six, whose heart rhythms differ in how irregular they are."""
    rate_hz = 128
    oversampling = 8  # so that the true peaks fall between the samples
    lines = ["path,subject,label"]
    for subject in range(12):
        label, irregularity = _COHORTS[subject % len(_COHORTS)]
        random = generator(run.seed, "demo", subject)
        bpm = 62 + 2 * subject
        leads, _ = simulated_ecg(242, oversampling * rate_hz, random, bpm, 0, irregularity)
        path = _spool_npy(run, leads[0, ::oversampling], f"person-{subject}")
        lines.append(f'"{path}",{subject},{label}')
    run.subtitle = "a demo on simulated recordings"
    return {
        "records": _spool_csv(run, lines),
        "rate": rate_hz,
        "windows": [2, 4],
        "snr": [2, 6, 10, 14, 20],
        "trials": 25,
    }


def person(seed: int, subject: int, working: bool) -> np.ndarray:
    """A minute at 128 Hz, of shape (n_channels, n_samples): the EEG at each of ``SITES``, then an ECG lead.

    Work damps alpha at the back, adds theta at the front, and quickens the heart.
    """
    # What is the same in all of a person's recordings.
    traits = generator(seed, "person", subject)
    alpha_hz = traits.uniform(9, 11)
    amplitude = traits.uniform(0.7, 1.4)
    resting_bpm = traits.uniform(60, 80)

    random = generator(seed, "recording", subject, working)
    channels = []
    for backness in np.linspace(0, 1, len(SITES)):  # 0 at the forehead, 1 at the back of the head
        alpha_uv = 3 + 9 * backness
        theta_uv = 3.0
        if working:
            alpha_uv *= 1 - 0.2 * backness
            theta_uv += 1.2 * (1 - backness)
        gain = amplitude * random.uniform(0.85, 1.15)
        rhythms = {alpha_hz: alpha_uv, _THETA_HZ: theta_uv}
        channels.append(gain * simulated_eeg(_PERSON_DURATION_S, _PERSON_RATE_HZ, random, rhythms))

    # Artefacts at the first site, for the job to reject.
    spikes = random.integers(_PERSON_DURATION_S * _PERSON_RATE_HZ, size=_SPIKES)
    channels[0][spikes] += _SPIKE_UV

    usual_bpm = resting_bpm + 9 if working else resting_bpm
    leads, _ = simulated_ecg(_PERSON_DURATION_S, _PERSON_RATE_HZ, random, usual_bpm + random.normal(0, 2))
    return np.vstack([channels, leads[:1]])


def features(run: Run) -> dict[str, Any]:
    """Six people, each at rest and at work."""
    lines = ["path,subject,label,unit"]
    for subject, label in product(range(6), ("rest", "work")):
        signals = person(run.seed, subject, working=label == "work")
        path = _spool_npy(run, signals, f"person-{subject}-{label}")
        lines.append(f'"{path}",person-{subject},{label},uV')
    run.subtitle = "a demo on simulated recordings"
    return {
        "manifest": _spool_csv(run, lines),
        "rate": _PERSON_RATE_HZ,
        "channel_names": [*SITES, "ECG"],
        "sets": ["bands", "hjorth", "intensity"],
        "window": 4,
        "reject": True,
        "highpass": 0.5,
    }
