"""Demos on simulated recordings."""

import io
from itertools import product
from typing import Any

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.noise import coloured_noise
from dsfusion_core.simulation.recordings import simulated_ecg, simulated_eeg
from dsfusion_jobs.runtime.run import Run

SITES = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1", "O2"]


def _npy(run: Run, values: np.ndarray, name: str) -> str:
    content = io.BytesIO()
    np.save(content, values.astype(np.float32))
    return run.spool(content.getbuffer(), f"{name}.npy").path


def _table(run: Run, lines: list[str]) -> str:
    return run.spool("\n".join(lines).encode(), "table.csv").path


def qrs(run: Run) -> dict[str, Any]:
    """Six minutes with ectopic beats, in which the leads turn noisy in turn, come off, and are both noisy."""
    random, rate_hz = generator(run.settings.seed, "demo"), 250
    leads, peaks = simulated_ecg(360, rate_hz, random, ectopic_share=0.04)
    for lead, start_s, stop_s, deviation_mv in (
        (0, 40, 100, 1.0),
        (1, 110, 170, 0.6),
        (0, 290, 330, 0.45),
        (1, 290, 330, 0.3),
    ):
        noise = coloured_noise("pink", (stop_s - start_s) * rate_hz, random)
        leads[lead, start_s * rate_hz : stop_s * rate_hz] += deviation_mv * noise / noise.std()
    leads[:, 220 * rate_hz : 240 * rate_hz] = np.nan
    truth = _table(run, ["sample", *map(str, peaks[np.isfinite(leads[0, peaks])])])
    manifest = _table(run, ["path,annotations,unit", f'"{_npy(run, leads, "simulated")}","{truth}",mV'])
    run.subtitle = "a demo on a simulated recording"
    return {"records": manifest, "rate": rate_hz, "channel_names": ["II", "V1"]}


def simulate(run: Run) -> dict[str, Any]:
    """Two cohorts of six, whose heart rhythms differ in how irregular they are. Peaks fall between the samples."""
    lines = ["path,subject,label"]
    for subject in range(12):
        label, irregularity = (("regular", 0.008), ("irregular", 0.014))[subject % 2]
        leads, _ = simulated_ecg(
            242, 1024, generator(run.settings.seed, "demo", subject), 62 + 2 * subject, 0, irregularity
        )
        lines.append(f'"{_npy(run, leads[0, ::8], f"person-{subject}")}",{subject},{label}')
    run.subtitle = "a demo on simulated recordings"
    return {
        "records": _table(run, lines),
        "rate": 128,
        "windows": [2, 4],
        "snr": [2, 6, 10, 14, 20],
        "trials": 25,
    }


def person(seed: int, subject: int, working: bool) -> np.ndarray:
    """A minute of EEG, then ECG. Work damps alpha at the back, adds theta at the front, and quickens the heart."""
    traits, random = generator(seed, "person", subject), generator(seed, "recording", subject, working)
    alpha_hz, size, bpm = traits.uniform(9, 11), traits.uniform(0.7, 1.4), traits.uniform(60, 80)
    rows = []
    for back in np.linspace(0, 1, len(SITES)):
        rhythms = {alpha_hz: (3 + 9 * back) * (1 - 0.2 * working * back), 6.0: 3 + 1.2 * working * (1 - back)}
        rows.append(size * random.uniform(0.85, 1.15) * simulated_eeg(60, 128, random, rhythms))
    rows[0][random.integers(7680, size=12)] += 200
    return np.vstack([rows, simulated_ecg(60, 128, random, bpm + 9 * working + random.normal(0, 2))[0][:1]])


def features(run: Run) -> dict[str, Any]:
    lines = ["path,subject,label,unit"]
    for subject, label in product(range(6), ("rest", "work")):
        path = _npy(run, person(run.settings.seed, subject, label == "work"), f"person-{subject}-{label}")
        lines.append(f'"{path}",person-{subject},{label},uV')
    run.subtitle = "a demo on simulated recordings"
    recipe = {"sets": ["bands", "hjorth", "intensity"], "window": 4, "reject": True, "highpass": 0.5}
    return recipe | {"manifest": _table(run, lines), "rate": 128, "channel_names": [*SITES, "ECG"]}
