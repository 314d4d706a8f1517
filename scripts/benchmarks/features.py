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
    return np.array([found.data[:84_000] for found in edfio.read_edf(path).signals[:19]])


def kernels() -> None:
    eeg = channels(RESTS[0])
    frequencies, kernel = fft.fftfreq(eeg.shape[1], 1 / 500), signal.windows.gaussian(1501, 250)[None]
    gains = NAPOLI_BANK.gains(frequencies) * (frequencies >= 0)

    def plain(x: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(
            2 * np.abs(fft.ifft(fft.fft(x - x.mean()) * gains)), kernel / kernel.sum(), "same", axes=1
        )

    def looped() -> None:
        """All the channels of a window go through SciPy and antropy in one call."""
        for start in range(0, eeg.shape[1] - 1499, 500):
            window = eeg[:, start : start + 1500]
            density = signal.welch(window, 500, nperseg=500)[1]
            powers = np.array([density[:, low:high].sum(axis=1) for low, high in BANDS_HZ.values()])
            powers / powers.sum(axis=0), antropy.hjorth_params(window), window.var(axis=1)

    with threadpool_limits(1):
        theirs, ours = (
            best_time(lambda f=f: [f(x)[0, 0] for x in eeg]) for f in (plain, lambda x: intensity(x, 500))
        )
        gap = np.abs(intensity(eeg[0], 500) / plain(eeg[0]) - 1)[:, 5000:-5000]
        print(
            f"intensity: plain {theirs:.3f} s, ours {ours:.3f} s, {theirs / ours:.1f}x; differences: "
            f"median {np.median(gap):.0e}, most {gap.max():.0e}"
        )
        theirs, ours = (
            best_time(looped),
            best_time(lambda: [extract(x, 500, ["psd", "bands", "hjorth"], 3, 1) for x in eeg]),
        )
        print(f"psd, bands and hjorth: loop {theirs:.3f} s, ours {ours:.3f} s, {theirs / ours:.1f}x")
    print(f"plateau: Table 6.2 {NAPOLI_BANK.plateau:.4f}, designed {design_bank().plateau:.4f}")


def cleaning() -> None:
    """The mean distance in dB, from 1 to 39 Hz, to the spectrum of the untouched signal."""
    steps = {"nothing": {}, "rejection": {"reject": True}, "wavelets": {"wavelet": True}}
    steps["all steps"] = {"reject": True, "highpass_hz": 0.5, "notch_hz": 50, "wavelet": True}
    random, rows = np.random.default_rng(0), []
    for original in np.vstack([channels(path)[[0, 8, 14]] for path in RESTS]):
        blinks, spikes = np.zeros((2, len(original)))
        blinks[random.integers(len(original), size=42)], spikes[random.integers(len(original), size=50)] = (
            150,
            400,
        )
        spoiled = (
            original
            + np.convolve(blinks, signal.windows.gaussian(301, 35), "same")
            + np.convolve(spikes, np.ones(3), "same")
        )
        for state, x in (("with blinks and spikes", spoiled), ("clean", original)):
            for name, options in steps.items():
                before, after = (
                    10 * np.log10(signal.welch(v, 500, nperseg=500)[1][1:40])
                    for v in (original, clean(x, 500, **options)[0])
                )
                rows.append((state, name, np.abs(after - before).mean()))
    print(pd.DataFrame(rows).pivot_table(2, 0, 1).round(1))


def shuffles() -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure_job("features", "--manifest", eegmat_manifest(folder), out=f"{folder}/run")
        table = pd.read_parquet(f"{folder}/run/features.parquet")
    values, groups, random = (
        table.filter(like="__").to_numpy(),
        table.subject.to_numpy(),
        np.random.default_rng(0),
    )
    found = {"t": 0, "wilcoxon": 0}
    for _ in range(500):
        labels = (table.label == "rest").groupby(groups).transform(random.permutation).to_numpy(int)
        units = effects.units_of(values, labels, 2, groups, True)
        for kind in found:
            found[kind] += (effects.corrected(effects.run_test(units, kind, True).p.to_numpy()) < 0.05).any()
    print(
        f"{values.shape[1]} features; shuffles with a finding:",
        {kind: f"{count / 500:.1%}" for kind, count in found.items()},
    )


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for copies in (1, 10):
            os.mkdir(f"{folder}/{copies}")
            for path in DATA.glob("eegmat/*.edf"):
                for copy in range(copies):
                    os.symlink(path, f"{folder}/{copies}/{copy}-{path.name}")
            runs.append(measure_job("features", "--manifest", f"{folder}/{copies}"))
        print("ten times the subjects:", *runs, runs[1].against(runs[0]), sep="\n")
        content, runs = RESTS[0].read_bytes(), []
        header, second = (
            256 * (int(content[252:256]) + 1),
            (len(content) - 256 * (int(content[252:256]) + 1)) // int(content[236:244]),
        )
        for repeats in (16, 160):  # of three minutes
            with open(f"{folder}/night.edf", "wb") as file:
                file.write(content[:236] + b"%-8d" % (180 * repeats) + content[244:header])
                file.writelines([content[header : header + 180 * second]] * repeats)
            runs.append(measure_job("features", "--manifest", f"{folder}/night.edf"))
        print("8 hours against 48 minutes:", *runs, runs[1].against(runs[0]), sep="\n")


if __name__ == "__main__":
    choose({part.__name__: part for part in (kernels, cleaning, shuffles, growth)})
