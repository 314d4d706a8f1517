"""Features against plain SciPy, and checks of cleaning and of compare. Parts: kernels, cleaning, shuffles, growth."""

import os
import tempfile
from pathlib import Path

import antropy
import edfio
import numpy as np
import pandas as pd
from scipy import fft, signal
from threadpoolctl import threadpool_limits

from common import DATA, best_time, choose, eegmat_manifest, measure_job
from dsfusion_core.eeg import NAPOLI_BANK, clean, design_bank, intensity
from dsfusion_core.features import extract
from dsfusion_core.features.spectra import BANDS_HZ
from dsfusion_core.statistics import effects

RESTS = sorted(DATA.glob("eegmat/*_1.edf"))


def channels(path: Path) -> np.ndarray:
    """The first 168 s of the 19 EEG channels, at 500 Hz."""
    return np.array([found.data[:84_000] for found in edfio.read_edf(path).signals[:19]])


def kernels() -> None:
    """Intensity and the spectral sets against the plain ways to compute them, on one core."""
    eeg = channels(RESTS[0])
    frequencies = fft.fftfreq(eeg.shape[1], 1 / 500)
    kernel = signal.windows.gaussian(1501, 250)[None]
    gains = NAPOLI_BANK.gains(frequencies) * (frequencies >= 0)

    def plain(x: np.ndarray) -> np.ndarray:
        magnitudes = 2 * np.abs(fft.ifft(fft.fft(x - x.mean()) * gains))
        return signal.fftconvolve(magnitudes, kernel / kernel.sum(), "same", axes=1)

    def looped() -> None:
        """All the channels of a window go through SciPy and antropy in one call."""
        for start in range(0, eeg.shape[1] - 1499, 500):
            window = eeg[:, start : start + 1500]
            density = signal.welch(window, 500, nperseg=500)[1]
            powers = np.array([density[:, low:high].sum(axis=1) for low, high in BANDS_HZ.values()])
            powers /= powers.sum(axis=0)
            antropy.hjorth_params(window)
            window.var(axis=1)

    with threadpool_limits(1):
        theirs = best_time(lambda: [plain(x)[0, 0] for x in eeg])
        ours = best_time(lambda: [intensity(x, 500)[0, 0] for x in eeg])
        gap = np.abs(intensity(eeg[0], 500) / plain(eeg[0]) - 1)[:, 5000:-5000]
        print(
            f"intensity: plain {theirs:.3f} s, ours {ours:.3f} s, {theirs / ours:.1f}x; differences: "
            f"median {np.median(gap):.0e}, most {gap.max():.0e}"
        )
        theirs = best_time(looped)
        ours = best_time(lambda: [extract(x, 500, ["psd", "bands", "hjorth"], 3, 1) for x in eeg])
        print(f"psd, bands and hjorth: loop {theirs:.3f} s, ours {ours:.3f} s, {theirs / ours:.1f}x")
    print(f"plateau: Table 6.2 {NAPOLI_BANK.plateau:.4f}, designed {design_bank().plateau:.4f}")


def spectrum_db(x: np.ndarray) -> np.ndarray:
    """From 1 to 39 Hz."""
    return 10 * np.log10(signal.welch(x, 500, nperseg=500)[1][1:40])


def with_artifacts(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With 42 simulated blinks of 150 uV, and 50 simulated spikes of 400 uV."""
    blinks = np.zeros(len(x))
    blinks[random.integers(len(x), size=42)] = 150
    spikes = np.zeros(len(x))
    spikes[random.integers(len(x), size=50)] = 400
    blink_shape = signal.windows.gaussian(301, 35)
    return x + np.convolve(blinks, blink_shape, "same") + np.convolve(spikes, np.ones(3), "same")


def cleaning() -> None:
    """The mean distance in dB, from 1 to 39 Hz, to the spectrum of the untouched signal."""
    steps = {"nothing": {}, "rejection": {"reject": True}, "wavelets": {"wavelet": True}}
    steps["all steps"] = {"reject": True, "highpass_hz": 0.5, "notch_hz": 50, "wavelet": True}
    random = np.random.default_rng(0)
    rows = []
    for original in np.vstack([channels(path)[[0, 8, 14]] for path in RESTS]):
        spoiled = with_artifacts(original, random)
        for state, x in (("with blinks and spikes", spoiled), ("clean", original)):
            for name, options in steps.items():
                cleaned, _ = clean(x, 500, **options)
                rows.append((state, name, np.abs(spectrum_db(cleaned) - spectrum_db(original)).mean()))
    print(pd.DataFrame(rows).pivot_table(2, 0, 1).round(1))


def shuffles() -> None:
    """How often labels shuffled within each subject give a finding. It should be 5% or less."""
    with tempfile.TemporaryDirectory() as folder:
        measure_job("features", "--manifest", eegmat_manifest(folder), out=f"{folder}/run")
        table = pd.read_parquet(f"{folder}/run/features.parquet")
    values = table.filter(like="__").to_numpy()
    groups = table.subject.to_numpy()
    random = np.random.default_rng(0)
    found = {"t": 0, "wilcoxon": 0}
    for _ in range(500):
        labels = (table.label == "rest").groupby(groups).transform(random.permutation).to_numpy(int)
        units = effects.units_of(values, labels, 2, groups, True)
        for kind in found:
            p = effects.run_test(units, kind, True).p.to_numpy()
            if (effects.corrected(p) < 0.05).any():
                found[kind] += 1
    print(
        f"{values.shape[1]} features; shuffles with a finding:",
        {kind: f"{count / 500:.1%}" for kind, count in found.items()},
    )


def write_repeated(path: str, repeats: int) -> None:
    """Write an EDF file that repeats the first three minutes of a recording, whose data records last 1 s."""
    content = RESTS[0].read_bytes()
    n_records = int(content[236:244])
    n_signals = int(content[252:256])
    header_bytes = 256 * (n_signals + 1)
    record_bytes = (len(content) - header_bytes) // n_records
    three_minutes = content[header_bytes : header_bytes + 180 * record_bytes]
    with open(path, "wb") as file:
        file.write(content[:236] + b"%-8d" % (180 * repeats) + content[244:header_bytes])
        file.writelines([three_minutes] * repeats)


def growth() -> None:
    """The job on ten times the subjects, and on a recording ten times as long."""
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for copies in (1, 10):
            os.mkdir(f"{folder}/{copies}")
            for path in DATA.glob("eegmat/*.edf"):
                for copy in range(copies):
                    os.symlink(path, f"{folder}/{copies}/{copy}-{path.name}")
            runs.append(measure_job("features", "--manifest", f"{folder}/{copies}"))
        print("ten times the subjects:", *runs, runs[1].against(runs[0]), sep="\n")
        runs = []
        for repeats in (16, 160):
            write_repeated(f"{folder}/night.edf", repeats)
            runs.append(measure_job("features", "--manifest", f"{folder}/night.edf"))
        print("8 hours against 48 minutes:", *runs, runs[1].against(runs[0]), sep="\n")


if __name__ == "__main__":
    choose({part.__name__: part for part in (kernels, cleaning, shuffles, growth)})
