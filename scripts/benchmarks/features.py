"""Features against plain SciPy and NeuroKit2, checks of cleaning and of compare, and the papers' studies.

Parts: kernels, cleaning, shuffles, variability, ectopic, studies, hypoxia, growth.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import antropy
import edfio
import numpy as np
import pandas as pd
from scipy import fft, signal
from threadpoolctl import threadpool_limits

from common import DATA, Measured, best_time, choose, eegmat_manifest, measure_job, show_growth
from dsfusion_core.ecg.scoring import BEAT_SYMBOLS
from dsfusion_core.eeg import NAPOLI_BANK, clean, design_bank, intensity
from dsfusion_core.features import extract, heart_rate_variability
from dsfusion_core.features.intervals import unusual_by_timing
from dsfusion_core.features.spectra import BANDS_HZ
from dsfusion_core.statistics import effects
from dsfusion_jobs.formats.recordings.beats import BeatIntervals, are_normal, both_normal
from dsfusion_jobs.formats.recordings.entry import Entry
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.storage.files import LOCAL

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
    """The job on more recordings, and on a longer one, on one core."""
    paths = sorted(DATA.glob("eegmat/*.edf"))

    def on_recordings(count: int) -> Measured:
        with tempfile.TemporaryDirectory() as folder:
            for k in range(count):
                os.symlink(paths[k % len(paths)], f"{folder}/{k}.edf")
            return measure_job("features", "--manifest", folder, cores=1)

    def on_minutes(minutes: int) -> Measured:
        with tempfile.TemporaryDirectory() as folder:
            write_repeated(f"{folder}/night.edf", minutes // 3)
            return measure_job("features", "--manifest", f"{folder}/night.edf", cores=1)

    show_growth("recordings", on_recordings, tiny=1, small=240, large=720)
    show_growth("minutes of one recording", on_minutes, tiny=3, small=480, large=1440)


def nights() -> list[BeatIntervals]:
    """The labelled RR intervals of the MIT-BIH Polysomnographic Database."""
    found = []
    for path in sorted(DATA.glob("slpdb/*.rr")):
        with open_recording(LOCAL, Entry(str(path))) as recording:
            found.append(recording.intervals)
    return found


def variability() -> None:
    """Each measure over NeuroKit2's, in stretches of 1,600 normal intervals: ten from each night."""
    import neurokit2

    names = {
        "mean_nn": "MeanNN",
        "sdnn": "SDNN",
        "rmssd": "RMSSD",
        "pnn50": "pNN50",
        "triangular_index": "HTI",
    }
    ratios = []
    for night in nights():
        normal_ms = (1000 * night.lengths_s[night.is_normal & np.isfinite(night.lengths_s)]).round()
        for start in np.linspace(0, len(normal_ms) - 1600, 10).astype(int):
            lengths_ms = normal_ms[start : start + 1600]
            peaks = np.r_[0, np.cumsum(lengths_ms)].astype(int)
            in_time = neurokit2.hrv_time(peaks, sampling_rate=1000).iloc[0]
            spectral = neurokit2.hrv_frequency(peaks, 1000, normalize=False, interpolation_rate=4).iloc[0]
            theirs = {ours: in_time[f"HRV_{name}"] for ours, name in names.items()}
            theirs |= {
                name: spectral[f"HRV_{name.replace('_', '').upper()}"]
                for name in ("vlf", "lf", "hf", "lf_hf")
            }
            theirs["sd1"] = in_time["HRV_SDSD"] / np.sqrt(2)
            theirs["dfa_alpha1"] = neurokit2.fractal_dfa(lengths_ms, scale=np.arange(4, 17), overlap=False)[0]
            ours = heart_rate_variability(lengths_ms)
            ratios.append({name: ours[name] / value for name, value in theirs.items() if value})
    print(pd.DataFrame(ratios).quantile([0, 0.5, 1]).T.round(4))


def ectopic() -> None:
    """Which intervals their timing alone leaves out, by the databases' own labels. The rule was fitted on mitdb."""
    import wfdb

    sources = {"mitdb": [], "slpdb": [(night.lengths_s, night.is_normal) for night in nights()]}
    for path in sorted(DATA.glob("mitdb/*.atr")):
        marks = wfdb.rdann(str(path.with_suffix("")), "atr")
        is_beat = np.isin(marks.symbol, list(BEAT_SYMBOLS))
        is_normal = both_normal(are_normal(marks.symbol)[is_beat])[1:]
        sources["mitdb"].append((np.diff(marks.sample[is_beat]) / marks.fs, is_normal))
    for name, records in sources.items():
        lengths_s, is_normal = map(np.concatenate, zip(*records, strict=True))
        left_out = np.concatenate([unusual_by_timing(own, beats_are_labelled=False) for own, _ in records])
        is_ectopic = ~is_normal & np.isfinite(lengths_s)
        print(
            f"{name}: left out {left_out[is_ectopic].mean():.1%} of {is_ectopic.sum():,} intervals that touch an "
            f"ectopic beat, and {left_out[is_normal].mean():.2%} of {is_normal.sum():,} normal ones"
        )


def run_study(name: str, folder: str, *values: str) -> Path:
    """Run a pipeline on rest against mental arithmetic, which stands in for the papers' own states."""
    out = Path(folder, name)
    settings = ",".join([f"manifest={eegmat_manifest(folder)}", *values])
    arguments = ["pipeline", name, "--set", settings, "--out", str(out)]
    subprocess.run([sys.executable, "-m", "dsfusion_jobs", *arguments], check=True)
    for path in sorted(out.glob("*/metrics.parquet")):
        metrics = pd.read_parquet(path).set_index("model")[["accuracy", "balanced_accuracy", "auroc"]]
        print(path.parent.name, (100 * metrics).round(1).to_string(), sep="\n", flush=True)
    return out


def studies() -> None:
    """The pipelines of the sleep report and of Li 2015."""
    with tempfile.TemporaryDirectory() as folder:
        run_study("sleep-study", folder, "window=10", "step=5")
        pairs = pd.read_parquet(run_study("engagement-study", folder, "notch=50") / "subjects/pairs.parquet")
    print(pairs[["unnormalised", "normalised"]].mean())
    print(pairs[["entropy", "bhattacharyya", "roc"]].corrwith(pairs.normalised))


def hypoxia() -> None:
    """The pipeline of Napoli 2018, with how many features of each kind differ between the states."""
    with tempfile.TemporaryDirectory() as folder:
        found = pd.read_parquet(run_study("hypoxia-study", folder) / "compare/effects.parquet")
    kinds = found.feature.str.replace(r".*__|_\d+$", "", regex=True)
    counts = {
        "tested": found.p.notna(),
        "p under 0.05": found.p < 0.05,
        "after correction": found.corrected_p < 0.05,
    }
    print(pd.DataFrame(counts).groupby(kinds).sum())


if __name__ == "__main__":
    parts = (kernels, cleaning, shuffles, variability, ectopic, studies, hypoxia, growth)
    choose({part.__name__: part for part in parts})
