"""Entropies and trials against their peers, and the paper's whole grid. Parts: kernels, growth, grid, bias, cohorts."""

import tempfile

import antropy
import numpy as np
import pandas as pd
import sleepecg
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

from common import DATA, best_time, choose, eegmat_manifest, measure_job, show_growth
from dsfusion_core.complexity import entropies
from dsfusion_core.simulation import jitter

RECORD = DATA / "nsrdb/16265_130min.mat"


def by_antropy(x: np.ndarray) -> tuple:
    r = 0.15 * x.std()
    return (
        antropy.app_entropy(x, 2, r),
        antropy.sample_entropy(x, 2, r),
        antropy.perm_entropy(x, 3, normalize=True),
    )


def kernels() -> None:
    """Time the entropies, and a whole trial, against antropy and sleepecg on one thread."""
    leads = loadmat(RECORD)["val"][:1].astype(float)
    alone = jitter.JitterDesign(("white", "pink"), (10.0,))
    grid = jitter.JitterDesign(("white", "pink"), tuple(range(2, 21, 2)))
    window, random = (
        jitter.clean_window("w", leads[:, : 300 * 128], 128, alone.detector),
        np.random.default_rng(0),
    )
    series = (
        np.diff(jitter.clean_window("long", leads, 128, alone.detector).peaks)[: 30 * 375]
        .reshape(30, 375)
        .astype(float)
    )

    def peer(colour: str) -> None:
        noise = random.normal(size=window.leads.shape[1])
        if colour == "pink":
            spectrum = np.fft.rfft(noise)
            noise = np.fft.irfft(spectrum / np.sqrt(np.arange(1, len(spectrum) + 1)))
        peaks = sleepecg.detect_heartbeats(
            window.leads[0] + noise * window.leads.std() / noise.std() / 10**0.5, 128
        )
        by_antropy(np.diff(peaks).astype(float))

    def ours(design: jitter.JitterDesign) -> None:
        counts = jitter.shift_trials(window, design, range(25)).sum(axis=0)[..., jitter.SHIFTS]
        jitter.jitter_trials(window, design, counts / counts.sum(axis=-1, keepdims=True), range(25))

    with threadpool_limits(1):
        theirs, own = (best_time(lambda f=f: [f(x) for x in series], 7) / 30 for f in (by_antropy, entropies))
        print(
            f"375 beats, a call for each: antropy {theirs * 1e6:.0f} us, ours {own * 1e6:.1f} us, {theirs / own:.0f}x"
        )
        theirs = best_time(lambda: [peer(colour) for colour in alone.noises * 25]) / 50
        for name, design in (("one SNR", alone), ("ten SNRs", grid)):
            own = best_time(lambda design=design: ours(design)) / 50 / len(design.snr_db)
            print(
                f"a trial of 5 min, {name}: peers {theirs * 1e3:.2f} ms, ours {own * 1e3:.2f} ms, {theirs / own:.1f}x"
            )


def growth() -> None:
    """Time and memory of the job as the trials of each window grow, on one core."""
    grid = ("--records", RECORD, "--rate", 128, "--windows", 2, "--snr", "2,10,20")
    show_growth("trials", lambda n: measure_job("simulate", *grid, "--trials", n, cores=1), 1, 250, 750)


def bias() -> None:
    """The mean of each entropy's density under white noise, as in the paper's table of entropy movement."""
    grid = ("--windows", "2,5", "--snr", "2,18", "--noise", "white", "--trials", 100)
    with tempfile.TemporaryDirectory() as folder:
        measure_job("simulate", "--records", RECORD, "--rate", 128, *grid, cores=1, out=f"{folder}/run")
        densities = pd.read_parquet(f"{folder}/run/densities.parquet")
    print(densities.pivot_table("mean", ["window_min", "measure"], "snr_db").round(4))


def grid() -> None:
    """Simulations A and B on the paper's grid."""
    with tempfile.TemporaryDirectory() as folder:
        done = measure_job("simulate", "--records", RECORD, "--rate", 128, out=f"{folder}/run")
        print(done, done.record["counts"], done.record["warnings"], sep="\n")
        shifts, errors, anova = (
            pd.read_parquet(f"{folder}/run/{name}.parquet") for name in ("shifts", "entropy_error", "anova")
        )
    print(
        (100 * shifts.query("shift_samples == 0").pivot_table("share", "noise", "snr_db"))
        .round(1)
        .to_string()
    )
    print(
        errors.query("snr_db in (2, 10)")
        .pivot_table(["mean_pct", "sd_pct"], ["noise", "snr_db", "window_min"], "measure")
        .round(1)
        .to_string()
    )
    print(anova.query("contrast == 'all'").to_string())


def cohorts() -> None:
    """Simulation C on the two conditions of EEGMAT."""
    with tempfile.TemporaryDirectory() as folder:
        done = measure_job(
            "simulate",
            "--records",
            eegmat_manifest(folder),
            "--windows",
            1,
            "--snr",
            "2,10,20",
            out=f"{folder}/run",
        )
        print(
            done.record["warnings"],
            pd.read_parquet(f"{folder}/run/cohorts.parquet").filter(regex="(?<!_se)$").round(3).to_string(),
            sep="\n",
        )


if __name__ == "__main__":
    choose({part.__name__: part for part in (kernels, growth, grid, bias, cohorts)})
